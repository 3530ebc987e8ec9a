"""Checking the data of a contact problem."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._util.arrays import is_concrete
from .._util.checks import check_count, check_shape, check_vector, read
from ._rows import Rows

_DIMS = range(2, 7)


def read_contacts(matrices: dict[str, Any], vectors: dict[str, Any], x0: Any) -> list[Any]:
    """The matrices, the vectors and `x0`, in one float dtype. Only `x0` may be None."""
    for name, value in (matrices | vectors).items():
        if value is None:
            raise TypeError(f"`{name}` must hold real numbers, but got None.")
    # Under `jit`, a constant matrix keeps a pattern that can be read.
    with jax.ensure_compile_time_eval():
        return read(matrices, vectors | {"x0": x0})


def count_rows(name: str, vector: Array, free: Any, nonneg: Any, dim: Any) -> Rows:
    """The layout of the rows, from a vector with one entry for each."""
    if (dim := check_count("dim", dim, least=0)) not in _DIMS:
        raise ValueError(
            f"`dim`, the number of entries per contact, must be from 2 to 6, but got {dim}. "
            "A contact with a normal row alone is a limit, and counts in `nonneg`."
        )
    free, nonneg = check_count("free", free, least=0), check_count("nonneg", nonneg, least=0)
    check_vector(name, vector)
    left, found = len(vector) - free - nonneg, f"`{name}` has {len(vector)} entries"
    if left < 0:
        raise ValueError(f"{found}, but free={free} and nonneg={nonneg} need {free + nonneg}.")
    if left % dim:
        if free or nonneg:
            found += f", so free={free} and nonneg={nonneg} leave {left}"
        fitting = "".join(f", or pass dim={other}" for other in _DIMS if left % other == 0)
        raise ValueError(
            f"{found}, which is not a multiple of dim={dim}. Give each contact {dim} entries, "
            f"normal first, and count joints in `free` and limits in `nonneg`{fitting}."
        )
    return Rows(free, nonneg, left // dim, dim)


def check_by_row(
    name: str, vector: Array, rows: Rows, friction: Array, compliance: Array, x0: Array | None
) -> None:
    """Raise unless `friction`, `compliance` and `x0` suit the rows of `vector`."""
    reason, count, directions = f"`{name}` has {len(vector)} entries", rows.count, rows.dim - 1
    if x0 is not None:
        check_shape("x0", x0, vector.shape, reason)
    if compliance.ndim:
        check_shape("compliance", compliance, vector.shape, reason)
    if friction.shape not in [(), (count,), (count, directions), (1, directions)]:
        raise ValueError(
            f"`friction` has shape {friction.shape} but there are {count} contacts of "
            f"dim={rows.dim}. Pass a scalar, shape ({count},), or shape ({count}, {directions}) "
            "for a coefficient in each direction, and check `dim`, `free` and `nonneg`. For a "
            "batch of problems, use jax.vmap."
        )
    # Traced values are not known here. A negative one ends as NONFINITE.
    used = np.full(len(vector), True)
    if is_concrete(vector):
        marked = np.asarray(vector) == np.inf
        if marked[: rows.free].any():
            raise ValueError(
                f"`{name}` is +inf at joint {marked.argmax()}, but only limits and contacts can be "
                f"marked as unused. Give an unused joint zeros in `{name}` and in the matrix."
            )
        used = ~marked[rows.blocks.starts[rows.blocks.owner]]
    _check_sign("friction", friction, used[rows.singles :: rows.dim], "a contact without friction")
    _check_sign("compliance", compliance, used, "a rigid row")


def _check_sign(name: str, values: Array, used: np.ndarray, zero: str) -> None:
    if not is_concrete(values):
        return
    known = np.asarray(values)
    known = known[used] if known.shape[:1] == used.shape else known
    if (known < 0).any():
        raise ValueError(
            f"`{name}` must be zero or positive, but holds {np.nanmin(known)}. Use 0 for {zero}."
        )
