"""A `Program` as an operation of PyTorch. Its rules are operations of the same kind."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from ._batches import Widths
from ._program import Mask, Program, Programs, spread

Fn = TypeVar("Fn", bound=Callable[..., Any])


def uncompiled(fn: Fn) -> Fn:
    """`torch.compile` runs it as it is, between its graphs."""
    return cast(Fn, torch.compiler.disable(fn))


def apply_padded(
    programs: Programs, tensors: Sequence[Tensor], batched: Mask = ()
) -> tuple[Program, Sequence[Tensor]]:
    """The program that ran, and its outputs.

    If some tensors are `batched`, the function must treat the members of their leading axis
    independently, and give every result that axis. A short batch then repeats its last member.
    """
    sizes = {tensor.shape[0] for tensor in compress(tensors, batched)}
    if len(sizes) != 1 or 0 in sizes:
        return _apply(programs, tensors)
    (size,), pairs = sizes, list(zip(tensors, batched, strict=True))
    member = tuple((flag, x.shape[flag:], x.dtype, x.device) for x, flag in pairs)
    widths = programs.widths.setdefault(member, Widths())
    width = widths.choose(size)
    if width > size:
        tensors = [_padded(x, width) if flag else x for x, flag in pairs]
    program, outputs = _apply(programs, tensors)
    widths.note(size, width)
    if width > size:
        outputs = [y[:size].clone() for y in outputs[: program.results]]
    return program, outputs


def _padded(x: Tensor, width: int) -> Tensor:
    return torch.cat([x, x[-1:].detach().expand(width - len(x), *x.shape[1:])])


def _apply(programs: Programs, tensors: Sequence[Tensor]) -> tuple[Program, Sequence[Tensor]]:
    program = programs.at(tensors)
    return program, cast(Sequence[Tensor], _Operation.apply(program, *tensors))


@uncompiled
def _transformed(
    programs: Programs, tensors: Sequence[Tensor], batched: Mask = ()
) -> Sequence[Tensor]:
    """The results of a transformed program."""
    program, outputs = apply_padded(programs, tensors, batched)
    return outputs[: program.results]


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(program: Program, *tensors: Tensor) -> tuple[Tensor, ...]:
        return program(tensors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.program, *tensors = inputs
        constant = [not flag for flag in ctx.program.differentiable]
        ctx.mark_non_differentiable(*compress(output, constant))
        ctx.set_materialize_grads(False)
        # PyTorch raises in the backward pass if one of these has been changed in place.
        ctx.save_for_backward(*tensors, *output[ctx.program.results :])
        ctx.save_for_forward(*tensors, *output[ctx.program.results :])

    @staticmethod
    def backward(ctx: Any, *gradients: Any) -> tuple[Tensor | None, ...]:
        program, wanted = ctx.program, tuple(ctx.needs_input_grad[1:])
        pairs = zip(gradients, program.differentiable, strict=True)
        given = tuple(flag and gradient is not None for gradient, flag in pairs)
        if not any(given):
            return (None,) * (1 + program.inputs)
        tensors = *ctx.saved_tensors, *compress(gradients, given)
        return None, *spread(_transformed(program.pullback(wanted, given), tensors), wanted)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> tuple[Tensor | None, ...]:
        program, given = ctx.program, tuple(tangent is not None for tangent in tangents[1:])
        tensors = *ctx.saved_tensors, *compress(tangents[1:], given)
        return tuple(
            spread(_transformed(program.pushforward(given), tensors), program.differentiable)
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, int]:
        (program, *tensors), dims = args, in_dims[1:]
        batched = tuple(dim is not None for dim in dims)
        moved = [
            x if dim is None else x.movedim(dim, 0) for x, dim in zip(tensors, dims, strict=True)
        ]
        return tuple(_transformed(program.mapped(batched), moved, batched)), 0
