"""How far reactions are from Coulomb's law, in the caller's own variables."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._arrays import Vector


def errors(contacts: Any, x: Vector, y: Vector) -> Float[Array, " k"]:
    """Each contact's ‖r − project(r − û)‖, given y = F(x)."""
    friction, shape = contacts.friction, (len(contacts.friction), contacts.dim)
    r = (contacts.columns * x)[contacts.free :].reshape(shape)
    u = contacts.velocities(y)[contacts.free :].reshape(shape)
    blocks = dataclasses.replace(contacts, free=0).blocks
    u = u.at[:, 0].add(friction * blocks.norm(blocks.tail(u.ravel())))

    z = (r - u).ravel()
    normal, radius = blocks.head(z), blocks.norm(blocks.tail(z))
    direction = blocks.tail(z) / blocks.spread(jnp.where(radius == 0, 1, radius))
    # z is the difference of its projection, along an edge of the cone, and a part across that edge.
    along = (normal + friction * radius) / (1 + friction**2)
    across = jnp.maximum(radius - friction * normal, 0) / (1 + friction**2)
    by_r = r.ravel() - blocks.join(along, blocks.spread(friction * along) * direction)
    by_u = u.ravel() - blocks.join(friction * across, -blocks.spread(across) * direction)
    # The two are equal. The one that subtracts less keeps r and û from hiding each other.
    use_u = (across == 0) | (across < along)
    error = jnp.where(blocks.spread(use_u), by_u, by_r)
    return blocks.norm(jnp.where(blocks.spread(along <= 0), r.ravel(), error))
