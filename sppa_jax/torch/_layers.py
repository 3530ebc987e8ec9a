"""The CVXPY layer and the monotone layer as modules of PyTorch."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
import torch
from jaxtyping import Array
from torch import Tensor

from .. import nn
from .._results.solution import Solution, or_nan
from .._sets import Set
from .._util.checks import as_data, check_flag
from ._autograd import uncompiled
from ._batches import Batch, each_member, over_leading_axes, unbatched
from ._tensors import as_option, jax_dtype, listed, settings
from ._wrap import Bridge, reported

if TYPE_CHECKING:
    from .. import cvxpy

_WEIGHTS = "factor", "skew", "weight", "bias"
_MODULE_FRAMES = 2  # those of `torch.nn.Module.__call__`


class Layer(torch.nn.Module):
    """A CVXPY problem as a differentiable function from its parameters to its variables.

    It is called as cvxpylayers' `CvxpyLayer` is, and has no weights. Results have the device and
    the dtype of the values.

    Args:
        problem: A DPP problem. `quad_form` may take a parameter in the objective.
        parameters: All of its parameters, in the order in which the layer takes their values.
        variables: The variables that the layer returns.
        **options: Those of `sppa_jax.cvxpy.Layer`, such as `gp`, `tol` and `throw`.
    """

    def __init__(
        self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any
    ) -> None:
        from .. import cvxpy  # it needs an extra of its own

        super().__init__()
        self._throw = check_flag("throw", options.pop("throw", False))
        self._layer = cvxpy.Layer(problem, parameters, variables, **options)
        self._ranks = {i: parameter.ndim for i, parameter in enumerate(parameters)}

    @uncompiled
    def forward(self, *values: Any, **options: Any) -> tuple[Tensor, ...]:
        """The value of each variable, or NaN if the solve failed. It takes what `solve` takes."""
        return reported(*self._run(values, options, only_x=True), _MODULE_FRAMES)

    @uncompiled
    def solve(self, *values: Any, **options: Any) -> "cvxpy.LayerSolution":
        """The variables, the duals, the objective and the status, as tensors.

        A member that failed has its best finite iterate, and zero derivatives.

        Args:
            *values: One for each parameter. A value with an extra leading axis is a batch, and
                the others are then shared.
            **options: These override the layer's. `x0` is an earlier result to start from.
        """
        return reported(*self._run(values, options, only_x=False))

    def extra_repr(self) -> str:
        return f"parameters={len(self._ranks)}"

    def _run(
        self, values: Sequence[Any], options: dict[str, Any], only_x: bool
    ) -> tuple[Any, Tensor, bool]:
        """The result, its status, and whether to throw. The JAX layer refuses what is wrong."""
        throw = check_flag("throw", options.pop("throw", self._throw))
        options = {name: as_option(name, value) for name, value in options.items()}
        arrays = [np.array(x, float) if isinstance(x, int | float) else listed(x) for x in values]
        marked = [
            Batch(x) if getattr(x, "ndim", 0) - 1 == self._ranks.get(i) else x
            for i, x in enumerate(arrays)
        ]
        if hasattr(start := options.get("x0"), "status"):
            start = jax.tree.map(Tensor.detach, start)
            options["x0"] = Batch(start) if start.status.ndim else start
        return *_layer(self._layer, marked, options, only_x), throw


@Bridge
def _layer(
    layer: "cvxpy.Layer", values: Sequence[Any], options: dict[str, Any], only_x: bool
) -> tuple[Any, Array]:
    options = {name: unbatched(value) for name, value in options.items()}
    return _with_status(layer.solve(*map(unbatched, values), **options), only_x)


def _with_status(solution: Any, only_x: bool) -> tuple[Any, Array]:
    return or_nan(solution.x, solution.success) if only_x else solution, solution.status


class MonotoneLayer(torch.nn.Module):
    """The layer u ↦ x for a learned F(x) = Mx + weight·u + bias, which has exactly one solution.

    The parameters `factor`, `skew`, `weight` and `bias` mean what they do in
    `sppa_jax.nn.MonotoneLayer`, and are drawn from PyTorch's generator. Leading axes of u are a
    batch.

    Args:
        in_size: The size of u.
        cone: The set of the output: a `Cone`, `Box`, `ConvexSet` or `Product`.
        device: The device of the parameters.
        dtype: Their dtype. By default, PyTorch's default.
        **options: The keyword options of `sppa_jax.solve`.
    """

    def __init__(
        self,
        in_size: int,
        cone: Set,
        *,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        super().__init__()
        self._throw = check_flag("throw", options.pop("throw", False))
        dtype, seed = dtype or torch.get_default_dtype(), torch.randint(2**31, (), device="cpu")
        with settings(seed.device, dtype == torch.float64):
            key = jax.random.key(int(seed))
            cone = jax.tree.map(lambda x: as_data("cone", x) if isinstance(x, Tensor) else x, cone)
            layer = nn.MonotoneLayer(in_size, cone, key=key, dtype=jax_dtype(dtype), **options)
        for name in _WEIGHTS:
            value = torch.tensor(np.array(getattr(layer, name)), device=device)
            self.register_parameter(name, torch.nn.Parameter(value))
        self._unweighted = eqx.filter(layer, False)

    def extra_repr(self) -> str:
        return f"in_size={self.get_parameter('weight').shape[1]}, cone={self.cone!r}"

    @property
    def cone(self) -> Set:
        """The set that the output lies in."""
        return self._unweighted.cone

    @uncompiled
    def forward(self, u: Tensor, x0: Any = None, *, grad_smoothing: Any = None) -> Tensor:
        """`solve(...).x`, or NaN if that failed."""
        x, status = self._run(u, x0, grad_smoothing, only_x=True)
        return reported(x, status, self._throw, _MODULE_FRAMES)

    @uncompiled
    def solve(self, u: Tensor, x0: Any = None, *, grad_smoothing: Any = None) -> Solution:
        """The whole `Solution`, whose fields are tensors.

        Args:
            u: The input.
            x0: The start, such as the last output. By default, the point of the set nearest to 0.
            grad_smoothing: If given, it replaces the layer's own for this call.
        """
        return reported(*self._run(u, x0, grad_smoothing, only_x=False), self._throw)

    def _run(self, u: Tensor, x0: Any, smoothing: Any, only_x: bool) -> tuple[Any, Tensor]:
        weights = [getattr(self, name) for name in _WEIGHTS]
        smoothing = as_option("grad_smoothing", smoothing)
        return over_leading_axes(
            lambda *members: _monotone(self._unweighted, weights, members, smoothing, only_x),
            {"u": (listed(u), 1), "x0": (listed(x0), 1)},
        )


@Bridge
def _monotone(
    layer: nn.MonotoneLayer, weights: list[Array], data: Sequence[Any], smoothing: Any, only_x: bool
) -> tuple[Any, Array]:
    def places(layer: nn.MonotoneLayer) -> list[Array]:
        return [getattr(layer, name) for name in _WEIGHTS]

    layer = eqx.tree_at(places, layer, weights, is_leaf=lambda leaf: leaf is None)
    solution = each_member(lambda u, x0: layer.solve(u, x0, grad_smoothing=smoothing), data)
    return _with_status(solution, only_x)
