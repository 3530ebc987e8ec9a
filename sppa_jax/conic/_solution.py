"""What `conic.solve` returns."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._results.solution import Result, Status, describe, exportable


@exportable
class ConicSolution(Result):
    """The result of `conic.solve`. For a batch, every field has a leading axis.

    Attributes:
        x: The minimiser. If `UNBOUNDED`, a direction with Px = 0, −Ax in the cone and cᵀx = −1.
        s: The slack b − Ax. If `UNBOUNDED`, −Ax.
        z: The multipliers: z is in the dual cone, and Px + Aᵀz + c = 0. If `INFEASIBLE`, a z in
            the dual cone with Aᵀz = 0 and bᵀz = −1.
        objective: ½xᵀPx + cᵀx; +inf if `INFEASIBLE` and −inf if `UNBOUNDED`.
        status: A `Status` code.
        success: Whether `status` is `Status.SOLVED`.
        residual: That of the optimality conditions, as in `Solution`.
        steps: The number of Newton steps.
        history: With `history=True`, the residual after 0, 1, … steps, then NaN; otherwise None.
        degenerate: Whether s and z are not strictly complementary, so that x lies at a kink.
        x_error: An estimate of the largest relative error of an entry of x or z, as far as they
            are unique. It is infinite after a failure.
        unique: Whether both x and z are, as in `Solution`.

    Beside a certificate, the other vectors are zero. After any other failure they hold the best
    iterate.
    """

    x: Float[Array, "*batch n"]
    s: Float[Array, "*batch m"]
    z: Float[Array, "*batch m"]
    objective: Float[Array, "*batch"]
    status: Int[Array, "*batch"]
    success: Bool[Array, "*batch"]
    residual: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    history: Float[Array, "*batch steps"] | None
    degenerate: Bool[Array, "*batch"]
    x_error: Float[Array, "*batch"]
    unique: Bool[Array, "*batch"]

    def __repr__(self) -> str:
        return describe(self, "objective", ".9g") or super().__repr__()


def as_start(solution: ConicSolution) -> Array:
    """x and z joined, or zeros in place of a certificate, which is near no solution."""
    proven = (solution.status == Status.INFEASIBLE) | (solution.status == Status.UNBOUNDED)
    return jnp.where(proven[..., None], 0, jnp.concatenate([solution.x, solution.z], axis=-1))
