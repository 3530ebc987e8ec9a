"""Joints, limits and Coulomb's law as one map F on a product of cones.

A contact's reaction is r = (x_N, friction·x_T), so that its elliptic friction cone is the standard
cone in x. With u its velocity and weights c that are any positive multiple of `friction`,

    F = (u_N + ‖c·u_T‖, c·u_T)

is complementary to x exactly when the contact separates, sticks or slides as Coulomb's law says.
The term ‖c·u_T‖ is De Saxcé's. Without it, sliding contacts would lift off. In the rows of joints
and limits, x is r and F is u.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float

from .._core.judge import Evidence
from .._core.problem import Iterate, Problem
from .._core.standard import Standard
from .._front.implicit import graft
from .._maps import Affine, Matrix, Structure, matvec
from .._sets import Blocks, Geometry
from .._solvers.proximal import Relaxable
from .._util.arrays import Flag, PerBlock, Scalar, Vector, epsilon, norm
from ._measure import errors
from ._rows import Rows, add_diagonal

# c is the friction coefficient, which keeps a symmetric W symmetric, but no less than this. At
# friction 0, x_T then still opposes the slip, which is what the derivative in friction needs.
_LEAST_WEIGHT = 0.05
# Siconos's bound on its local error is 1e-8. This leaves room for a checker's rounding.
_LOCAL_ERROR, _LOCAL_ERROR_FLOAT32 = 9e-9, 1e-4
# Redundant contacts may never settle on an active set. The first backward error then suffices, and
# the second once the method has stopped gaining.
_UNSETTLED, _UNSETTLED_FLOAT32 = (1e-10, 1e-6), (1e-5, 1e-4)
# An unused slot opens at this multiple of the largest velocity, far from any change of state.
_UNUSED_SPEED = 1e3


class Contacts(eqx.Module):
    """The change of variables. `friction` has one column if every cone is round."""

    friction: Float[Array, "k directions"]
    rows: Rows

    @property
    def blocks(self) -> Blocks:
        return self.rows.blocks

    @property
    def largest(self) -> Float[Array, " k"]:
        """Each contact's largest coefficient."""
        return jnp.max(self.friction, axis=1)

    @property
    def elliptic(self) -> bool:
        return self.friction.shape[1] > 1

    @property
    def columns(self) -> Vector:
        """The factors that turn x into reactions."""
        return self.rows.on_tangents(self.friction)

    @property
    def weights(self) -> Vector:
        """The factors c on the velocities. They are 0 in a direction that is switched off."""
        largest = self.largest[:, None]
        weights = jnp.where(largest < _LEAST_WEIGHT, _LEAST_WEIGHT, largest)
        if self.elliptic:
            weights *= jnp.where(
                largest == 0, 1, self.friction / jnp.where(largest == 0, 1, largest)
            )
        return self.rows.on_tangents(weights)

    def direction(self, velocities: Vector) -> Vector:
        """The unit vector along each contact's c·u_T, or zero where there is no slip."""
        slip = self.blocks.tail(self.weights * velocities)
        speed = self.blocks.norm(slip)
        return slip / self.blocks.spread(jnp.where(speed == 0, 1, speed))

    def slip(self, weighted: Vector) -> Vector:
        """De Saxcé's term. Its derivative at a contact that does not slip is zero."""
        blocks = self.blocks
        return blocks.join(blocks.norm(blocks.tail(weighted)), jnp.zeros_like(weighted))

    def rounded(self, x: Vector, y: Vector) -> tuple[Vector, Vector]:
        """r and u from x and y = F(x), in units that make each cone round at its largest width."""
        largest = self.largest[:, None]
        weights = self.rows.on_tangents(jnp.maximum(largest, _LEAST_WEIGHT))
        return self.rows.on_tangents(largest) * x, (y - self.slip(y)) / weights


class Coulomb(Relaxable, Standard):
    """The law in every row.

    `response` maps any velocities of bodies, followed by the reactions, to as many equations,
    followed by u. It is zero in the rows and columns that are not `used`.
    """

    response: Affine
    contacts: Contacts
    opening: Vector  # F in the unused slots
    distant: Bool[Array, " n"]  # the gaps that `response` has cut short
    relaxed: Flag  # whether the Jacobian leaves out De Saxcé's term
    diagonal: Vector  # that of W. Where v is solved for, M's diagonal stands in for M.

    def __init__(self, response: Affine, contacts: Contacts, used: Bool[Array, " n"]) -> None:
        matrix, q = lax.stop_gradient((response.M, response.q))
        speed = jnp.max(jnp.abs(q), where=jnp.isfinite(q), initial=0)
        # In a simulation, what is left of a stopped motion shrinks by a rounding at every step.
        # It counts as 0 before its own rounding would underflow, where no row can be judged.
        # The cap keeps a huge entry, such as a distant contact's, from erasing ordinary ones.
        info = jnp.finfo(q.dtype)
        vanishing = jnp.abs(q) < info.tiny**0.5 * jnp.minimum(speed, 1)
        # The largest float, as a gap that is never closed, would overflow any sum.
        far = info.max**0.75
        self.distant = ~contacts.rows.used(jnp.where(q > far, jnp.inf, 0)) & contacts.blocks.is_head
        offset = jnp.where(self.distant, far, response.q - jnp.where(vanishing, q, 0))
        self.response = Affine(response.M, offset)
        self.contacts = contacts
        opens = ~used & contacts.blocks.is_head
        speed = jnp.where(speed > 0, jnp.minimum(speed, info.max**0.5), 1)
        self.opening = jnp.where(opens, _UNUSED_SPEED * speed, 0)
        self.relaxed = False
        self.diagonal = _mobilities(matrix, contacts.rows.bodies)

    def __call__(self, x: Vector) -> Vector:
        contacts = self.contacts
        weighted, rest = contacts.weights * self.response(self.reactions(x)), self.opening
        if contacts.elliptic:
            weighted = graft(weighted, weighted + self._onset(x)[1])
            rest += self._springs * x
        return weighted + contacts.slip(weighted) + rest

    def reactions(self, x: Vector) -> Vector:
        r = self.contacts.columns * x
        return graft(r, r + self._onset(x)[0]) if self.contacts.elliptic else r

    def excess(self, y: Vector) -> Vector:
        return self.contacts.slip(y)

    def relaxing(self, relaxed: Flag) -> "Coulomb":
        return eqx.tree_at(lambda law: law.relaxed, self, relaxed)

    def variables(self, reactions: Vector) -> Vector:
        """An x for these reactions. Without friction they leave x_T open, and the slip sets it."""
        contacts, blocks, columns = self.contacts, self.contacts.blocks, self.contacts.columns
        sliding = -blocks.spread(blocks.head(reactions)) * contacts.direction(
            self.response(reactions)
        )
        return jnp.where(columns == 0, sliding + 0 * reactions, reactions / columns)

    @property
    def _springs(self) -> Vector:
        """A direction that is off has F = spring·x, lest its x be undetermined as others stick."""
        blocks = self.contacts.blocks
        return jnp.where(self.contacts.weights == 0, blocks.spread(blocks.head(self.diagonal)), 0)

    def _onset(self, x: Vector) -> tuple[Vector, Vector]:
        """The first-order changes of r and F_T as a coefficient rises from 0 beside others.

        If the others slide, there is none. If they stick, direction j takes up the room
        ρ = √(x_N² − ‖x_T‖²) that they leave: r_j = −friction_j·ρ·sign(u_j). They then creep, with
        c·u_T = −x_T·c_j|u_j|/ρ.
        """
        contacts, blocks = self.contacts, self.contacts.blocks
        x, u = lax.stop_gradient((x, self.response(contacts.columns * x)))
        normal, radius = blocks.head(x), blocks.norm(blocks.tail(x))
        sticks = blocks.spread(radius < (1 - epsilon(x) ** 0.5) * normal)
        room = jnp.sqrt(jnp.where(sticks, blocks.spread((normal - radius) * (normal + radius)), 1))
        # What rounding leaves of a velocity of 0 has no direction.
        moves = jnp.abs(u) > epsilon(x) ** 0.75 * jnp.max(
            jnp.abs(lax.stop_gradient(self.response.q))
        )
        u = jnp.where((contacts.weights == 0) & sticks & moves, u, 0)
        creep = blocks.spread(blocks.sum(contacts.weights * jnp.abs(u))) / room
        return -contacts.columns * room * jnp.sign(u), creep * blocks.tail(x)

    @property
    def _structure(self) -> Structure:
        return Structure(offset=self._offset, stored=self.response.M, scales=self._scales)

    def _scales(self) -> PerBlock:
        """√α from W's diagonal."""
        contacts = self.contacts
        alpha = contacts.blocks.mean(contacts.weights * self.diagonal * contacts.columns)
        return jnp.sqrt(jnp.where(alpha > 0, alpha, jnp.max(alpha)))

    def _jacobian(self, x: Vector) -> Matrix:
        # Each normal row gains its tangential rows, in proportion to the direction of slip.
        contacts, matrix = self.contacts, self.response.M
        blocks, weights, columns = contacts.blocks, contacts.weights, contacts.columns
        gain = jnp.where(self.relaxed, 0, weights * contacts.direction(self.response(columns * x)))
        if isinstance(matrix, BCOO):
            i, j = matrix.indices.T
            heads = jnp.asarray(blocks.starts[blocks.owner])
            normal = heads.at[i].get(mode="fill", fill_value=len(x)).astype(j.dtype)
            data = matrix.data * columns[j]
            indices = jnp.concatenate([matrix.indices, jnp.stack([normal, j], axis=1)])
            data = jnp.concatenate([weights[i] * data, gain[i] * data])
            jacobian = BCOO((data, indices), shape=matrix.shape)
        else:
            transposed = matrix.T * columns[:, None]
            gained = blocks.join(blocks.sum(transposed * gain[None, :]), jnp.zeros_like(matrix))
            jacobian = (transposed * weights[None, :] + gained).T
        return add_diagonal(jacobian, self._springs) if contacts.elliptic else jacobian

    def _errors(self, x: Vector, y: Vector) -> PerBlock:
        contacts = self.contacts
        return errors(contacts.rows, contacts.largest, *contacts.rounded(x, y))

    def residual(self, geometry: Geometry, x: Vector, y: Vector) -> Scalar:
        """It is measured on the friction cones, in the caller's own variables."""
        return jnp.max(self._errors(x, y), initial=0)

    def meets_tol(self, problem: Problem, here: Iterate) -> Flag:
        """The residual barely sees x_T where friction is small, but the derivative needs it."""
        contacts, tol = self.contacts, problem.tol
        assert tol is not None
        natural = contacts.blocks.norm(problem.geometry.natural_map(here.x, here.y))
        return jnp.all(
            (contacts.largest >= _LEAST_WEIGHT) | (natural[contacts.rows.singles :] < tol)
        )

    def measure(self, evidence: Evidence, hides_data: Flag) -> tuple[Flag, Scalar]:
        """Siconos's local error, the customary measure of contact mechanics."""
        contacts, bodies, error = self.contacts, self.contacts.rows.bodies, evidence.error
        x, y = evidence.problem.here.x, evidence.problem.here.y
        vectors = self.response.q, *contacts.rounded(x, y - self.opening)
        size = jnp.max(jnp.stack([norm(v[bodies:]) for v in vectors]))
        single = x.dtype == jnp.float32
        bound = _LOCAL_ERROR_FLOAT32 if single else _LOCAL_ERROR
        met = norm(self._errors(x, y)[bodies:]) <= bound * size
        ample, most = _UNSETTLED_FLOAT32 if single else _UNSETTLED
        shortfall = jnp.where(error <= ample, 0, error / most)
        return met, jnp.where(met & jnp.logical_not(hides_data), shortfall, jnp.inf)

    def _offset(self) -> Vector:
        weighted = self.contacts.weights * self.response.q
        return weighted + self.contacts.slip(weighted) + self.opening


def _mobilities(matrix: Matrix, bodies: int) -> Vector:
    """The diagonal of the response, with Hᵀdiag(M)⁻¹H added after the rows of the `bodies`."""
    if not isinstance(matrix, BCOO):
        return jnp.abs(jnp.diagonal(matrix))
    (i, j), n = matrix.indices.T, matrix.shape[0]
    diagonal = jnp.abs(jax.ops.segment_sum(jnp.where(i == j, matrix.data, 0), i, n))
    if not bodies:
        return diagonal
    masses = diagonal[:bodies]
    inverse = jnp.pad(jnp.where(masses > 0, 1 / masses, 0), (0, n - bodies))
    through = matvec(BCOO((matrix.data**2, matrix.indices), shape=matrix.shape), inverse)
    return diagonal.at[bodies:].add(through[bodies:])
