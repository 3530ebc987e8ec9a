"""Checking the data of a contact problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._arrays import is_concrete
from .._checks import check_count, check_vector, read


def read_contacts(
    dim: Any, matrices: dict[str, Any], vectors: dict[str, Any], x0: Any
) -> list[Any]:
    """The matrices, the vectors and `x0`, in one float dtype. Only `x0` may be None."""
    if check_count("dim", dim, least=2) > 3:
        raise ValueError(f"`dim` must be 2 or 3, the number of entries per contact, but got {dim}.")
    for name, value in (matrices | vectors).items():
        if value is None:
            raise TypeError(f"`{name}` must hold real numbers, but got None.")
    # Under `jit`, a constant matrix keeps a pattern that can be read.
    with jax.ensure_compile_time_eval():
        return read(matrices, vectors | {"x0": x0})


def count_contacts(name: str, vector: Array, dim: int) -> int:
    """The number of contacts, from a vector with `dim` entries for each."""
    check_vector(name, vector)
    if len(vector) % dim:
        raise ValueError(
            f"`{name}` has {len(vector)} entries, which is not a multiple of dim={dim}. "
            f"Give each contact {dim} entries, normal first, or pass dim={5 - dim}."
        )
    return len(vector) // dim


def check_friction(friction: Array, count: int) -> Float[Array, " k"]:
    """One coefficient for each contact. A negative one that is traced becomes NaN, and so fails."""
    if friction.shape not in [(), (count,)]:
        raise ValueError(
            f"`friction` has shape {friction.shape} but there are {count} contacts. Pass a scalar "
            f"or shape ({count},), and check `dim`. For a batch of problems, use jax.vmap."
        )
    if is_concrete(friction) and (values := np.asarray(friction))[values < 0].size:
        raise ValueError(
            f"`friction` must be zero or positive, but holds {np.nanmin(values)}. "
            "Use 0 for a contact without friction."
        )
    return jnp.broadcast_to(jnp.where(friction < 0, jnp.nan, friction), count)
