"""Running a function without the roundings of x to a coarser float type, such as bfloat16.

Such a function is a staircase, on which Newton's method cannot converge. Here every value that
depends on x is computed in x's type. The rest, such as weights that are cast, stays as written.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .jaxprs import Traced, _core

_CALLS = {"jit", "closed_call", "checkpoint", "remat2"}
_RETYPED_INSIDE = ("scan", "while", "cond", "scatter", "reduce", "select_and_scatter")
_TYPE_PARAMETERS = {"new_dtype", "preferred_element_type", "dtype"}


def coarsest_rounding(traced: Traced, dtype: np.dtype) -> float:
    """The largest eps of the types below `dtype` that its last argument may pass through, or 0."""
    jaxpr = traced.program.jaxpr
    moving, types = {jaxpr.invars[-1]}, set()
    for eqn in jaxpr.eqns:
        if any(var in moving for var in _variables(eqn.invars)):
            moving.update(var for var in eqn.outvars if _is_float(var.aval))
            types.update(_coarse_types(eqn, dtype, eqn.outvars))
    return max((float(jnp.finfo(each).eps) for each in types), default=0)


def widened(fn: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """`fn`, with all that depends on its argument in at least the argument's type."""

    def call(x: Array) -> Array:
        closed = jax.make_jaxpr(fn)(x)
        with jax.numpy_dtype_promotion("standard"):
            return _Widening(x.dtype).run(closed, [x], [True])[0]

    return call


class _Widening:
    """An interpreter of jaxprs. Its results have the types of theirs, with `dtype` for coarser."""

    def __init__(self, dtype: np.dtype) -> None:
        self.dtype = dtype

    def run(self, jaxpr: Any, args: Sequence[Any], moving: Sequence[bool]) -> list[Any]:
        """The program on `args`, of which the `moving` ones depend on x."""
        consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*consts, *args], strict=True))
        moves = {var for var, flag in zip(jaxpr.invars, moving, strict=True) if flag}

        def read(atom: Any) -> Any:
            return atom.val if _is_literal(atom) else values[atom]

        for eqn in jaxpr.eqns:
            flags = [not _is_literal(atom) and atom in moves for atom in eqn.invars]
            with eqn.ctx.manager:
                results = self._apply(eqn, list(map(read, eqn.invars)), flags)
            values.update(zip(eqn.outvars, results, strict=True))
            moves.update(var for var in eqn.outvars if any(flags) and _is_float(var.aval))
        return self._wide(map(read, jaxpr.outvars), jaxpr.outvars)

    def _apply(self, eqn: Any, args: list[Any], moving: list[bool]) -> Sequence[Any]:
        name, params = eqn.primitive.name, eqn.params
        inner = list(_core().jaxprs_in_params(params))
        if not any(moving) or not any(_coarse_types(eqn, self.dtype, eqn.invars + eqn.outvars)):
            return _as_written(eqn, *args)
        if name in _CALLS:
            return self.run(params.get("jaxpr", params.get("call_jaxpr")), args, moving)
        if name == "reduce_precision":
            return args
        if name in ("custom_jvp_call", "custom_vjp_call"):
            return self._with_own_rule(eqn, moving)(*self._wide(args, eqn.invars))
        if eqn.primitive not in _generic() or (inner and not name.startswith(_RETYPED_INSIDE)):
            return _as_written(eqn, *args)
        retyped = {key: self._retype(key, value) for key, value in params.items()}
        return _bind(eqn.primitive, retyped, self._wide(args, eqn.invars))

    def _retype(self, key: str, value: Any) -> Any:
        """A parameter. All the inputs of a loop or a branch are taken to depend on x."""
        core = _core()
        if key == "branches":
            return tuple(self._retype("", branch) for branch in value)
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            inputs = getattr(value, "jaxpr", value).invars
            types = [self._wide_type(var.aval) for var in inputs]
            closed = jax.make_jaxpr(lambda *xs: self.run(value, xs, [True] * len(xs)))(*types)
            return closed if isinstance(value, core.ClosedJaxpr) else closed.jaxpr
        coarse = key in _TYPE_PARAMETERS and value is not None and _is_coarse(value, self.dtype)
        return self.dtype if coarse else value

    def _with_own_rule(self, eqn: Any, moving: list[bool]) -> Callable[..., Any]:
        """A function with a custom derivative, whose rule is widened too."""
        written = functools.partial(_as_written, eqn)
        inputs, outputs = ([var.aval for var in side] for side in (eqn.invars, eqn.outvars))
        floats = [i for i, aval in enumerate(inputs) if _is_float(aval)]
        floats = [i for i in floats if i >= eqn.params.get("num_consts", 0)]

        def value(*args: Any) -> list[Any]:
            return self.run(eqn.params["call_jaxpr"], args, moving)

        def at(args: Sequence[Any]) -> tuple[Callable[..., Any], list[Any]]:
            def of_floats(*own: Any) -> Any:
                replaced = dict(zip(floats, own, strict=True))
                return written(*(replaced.get(i, arg) for i, arg in enumerate(args)))

            return of_floats, [args[i] for i in floats]

        def derivative(rule: Callable[..., Any], args: Any, along: Any, types: Any) -> list[Any]:
            program = jax.make_jaxpr(rule)(inputs, types)
            return self.run(program, [*args, *along], [*moving, *[True] * len(along)])

        def push(args: Any, along: Any) -> Any:
            fn, own = at(args)
            return jax.jvp(fn, own, along)[1]

        def pull(args: Any, along: Any) -> Any:
            fn, own = at(args)
            return jax.vjp(fn, *own)[1](along)

        def jvp(args: Any, tangents: Any) -> Any:
            along, types = [tangents[i] for i in floats], [inputs[i] for i in floats]
            found = zip(derivative(push, args, along, types), outputs, strict=True)
            return forward(*args), [t if _is_float(aval) else _no_tangent(t) for t, aval in found]

        def vjp(args: Any, along: Any) -> Any:
            types = [aval.to_tangent_aval() for aval in outputs]
            found = dict(zip(floats, derivative(pull, args, along, types), strict=True))
            return tuple(map(found.get, range(len(args))))

        if eqn.primitive.name == "custom_jvp_call":
            forward = jax.custom_jvp(value)
            forward.defjvp(jvp)
            return forward
        reverse = jax.custom_vjp(value)
        reverse.defvjp(lambda *args: (reverse(*args), args), vjp)
        return reverse

    def _wide_type(self, aval: Any) -> Any:
        coarse = _is_float(aval) and _is_coarse(aval.dtype, self.dtype)
        return aval.update(dtype=self.dtype) if coarse else aval

    def _wide(self, values: Any, atoms: Sequence[Any]) -> list[Any]:
        return [_cast(v, self._wide_type(a.aval)) for v, a in zip(values, atoms, strict=True)]


@functools.cache
def _generic() -> frozenset[Any]:
    """The primitives that mean the same in any float type. A callback or a library's may not."""
    core = _core()
    found = (
        value for module in (lax, lax.linalg, core.primitives) for value in vars(module).values()
    )
    own = {value for value in found if isinstance(value, core.Primitive)}
    return frozenset(own - {lax.bitcast_convert_type_p})


def _as_written(eqn: Any, *args: Any) -> list[Any]:
    typed = [_cast(arg, atom.aval) for arg, atom in zip(args, eqn.invars, strict=True)]
    return _bind(eqn.primitive, eqn.params, typed)


def _bind(primitive: Any, params: dict[str, Any], args: list[Any]) -> list[Any]:
    results = primitive.bind(*args, **primitive.get_bind_params(params))
    return list(results) if primitive.multiple_results else [results]


def _cast(value: Any, aval: Any) -> Any:
    if not _is_float(aval) or getattr(value, "dtype", None) == aval.dtype:
        return value
    return lax.convert_element_type(value, aval.dtype)


def _no_tangent(like: Any) -> np.ndarray:
    return np.zeros(like.shape, jax.dtypes.float0)


def _coarse_types(eqn: Any, dtype: np.dtype, atoms: Sequence[Any]) -> Iterator[np.dtype]:
    """Those of these atoms, and those in the equation's own programs."""
    yield from (
        a.aval.dtype for a in atoms if _is_float(a.aval) and _is_coarse(a.aval.dtype, dtype)
    )
    for jaxpr in _core().jaxprs_in_params(eqn.params):
        for inner in jaxpr.eqns:
            yield from _coarse_types(inner, dtype, inner.outvars)


def _is_coarse(own: Any, dtype: np.dtype) -> bool:
    return jnp.issubdtype(own, jnp.floating) and jnp.dtype(own).itemsize < dtype.itemsize


def _is_float(aval: Any) -> bool:
    return hasattr(aval, "dtype") and jnp.issubdtype(aval.dtype, jnp.inexact)


def _is_literal(atom: Any) -> bool:
    return isinstance(atom, _core().Literal)


def _variables(atoms: Sequence[Any]) -> Iterator[Any]:
    return (atom for atom in atoms if not _is_literal(atom))
