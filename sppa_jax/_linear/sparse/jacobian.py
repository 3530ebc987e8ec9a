"""The Newton system as a sparse matrix. Products stay in JAX; factorisations run on the host."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool

from ..._compat import host_call
from ..._lanes import Limit, per_platform
from ..._lanes.staging import Lanes
from ..._maps import matvec
from ..._util.arrays import Vector
from ..base import Jacobian, System
from . import host
from .host.assembly import Values

# Turning a block of this size that has a dense Jacobian takes 10⁷ terms, each with its own indices.
_WIDEST_FRAMED = 210


def suits_host(system: System) -> bool:
    return all(own.rows.size <= _WIDEST_FRAMED for own in system.A.framed)


class Sparse(Jacobian):
    """A Jacobian whose entries may be in any order, repeated, or padding that is out of range.

    If it is `adaptive`, a system is solved roughly, or strictly if it is `careful`.
    """

    matrix: BCOO
    adaptive: bool = eqx.field(static=True, default=False)

    def mv(self, v: Vector) -> Vector:
        return matvec(self.matrix, v)

    def rmv(self, v: Vector) -> Vector:
        return matvec(self.matrix.T, v)

    def diagonal(self) -> Vector:
        rows, columns = self.matrix.indices.T
        terms = jnp.where(rows == columns, self.matrix.data, 0)
        return jnp.abs(jax.ops.segment_sum(terms, rows, self.matrix.shape[0]))

    def largest_terms(self, v: Vector) -> Vector:
        rows, columns = self.matrix.indices.T
        terms = jnp.abs(self.matrix.data * v.at[columns].get(mode="fill", fill_value=0))
        return jnp.zeros_like(v).at[rows].max(terms, mode="drop")

    def magnitudes(self, v: Vector, transpose: bool = False) -> Vector:
        entries = BCOO((jnp.abs(self.matrix.data), self.matrix.indices), shape=self.matrix.shape)
        return matvec(entries.T if transpose else entries, jnp.abs(v))

    def factorise(self, system: System) -> Callable[[Vector], Vector]:
        commuting = system.commuting

        def task(request: host.Request, rhs: Values, careful: Any = None) -> Values:
            return host.run(request, rhs, lambda work, rhs: work.solve(rhs, commuting, careful))

        flags = [jnp.asarray(system.careful)] if self.adaptive else []
        return lambda rhs: self._on_host(task, system, rhs, *flags)

    def is_convex(self, system: System, duals: int) -> Bool[Array, ""]:
        def task(request: host.Request, one: Values) -> Values:
            return host.run(request, one, lambda work, one: one * work.is_convex(duals))

        return self._on_host(task, system, jnp.ones(1, system.unit.dtype))[0] > 0

    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        def task(request: host.Request, rhs: Values, cutoff: Values, sizes: Values) -> Values:
            given = float(cutoff), transpose, sizes
            return host.run(request, rhs, lambda work, rhs: work.least_squares(rhs, *given))

        return self._on_host(task, system, rhs, cutoff, system.typical_sizes())

    def _on_host(
        self, task: Callable[..., Values], system: System, rhs: Vector, *others: Array
    ) -> Vector:
        """`task(request, rhs, *others)`, on NumPy arrays."""
        A, B = system.A, system.B
        blocks, framed = A.blocks, tuple(own.rows for own in A.framed)
        if not suits_host(system):
            raise ValueError(
                f"The set has a dense block of {max(rows.size for rows in framed)} variables, but "
                f'linear="sparse" holds {_WIDEST_FRAMED}. Use linear="dense" or linear="krylov".'
            )
        packed = jnp.concatenate([system.unit, A.packed(), B.packed(), *B.frames()])

        def call(indices: Values, values: Values, packed: Values, *rest: Values) -> Values:
            return task(host.Request(blocks, indices, values, packed, framed), *rest)

        def choose(lanes: Lanes) -> Callable[[Any, Vector], Vector]:
            return lambda own, rhs: host_call(call, rhs, *own[:3], rhs, *own[3:], on_cpu=lanes.cpu)

        member = self.matrix.indices, self.matrix.data, packed, *others
        return per_platform(choose, rhs, member, rhs, Limit(1, 1))
