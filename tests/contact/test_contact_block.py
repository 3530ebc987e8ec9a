"""A block on four corners slides and stops. Its W has rank 6 of 12, so r is never unique."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import jit, lax
from tools import close

from sppa_jax.contact import solve_coulomb

GRAVITY, DT, STEPS, SPEED = 9.81, 0.02, 40, 2.0
FRAME = np.eye(3)[[2, 0, 1]]
CORNERS = [(x, y, -0.1) for x in (-0.5, 0.5) for y in (-0.3, 0.3)]
H = np.vstack([np.hstack([FRAME, np.cross(corner, FRAME)]) for corner in CORNERS]).T
MOBILITY = H / np.array([2, 2, 2, 0.07, 0.17, 0.23])[:, None]


@jit
def motion(friction, heading):
    """The velocities, their derivatives in friction in both modes, and whether all was solved."""

    def simulate(friction):
        def step(carry, _):
            free = carry[0].at[2].add(-GRAVITY * DT)
            solution = solve_coulomb(H.T @ MOBILITY, H.T @ free, friction, carry[1])
            v = free + MOBILITY @ solution.x
            return (v, solution.x), (v, solution.success)

        return lax.scan(step, (SPEED * heading, jnp.zeros(12)), length=STEPS)[1]

    v, push, solved = jax.linearize(simulate, friction, has_aux=True)
    (of_distance,) = jax.linear_transpose(push, friction)(DT * jnp.tile(heading, (STEPS, 1)))
    return v, push(1.0), of_distance, solved


@pytest.mark.parametrize("friction", [0.0, 0.1, 0.4, 0.9])
@pytest.mark.parametrize("angle", [0.0, 0.7])
def test_motion_and_its_derivative(friction, angle):
    heading = np.r_[np.cos(angle), np.sin(angle), np.zeros(4)]
    v, slope, of_distance, solved = motion(friction, heading)
    lost = GRAVITY * DT * np.arange(1, STEPS + 1)
    speed = np.maximum(SPEED - friction * lost, 0)
    by_friction = np.where(speed > 0, -lost, 0)
    assert solved.all()
    close(v, np.outer(speed, heading), 1e-8)
    close(slope, np.outer(by_friction, heading), 1e-6)
    close(of_distance, DT * by_friction.sum(), 1e-6)
