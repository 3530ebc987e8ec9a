"""The Newton system as a sparse matrix. Products stay in JAX; factorisations run on the host."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool

from ..._compat import host_call
from ..._lanes import Limit, per_platform
from ..._lanes.staging import Lanes
from ..._maps import matvec
from ..._util.arrays import Vector
from ..base import Jacobian, System
from . import host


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

        def task(request: host.Request, rhs: np.ndarray, careful: Any = None) -> np.ndarray:
            return host.run(request, rhs, lambda work, rhs: work.solve(rhs, commuting, careful))

        flags = [jnp.asarray(system.careful)] if self.adaptive else []
        return lambda rhs: self._on_host(task, system, rhs, *flags)

    def is_convex(self, system: System, duals: int) -> Bool[Array, ""]:
        def task(request: host.Request, one: np.ndarray) -> np.ndarray:
            return host.run(request, one, lambda work, one: one * work.is_convex(duals))

        return self._on_host(task, system, jnp.ones(1, system.unit.dtype))[0] > 0

    def least_squares(self, system: System, rhs: Vector, cutoff: Array, transpose: bool) -> Vector:
        def task(request: host.Request, rhs: np.ndarray, cutoff: Any, sizes: Any) -> np.ndarray:
            given = float(cutoff), transpose, sizes
            return host.run(request, rhs, lambda work, rhs: work.least_squares(rhs, *given))

        return self._on_host(task, system, rhs, cutoff, system.typical_sizes())

    def _on_host(
        self, task: Callable[..., np.ndarray], system: System, rhs: Vector, *others: Array
    ) -> Vector:
        """`task(request, rhs, *others)`, on NumPy arrays."""
        blocks = system.A.blocks
        packed = jnp.concatenate([system.unit, system.A.packed(), system.B.packed()])

        def call(indices: Any, values: Any, packed: Any, *rest: np.ndarray) -> np.ndarray:
            return task(host.Request(blocks, indices, values, packed), *rest)

        def choose(lanes: Lanes) -> Callable[[Any, Vector], Vector]:
            return lambda own, rhs: host_call(call, rhs, *own[:3], rhs, *own[3:], on_cpu=lanes.cpu)

        member = self.matrix.indices, self.matrix.data, packed, *others
        return per_platform(choose, rhs, member, rhs, Limit(1, 1))
