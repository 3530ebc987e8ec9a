"""Coulomb's law as a map F on second-order cones.

A contact's reaction is r = (x_N, friction·x_T), so that its friction cone is the standard cone in
x. With u its velocity and any weight c > 0,

    F = (u_N + c‖u_T‖, c·u_T)

is complementary to x exactly when the contact separates, sticks or slides as Coulomb's law says.
The term c‖u_T‖ is De Saxcé's. Without it, sliding contacts would lift off.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Float

from .._arrays import Flag, Scalar, Vector, norm
from .._maps import Affine, Map, Matrix, matvec
from .._sets import Blocks
from ._measure import errors

# c is the friction coefficient, which keeps a symmetric W symmetric, but no less than this. At
# friction 0, x_T then still opposes the slip, which is what the derivative in friction needs.
LEAST_WEIGHT = 0.05
# Siconos's bound on its local error is 1e-8. This leaves room for a checker's rounding.
_LOCAL_ERROR, _LOCAL_ERROR_FLOAT32 = 9e-9, 1e-4


class Contacts(eqx.Module):
    """The change of variables. Any `free` variables come first, and pass through unchanged."""

    friction: Float[Array, " k"]
    dim: int = eqx.field(static=True)
    free: int = eqx.field(static=True)

    @property
    def blocks(self) -> Blocks:
        return Blocks((1,) * self.free + (self.dim,) * len(self.friction))

    @property
    def columns(self) -> Vector:
        """The factors that turn x into reactions."""
        return self._on_tangents(self.friction)

    @property
    def rows(self) -> Vector:
        """The weights of the velocities."""
        return self._on_tangents(
            jnp.where(self.friction < LEAST_WEIGHT, LEAST_WEIGHT, self.friction)
        )

    def values(self, velocities: Vector) -> Vector:
        """F at these velocities."""
        weighted = self.rows * velocities
        return weighted + self._slip(weighted)

    def velocities(self, values: Vector) -> Vector:
        """The inverse of `values`."""
        return (values - self._slip(values)) / self.rows

    def direction(self, velocities: Vector) -> Vector:
        """The unit direction of each contact's slip, or zero where there is none."""
        slip = self.blocks.tail(velocities)
        speed = self.blocks.norm(slip)
        return slip / self.blocks.spread(jnp.where(speed == 0, 1, speed))

    def _slip(self, weighted: Vector) -> Vector:
        """De Saxcé's term. Its derivative at a contact that does not slip is zero."""
        blocks = self.blocks
        return blocks.join(blocks.norm(blocks.tail(weighted)), jnp.zeros_like(weighted))

    def _on_tangents(self, value: Float[Array, " k"]) -> Vector:
        factors = jnp.where(jnp.arange(self.dim)[None, :] == 0, 1, value[:, None])
        return jnp.concatenate([jnp.ones(self.free, value.dtype), factors.ravel()])


class Coulomb(Map):
    """The law at every contact.

    `response` maps any free variables, followed by the reactions, to as many equations, followed
    by the contacts' velocities.
    """

    response: Affine
    contacts: Contacts

    def __init__(self, response: Affine, friction: Float[Array, " k"], dim: int) -> None:
        self.response = response
        self.contacts = Contacts(friction, dim, free=len(response.q) - dim * len(friction))

    def __call__(self, x: Vector) -> Vector:
        return self.contacts.values(self.response(self.contacts.columns * x))

    def variables(self, reactions: Vector) -> Vector:
        """An x for these reactions. Without friction they leave x_T open, and the slip sets it."""
        contacts, blocks, columns = self.contacts, self.contacts.blocks, self.contacts.columns
        sliding = -blocks.spread(blocks.head(reactions)) * contacts.direction(
            self.response(reactions)
        )
        return jnp.where(columns == 0, sliding + 0 * reactions, reactions / columns)

    @property
    def _explicit(self) -> Matrix:
        return self.response.M

    @property
    def _scales(self) -> Float[Array, " k"]:
        """√α from W's diagonal. Where v is solved for, M's diagonal stands in for M."""
        contacts, matrix = self.contacts, self.response.M
        if isinstance(matrix, BCOO):
            i, j = matrix.indices.T
            diagonal = jax.ops.segment_sum(jnp.where(i == j, matrix.data, 0), i, matrix.shape[0])
        else:
            diagonal = jnp.diagonal(matrix)
        diagonal = jnp.abs(diagonal)
        if contacts.free:
            squares = BCOO((matrix.data**2, matrix.indices), shape=matrix.shape)
            through = matvec(squares, jnp.where(diagonal > 0, 1 / diagonal, 0))
            diagonal = jnp.where(diagonal > 0, diagonal, through)
        alpha = contacts.blocks.mean(contacts.rows * diagonal * contacts.columns)
        return jnp.sqrt(jnp.where(alpha > 0, alpha, jnp.max(alpha)))

    def _jacobian(self, x: Vector) -> Matrix:
        # Each normal row gains its tangential rows, in proportion to the direction of slip.
        contacts, matrix = self.contacts, self.response.M
        blocks, rows, columns = contacts.blocks, contacts.rows, contacts.columns
        gain = rows * contacts.direction(self.response(columns * x))
        if not isinstance(matrix, BCOO):
            transposed = matrix.T * columns[:, None]
            gained = blocks.join(blocks.sum(transposed * gain[None, :]), jnp.zeros_like(matrix))
            return (transposed * rows[None, :] + gained).T
        i, j = matrix.indices.T
        normal = jnp.asarray(blocks.starts[blocks.owner]).at[i].get(mode="fill", fill_value=len(x))
        data = matrix.data * columns[j]
        indices = jnp.concatenate([matrix.indices, jnp.stack([normal.astype(j.dtype), j], axis=1)])
        data = jnp.concatenate([rows[i] * data, gain[i] * data])
        return BCOO((data, indices), shape=matrix.shape)

    def _residual(self, geometry: Any, x: Vector, y: Vector) -> Scalar:
        """It is measured on the friction cones, in the caller's own variables."""
        equations = jnp.abs(y[: self.contacts.free])
        return jnp.max(jnp.concatenate([equations, errors(self.contacts, x, y)]), initial=0)

    def _meets_standard(self, problem: Any, x: Vector, y: Vector) -> Flag:
        contacts, free = self.contacts, self.contacts.free
        if problem.tol is not None:
            # The residual barely sees x_T where friction is small, but the derivative needs it.
            natural = contacts.blocks.norm(problem.geometry.natural_map(x, y))[free:]
            return jnp.all((contacts.friction >= LEAST_WEIGHT) | (natural < problem.tol))
        # Siconos's local error, the customary measure of contact mechanics.
        vectors = self.response.q, contacts.columns * x, contacts.velocities(y)
        size = jnp.max(jnp.stack([norm(v[free:]) for v in vectors]))
        bound = _LOCAL_ERROR_FLOAT32 if x.dtype == jnp.float32 else _LOCAL_ERROR
        return norm(errors(contacts, x, y)) <= bound * size

    def _offset(self, x: Vector, y: Vector, tangent: Vector) -> Vector:
        return self.contacts.values(self.response.q)
