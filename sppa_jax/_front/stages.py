"""A solve in stages, each for the members that the last has left.

The first is a compiled kernel, if one takes the problem, and the second the driver. Outside `jit`
a stage is compiled only once a member needs it, so the driver's own first attempt stands in for a
missing kernel.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._compat import Traced, isolated
from .._core.driver import drive
from .._core.inspection import no_rows
from .._core.method import Solver
from .._core.problem import Problem
from .._lanes import Limit, capacity
from .._lanes.chunks import in_chunks, redo
from .._lanes.pieces import Pieces
from .._lanes.staging import Lanes, stage
from .._linear import batch_limit
from .._results.solution import Solution, Status
from .._solvers import ShiftedSPPA, compiled
from .._util.arrays import Vector, frozen

T = TypeVar("T")


class Task(eqx.Module):
    """One method's run. Where it is not `wanted`, its result means nothing."""

    solver: Solver
    problem: Problem
    x0: Vector
    max_steps: int = eqx.field(static=True)
    history: bool = eqx.field(static=True)
    wanted: Array | None = None

    def kernel(self, lanes: Lanes | Pieces) -> compiled.Kernel | None:
        """It may read only shapes, since a schedule runs after the trace has ended."""
        if self.history or self.problem.verbose is not None:
            return None
        if lanes.size == 1 and self.problem.recover and not self.problem.F.affine:
            return None  # for one problem, a second loop that holds F is not worth its compilation
        return compiled.kernel_for(
            lanes.kernels, self.solver, self.problem, self.x0, self.max_steps
        )

    def outline(self) -> tuple["Task", Limit]:
        """What a schedule may hold of it: its types, and how many lanes should work at once."""
        types = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype) if eqx.is_array(x) else x, self
        )
        return types, batch_limit(self.problem.F, self.x0, self.problem.linear)

    def blank(self) -> Solution:
        """The solution of a problem without variables, and the types of any other."""
        x, zero, yes = self.x0, jnp.zeros((), self.x0.dtype), jnp.array(True)
        history = jnp.full(self.max_steps + 1, jnp.nan, x.dtype).at[0].set(0)
        outcome = jnp.int32(Status.SOLVED), yes, zero, jnp.int32(0), ~yes
        records = history if self.history else None, x if self.problem.F.affine else None
        return Solution(x, x, *outcome, *records, zero, None, no_rows(), yes)


@isolated
def in_stages(task: Task) -> Solution:
    """The task's result, which has no derivative."""
    if task.x0.size == 0:
        return frozen(task).blank()
    (types, limit), like = task.outline(), jax.eval_shape(task.blank)
    now = functools.partial(_outside_jit, types, limit)
    return stage(functools.partial(_under_jit, types, limit), like, task, now=now)


def reading(read: Solution) -> tuple[bool, Callable[[Solution], Solution]]:
    """Whether the sensitivity is `read`, and a function that blanks the fields that are not."""

    def only_read(found: Solution) -> Solution:
        kept = jax.tree.map(lambda read, part: part if read else jnp.zeros_like(part), read, found)
        return dataclasses.replace(kept, success=found.success)

    return any(_sensitivity(read)), only_read


def sparing(run: Callable[[Any], T], read: Solution) -> Callable[[Any], T]:
    """`run`, which leaves out the sensitivity of its solution unless that is `read`."""
    return run if reading(read)[0] else _without_sensitivity(run)


@functools.cache
def _without_sensitivity(run: Callable[[Any], T]) -> Callable[[Any], T]:
    def blank(part: Any) -> Any:
        if not isinstance(part, Solution):
            return part
        return eqx.tree_at(_sensitivity, part, replace_fn=jnp.zeros_like)

    @functools.wraps(run)
    def spared(member: Any) -> T:
        return jax.tree.map(blank, run(member), is_leaf=lambda part: isinstance(part, Solution))

    return spared


def _sensitivity(solution: Solution) -> tuple[Array, ...]:
    return solution.degenerate, solution.x_error, solution.unique


def _under_jit(task: Task, limit: Limit, lanes: Lanes) -> Solution:
    kernel, (assess, only_read) = task.kernel(lanes), reading(lanes.read)

    def by_driver(member: Task, _: Any) -> Solution:
        return Traced(lambda: only_read(_by_driver(member, assess)))()

    def by_kernel(member: Task, _: Any) -> Solution:
        assert kernel is not None
        return only_read(kernel(member.problem, member.x0, assess))

    needed = None if task.wanted is None else lanes.run(lambda member, _: member.wanted)
    if kernel is not None:
        # A CPU's kernel needs no working memory, and a chunk would be a copy.
        found = lanes.run(by_kernel) if lanes.cpu else in_chunks(lanes, by_kernel)
        if not task.problem.recover:
            return found
        needed = ~found.success if needed is None else needed & ~found.success
    elif needed is None:
        return lanes.run(by_driver)
    else:
        found = lanes.blank()
    return redo(lanes, by_driver, needed, found, _handed(lanes, limit))


def _outside_jit(task: Task, limit: Limit, pieces: Pieces) -> Solution:
    problem, work = task.problem, capacity.work_of(task.x0.size)
    # A log must show each step once, in order. Large problems use the cores by themselves.
    threads = limit.cpu > 1 and problem.verbose is None
    most = capacity.piece_lanes(limit) if pieces.cpu else pieces.size
    wanted = found = None
    if task.wanted is not None:
        wanted = np.asarray(pieces.run(_is_wanted, None, None, None))
        found = pieces.run(Task.blank, None, None, None)
        if not wanted.any():
            return found
    if task.kernel(pieces) is not None:
        whole = pieces.cpu and problem.F.affine and wanted is None  # that program is a single call
        first = sparing(_by_kernel, pieces.read)
        found = pieces.run(first, wanted, found, None if whole else most, threads, work)
    elif type(task.solver) is ShiftedSPPA and problem.verbose is None:
        found = pieces.run(sparing(_first_attempt, pieces.read), wanted, found, most, threads, work)
    else:
        return pieces.run(_by_driver, wanted, found, most, threads, work)
    needed = ~np.asarray(found.success) & problem.recover
    if not needed.any():
        return found
    most = most if needed.sum() > most else _handed(pieces, limit)
    return pieces.run(_by_driver, needed, found, most, threads, work)


def _handed(lanes: Lanes | Pieces, limit: Limit) -> int:
    return capacity.handed_lanes(limit) if lanes.cpu else capacity.rare_lanes(False, lanes.size)


def _is_wanted(task: Task) -> Array | None:
    return task.wanted


def _by_kernel(task: Task) -> Solution:
    return in_stages(_without_recovery(task))


def _first_attempt(task: Task) -> Solution:
    return _by_driver(_without_recovery(task))


def _by_driver(task: Task, assess: bool = True) -> Solution:
    return drive(task.solver, task.problem, task.x0, task.max_steps, task.history, assess)


def _without_recovery(task: Task) -> Task:
    return dataclasses.replace(task, problem=dataclasses.replace(task.problem, recover=False))
