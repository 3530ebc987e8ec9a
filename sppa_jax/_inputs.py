"""Checking a user's arguments to `solve`, and putting them in the form that solvers take."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._arrays import whole
from ._checks import as_data, check_shape, float_dtype
from ._compat import Traced, unchecked
from ._maps import Function, Map
from ._sets import Geometry, Set


def normalise(F: Any, cone: Any, x0: Any, args: Any) -> tuple[Map, Geometry, Float[Array, " n"]]:
    """The map, the set and the start, with matching sizes and one dtype."""
    check_problem(F, cone, args)
    if x0 is not None:
        # A list of Python numbers has no dtype of its own, so it must not force float64.
        typed = hasattr(x0, "dtype")
        x0 = jnp.asarray(as_data("x0", x0))
        check_shape("x0", x0, (cone.size,))
        given = [x0] if typed else []
    else:
        given = []

    if isinstance(F, Map):
        F._check(cone.size)
        dtype = float_dtype([*given, F]) or float_dtype(cone) or jnp.result_type(float)
        F = whole(F._astype(dtype))
    else:
        F, dtype = _trace(F, cone, given, args)
    geometry = whole(cone)._geometry(dtype)
    x0 = geometry.origin if x0 is None else x0
    return F, geometry, whole(x0.astype(dtype))


def check_problem(F: Any, cone: Any, args: Any) -> None:
    if not isinstance(cone, Set):
        raise TypeError(
            f"`cone` must be a Cone, Box or Product, or a ConvexSet, but got "
            f"{type(cone).__name__}. Write Cone([3, 3]) for two cones of size 3."
        )
    if not callable(F):
        raise TypeError(
            f"`F` must be callable, but got {type(F).__name__}. Write Affine(M, q) for Mx + q."
        )
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, but got {type(args).__name__}. Write args=(value,)."
        )
    if args and isinstance(F, Map):
        raise TypeError(f"{type(F).__name__} holds its own data and takes no `args`.")


class _Bound(eqx.Module):
    """x ↦ F(x, *args), with the arrays of both as its leaves."""

    F: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Array) -> Any:
        return unchecked(lambda x: whole(self.F(x, *self.args)))(x)


def _trace(F: Callable[..., Any], cone: Set, given: list[Array], args: Any) -> tuple[Map, np.dtype]:
    # A float becomes an array, or a loop inside F would hold it as a constant.
    args = tuple(jnp.asarray(arg) if type(arg) is float else arg for arg in args)

    def trace(dtype: np.dtype) -> Traced:
        try:
            with jax.default_matmul_precision("highest"):
                return Traced(_Bound(F, args), jax.ShapeDtypeStruct((cone.size,), dtype))
        except (
            jax.errors.TracerArrayConversionError,
            jax.errors.ConcretizationTypeError,
        ) as error:
            raise TypeError(
                "`F` must be traceable by JAX, but it used x as a concrete value. Write it with "
                "jax.numpy in place of numpy or math, and jnp.where in place of `if`. A SciPy "
                "matrix must become a BCOO, or go in Affine(M, q)."
            ) from error

    # What F closes over shows only in a trace, so the first dtype is a guess.
    fallback = float_dtype(cone) or jnp.result_type(float)
    guess = float_dtype([given, F, args]) or fallback
    with jax.numpy_dtype_promotion("standard"):
        traced = trace(guess)
    dtype = float_dtype([given, traced.data]) or guess
    if dtype != guess:
        traced = trace(dtype)

    output = traced.output
    if not isinstance(output, jax.ShapeDtypeStruct):
        raise TypeError(
            f"`F` must return one array, but returned a {type(output).__name__}. "
            "Join its entries with jnp.stack or jnp.concatenate."
        )
    if jnp.issubdtype(output.dtype, jnp.complexfloating):
        raise TypeError(f"`F` must return real values, but returned {output.dtype}.")
    check_shape("F(x)", output, (cone.size,))
    return Function(traced.with_numbers_as_data()), dtype
