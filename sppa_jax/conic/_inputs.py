"""Checking the data of a cone program, and giving them one dtype."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import scipy.sparse
from jaxtyping import Array

from .._sets.cone import Cone, Multipliers
from .._util.checks import check_count, check_shape, check_vector, read


class Program(NamedTuple):
    """The data, in which P may be None and each matrix is an array or a BCOO."""

    P: Any
    c: Array
    A: Any
    b: Array


def normalise(P: Any, c: Any, A: Any, b: Any, zero: int, **cones: Any) -> tuple[Program, Cone]:
    """The data, and the cone of the variables (x, z). `cones` are arguments of `Cone`."""
    if c is None or (A is None) != (b is None):
        raise TypeError(
            "`c` must be a vector, and `A` and `b` must be given together. "
            "Pass None for both if there are no constraints."
        )
    P, A, c, b = read({"P": P, "A": A}, {"c": c, "b": b}, on_host=True)
    check_vector("c", c)
    n = len(c)
    if A is None:
        A, b = jnp.zeros((0, n), c.dtype), jnp.zeros(0, c.dtype)
    check_vector("b", b)
    check_shape("A", A, (len(b), n), f"`b` has {len(b)} entries and `c` has {n}")
    if P is not None:
        check_shape("P", P, (n, n), f"`c` has {n} entries")

    cone = Multipliers(free=n + check_count("zero", zero, least=0), **cones)
    if cone.size != n + len(b):
        names = "soc", "semidefinite", "exp", "power"
        sizes = {name: Cone(**{name: getattr(cone, name)}).size for name in names}
        others = [f"{size} in `{name}`" for name, size in sizes.items() if size or name == "soc"]
        raise ValueError(
            f"`A` and `b` have {len(b)} rows but the cones cover {cone.size - n}: zero={zero}, "
            f"nonneg={cone.nonneg} and {' and '.join(others)}. Give each row to one cone."
        )
    return Program(P, c, A, b), cone


def dense_if_small(P: Any, A: Any, most: int) -> tuple[Any, Any]:
    """Small SciPy matrices as arrays, so that their patterns do not each cost a compilation."""
    if max(sum(getattr(A, "shape", ())), max(getattr(P, "shape", ()), default=0)) > most:
        return P, A
    P, A = (each.toarray() if scipy.sparse.issparse(each) else each for each in (P, A))
    return P, A
