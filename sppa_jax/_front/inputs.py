"""Checking a user's arguments to `solve`, and putting them in the form that solvers take."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compat import Traced, coarsest_rounding, refusing_linen_init, unchecked, widened
from .._core.coarse import Coarse
from .._lanes.eager import front_jit, is_eager
from .._maps import Affine, Map, Tensor
from .._maps.function import Function, ReverseOnly, beyond_pattern
from .._maps.sparsity import Colouring, read_pattern
from .._sets import Box, Geometry
from .._sets.layout import Layout, check_sets, flatten, is_set, pair_up
from .._util.arrays import Vector, frozen, whole
from .._util.checks import check_args, check_flag, float_dtype


class Statement(NamedTuple):
    """The map, the set and the start, with matching sizes and one dtype."""

    F: Map
    geometry: Geometry
    x0: Vector
    layout: Layout
    aux: Traced | None  # x ↦ what F returns beside its value
    coarse: Coarse | None  # if F rounds x to a coarser type; `F` above is then without that


def normalise(
    F: Any,
    cone: Any,
    x0: Any,
    args: Any,
    has_aux: bool = False,
    sparsity: Any = None,
    psd: bool = False,
) -> Statement:
    check_problem(F, cone, args)
    check_flag("has_aux", has_aux)
    # A list of Python numbers has no dtype of its own, so it must not force float64.
    given = [leaf for leaf in jax.tree.leaves(x0) if hasattr(leaf, "dtype")]
    if isinstance(F, Map):
        F, cone = _with_own_data(F, cone, has_aux, sparsity, check_flag("psd", psd))
        sets, x0 = pair_up(cone, x0)
        layout, cone = flatten(sets, None)
    else:
        sets, x0 = pair_up(cone, x0)
        layout, cone = flatten(sets, x0)
    x0 = None if x0 is None else layout.join("x0", x0)

    if isinstance(F, Map):
        dtype = float_dtype([*given, F]) or float_dtype(sets) or jnp.result_type(float)
        if isinstance(F, Affine | Tensor):
            F._check(cone.size)
            F = F._astype(dtype)
        else:
            F = jax.tree.map(lambda a: a.astype(dtype) if eqx.is_inexact_array(a) else a, F)
        F, aux, coarse = whole(F), None, None
    else:
        # A float becomes an array, or a loop inside F would hold it as a constant.
        args = tuple(jnp.asarray(arg) if type(arg) is float else arg for arg in args)
        bound = _Bound(F, args, layout, has_aux)
        traced, x = _trace(bound, sets, given)
        aux = _program(dataclasses.replace(bound, aux=True), x) if has_aux else None
        F, dtype, coarse = _as_function(traced, x, sparsity, check_flag("psd", psd)), x.dtype, None
        if eps := coarsest_rounding(traced, dtype):
            wide = _program(dataclasses.replace(bound, wide=True), x)
            coarse, F = Coarse(F, eps), Function(_with_forward_mode(wide, x), F.colouring, F.psd)
    geometry = whole(cone)._geometry(dtype)
    x0 = whole((geometry.origin if x0 is None else x0).astype(dtype))
    statement = Statement(F, geometry, x0, layout, aux, coarse)
    if sparsity is not None and is_eager(values := frozen(statement)):
        _check_pattern(values, detected=isinstance(sparsity, str))
    return statement


def check_problem(F: Any, cone: Any, args: Any) -> None:
    check_sets("cone", cone)
    if not callable(F):
        raise TypeError(
            f"`F` must be callable, but got {type(F).__name__}. Write Affine(M, q) for Mx + q."
        )
    check_args(args)
    if args and isinstance(F, Map):
        raise TypeError(f"{type(F).__name__} holds its own data and takes no `args`.")


def _with_own_data(F: Map, cone: Any, has_aux: bool, sparsity: Any, psd: bool) -> tuple[Map, Any]:
    """A map acts on one vector, and says itself what its Jacobian is like."""
    name = type(F).__name__
    if not is_set(cone):
        raise TypeError(
            f"{name} acts on one vector, but `cone` is a {type(cone).__name__} of sets. "
            "Join them with Product, or write F as a function of the parts."
        )
    if has_aux or sparsity is not None or (psd and not isinstance(F, Affine)):
        raise TypeError(
            f"`has_aux`, `sparsity` and `psd` describe a function, but F is {name}. Drop them, "
            "pass a sparse M to Affine, or wrap F as lambda x: F(x)."
        )
    if isinstance(cone, Box) and isinstance(F, Affine | Tensor) and not cone._shape(None):
        cone = cone._flat(jnp.shape(F.q)[-1:])
    return Affine(F.M, F.q, psd=True) if psd and isinstance(F, Affine) else F, cone


class _Bound(eqx.Module):
    """x ↦ F(x, *args) on vectors, or its `aux`, with the arrays of both as its leaves."""

    F: Callable[..., Any]
    args: tuple[Any, ...]
    layout: Layout = eqx.field(static=True)
    has_aux: bool = eqx.field(static=True)
    aux: bool = eqx.field(static=True, default=False)
    wide: bool = eqx.field(static=True, default=False)

    def __call__(self, x: Vector) -> Any:
        return unchecked(widened(self._call) if self.wide else self._call)(x)

    def _call(self, x: Vector) -> Any:
        value = whole(self.F(self.layout.split(x), *self.args))
        if self.has_aux and not (isinstance(value, tuple | list) and len(value) == 2):
            raise TypeError(
                f"With has_aux=True, `F` must return a pair (value, aux), but returned a "
                f"{type(value).__name__}."
            )
        value, aux = value if self.has_aux else (value, None)
        return aux if self.aux else self.layout.join("F(x)", value)


def _program(F: _Bound, x: jax.ShapeDtypeStruct) -> Traced:
    try:
        with jax.default_matmul_precision("highest"), refusing_linen_init():
            return Traced(F, x).with_numbers_as_data()
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "`F` must be traceable by JAX, but it used x as a concrete value. Write it with "
            "jax.numpy in place of numpy or math, and jnp.where in place of `if`. A SciPy "
            "matrix must become a BCOO, or go in Affine(M, q)."
        ) from error


def _trace(F: _Bound, sets: Any, given: list[Array]) -> tuple[Traced, jax.ShapeDtypeStruct]:
    """The program of F, and the type of its argument."""
    # What F closes over shows only in a trace, so the first dtype is a guess.
    guess = float_dtype([given, F], widen=True) or float_dtype(sets) or jnp.result_type(float)
    x = jax.ShapeDtypeStruct((F.layout.starts[-1],), guess)
    with jax.numpy_dtype_promotion("standard"):
        traced = _program(F, x)
    x = x.update(dtype=float_dtype([given, traced.arrays], widen=True) or guess)
    traced = traced if x.dtype == guess else _program(F, x)
    if jnp.issubdtype(traced.output.dtype, jnp.complexfloating):
        raise TypeError(f"`F` must return real values, but returned {traced.output.dtype}.")
    return traced, x


def _as_function(traced: Traced, x: jax.ShapeDtypeStruct, sparsity: Any, psd: bool) -> Function:
    def reversible() -> bool:
        try:
            jax.eval_shape(jax.grad(lambda x: traced(x).sum()), x)
        except (NotImplementedError, TypeError, ValueError):
            return False
        return True

    colouring = None
    if sparsity is not None:
        colouring = Colouring.of(read_pattern(sparsity, traced, x), reversible)
    return Function(_with_forward_mode(traced, x), colouring, psd)


def _with_forward_mode(traced: Traced, x: jax.ShapeDtypeStruct) -> Traced | ReverseOnly:
    return ReverseOnly(traced, x) if traced.is_reverse_only() else traced


def _check_pattern(statement: Statement, detected: bool) -> None:
    if (rows := np.flatnonzero(_rows_beyond_pattern(*statement[:3]))).size:
        fix = "Detection missed them, so pass the pattern." if detected else "Complete it."
        raise ValueError(
            f"`sparsity` lacks entries of {rows.size} rows of the Jacobian, first of "
            f"F{statement.layout.entry(int(rows[0]))}. Its rows belong to F and its columns to x, "
            f"in the order of jax.flatten_util.ravel_pytree. {fix}"
        )


@front_jit
def _rows_beyond_pattern(F: Map, geometry: Geometry, x0: Vector) -> Any:
    """Tried inside the set, and at no round numbers, since slopes vanish there by design."""
    margin = np.random.default_rng(0).uniform(0.1, 0.2, len(x0)).astype(x0.dtype)
    return beyond_pattern(F, geometry.inner_point(x0, jnp.asarray(margin), 0.3))
