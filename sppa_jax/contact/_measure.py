"""How far reactions are from Coulomb's law, in the caller's own variables."""

import dataclasses

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._arrays import Flag, Vector, norm
from .._core.driver import Problem
from .._sets import Cone, Geometry, Set
from .._solvers.proximal import ProximalSPPA
from ._law import LEAST_WEIGHT, Contacts, Coulomb


def _errors(contacts: Contacts, x: Vector, y: Vector) -> Float[Array, " k"]:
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


class _Geometry(Geometry):
    contacts: Contacts

    def residual(self, x: Vector, y: Vector) -> Float[Array, ""]:
        equations = jnp.abs(y[: self.contacts.free])
        return jnp.max(jnp.concatenate([equations, _errors(self.contacts, x, y)]), initial=0)


class FrictionCones(Set):
    """The standard cones that x lies in, with the residual measured on the friction cones."""

    contacts: Contacts

    @property
    def size(self) -> int:
        return self.contacts.blocks.size

    def _geometry(self, dtype: DTypeLike) -> Geometry:
        contacts = self.contacts
        plain = Cone([contacts.dim] * len(contacts.friction), free=contacts.free)._geometry(dtype)
        return _Geometry(plain.blocks, plain.intervals, plain.lower, plain.upper, False, contacts)


class ContactSolver(ProximalSPPA):
    """`ProximalSPPA`, held to the measure that is customary in contact mechanics."""

    def meets_standard(self, problem: Problem, x: Vector, y: Vector) -> Flag:
        law = problem.F
        assert isinstance(law, Coulomb)
        contacts, free = law.contacts, law.contacts.free
        if problem.tol is not None:
            # The residual barely sees x_T where friction is small, but the derivative needs it.
            errors = contacts.blocks.norm(problem.geometry.natural_map(x, y))[free:]
            return jnp.all((contacts.friction >= LEAST_WEIGHT) | (errors < problem.tol))
        # Siconos's local error. The bound leaves room for the rounding of whoever checks it.
        sizes = [
            norm(v[free:]) for v in (law.response.q, contacts.columns * x, contacts.velocities(y))
        ]
        bound = 1e-4 if x.dtype == jnp.float32 else 9e-9
        return norm(_errors(contacts, x, y)) <= bound * jnp.max(jnp.stack(sizes))
