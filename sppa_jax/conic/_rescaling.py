"""Solving a program again, in the units that a failed attempt suggests.

The data alone do not tell how large x and z are. An iterate does, and gives a boost for each cone
and a start for the equilibration. All attempts share one copy of the solver.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._compat import Traced, isolated, saved
from .._core.judge.evidence import units
from .._core.tolerances import tolerances
from .._front.solve import Request, search
from .._front.stages import Task, reading, sparing
from .._lanes import Limit, capacity
from .._lanes.chunks import in_chunks, redo
from .._lanes.pieces import Pieces
from .._lanes.staging import Lanes, stage
from .._linear import Jacobian, for_products
from .._maps import Map
from .._results.solution import Solution, Status
from .._sets import Blocks, Cone
from .._util.arrays import PerBlock, Vector, dot, frozen, select
from ._boost import Pairs, PerCone, boost, boosted, first_rows, power_of_two, sum_over_w, tilt
from ._inputs import Program
from ._saddle import balanced, conditions, with_scales
from ._scaling import balance

_RESCALINGS = 4  # each may gain about half of the dtype's digits
_WORTHWHILE = 2  # the binary digits by which some scale must change, or the attempt would repeat
_LOPSIDED = 6  # from this tilt on, a certificate may show no more than that the solution is huge
# An x so many times the units that it was sought in is running off, towards an infimum that is not
# attained. A solution stays where it is when it is sought again in its own units.
_RUNNING_OFF = 2.0**8
# A success whose tilt is this share of the dtype's binary digits is solved again. From about 1/4
# on, the derivative rule takes its system for a singular one.
_BLURRED = 1 / 6


class Rescaled(NamedTuple):
    """The solution of the program with these boosts, and the scales of its conditions."""

    solution: Solution
    beta: PerCone
    scales: PerBlock


class _Job(eqx.Module):
    program: Program
    pairs: Pairs | None
    position: Array | None
    request: Request  # whose F holds no data
    cone: Cone

    def stated(self, F: Map, x0: Vector) -> Request:
        problem = dataclasses.replace(self.request.problem, F=F)
        return dataclasses.replace(self.request, problem=problem, x0=x0)

    def first_task(self) -> Task:
        linear = self.request.solver.linear
        F = balanced(conditions(self.program, self.cone, self.position, linear), self.cone, linear)
        return self.stated(F, self.request.x0).task(self.request.solver)

    @property
    def cones(self) -> int:
        """How many can be boosted: none, if A is sparse and its pattern is traced."""
        unpaired = self.pairs is None and not eqx.is_array(self.program.A)
        return 0 if unpaired else first_rows(self.cone, 0).shape[1]

    def unboosted(self, solution: Solution, scales: PerBlock) -> Rescaled:
        return Rescaled(solution, jnp.ones(self.cones, scales.dtype), scales)

    def blank(self) -> Rescaled:
        task = self.request.task(self.request.solver)
        return self.unboosted(task.blank(), jnp.ones(self.cone._blocks().count, task.x0.dtype))


class _State(NamedTuple):
    kept: Rescaled  # the attempt that has succeeded, or else the first
    attempts: Int[Array, ""]
    going: Bool[Array, ""]
    beta: PerCone  # for the next attempt
    guess: Vector  # of x and z, under that boost
    tilted: Bool[Array, ""]  # whether that boost is worth an attempt by itself
    start: PerBlock  # of the last equilibration


@isolated
def solve_rescaled(
    program: Program, cone: Cone, pairs: Pairs | None, position: Array | None, request: Request
) -> Rescaled:
    """The first attempt that succeeds, or else the first of all. It has no derivative."""
    task = request.task(request.solver)
    types, limit = task.outline()
    # Each attempt states its own conditions.
    bare = dataclasses.replace(request.problem, F=jax.tree.map(lambda _: None, task.problem.F))
    request = dataclasses.replace(request, problem=bare)
    job = frozen(_Job(program, pairs, position, request, cone))
    now = functools.partial(_outside_jit, types, limit)
    later = functools.partial(_under_jit, types, limit)
    return saved(stage(later, jax.eval_shape(job.blank), job, now=now))


def _under_jit(task: Task, limit: Limit, lanes: Lanes) -> Rescaled:
    kernel, (assess, only_read) = task.kernel(lanes), reading(lanes.read.solution)

    def in_attempts(job: _Job, _: Any) -> Rescaled:
        return _in_attempts(job, only_read)

    if kernel is None or lanes.size == 1:
        return in_chunks(lanes, in_attempts)

    # Before any boost the members may share A and its equilibration, and most need nothing more.
    def by_kernel(job: _Job, _: Any) -> Rescaled:
        own = job.first_task()
        return job.unboosted(only_read(kernel(own.problem, own.x0, assess)), _scales(own))

    found = lanes.run(by_kernel)
    return redo(lanes, in_attempts, ~found.solution.success, found, capacity.handed_lanes(limit))


def _outside_jit(task: Task, limit: Limit, pieces: Pieces) -> Rescaled:
    """The driver is compiled only if the kernel leaves a member."""
    threads, work = limit.cpu > 1 and task.problem.verbose is None, capacity.work_of(task.x0.size)
    most = capacity.piece_lanes(limit) if pieces.cpu else pieces.size
    if task.kernel(pieces) is None:
        return pieces.run(_in_attempts, None, None, most, threads, work)
    found = pieces.run(sparing(_by_kernel, pieces.read.solution), None, None, None, threads, work)
    needed = ~np.asarray(found.solution.success)
    if not needed.any():
        return found
    most = most if needed.sum() > most else capacity.handed_lanes(limit)
    return pieces.run(_in_attempts, needed, found, most, threads, work)


def _by_kernel(job: _Job) -> Rescaled:
    task = job.first_task()
    problem = dataclasses.replace(task.problem, recover=False)
    request = dataclasses.replace(job.request, problem=problem, fallback=None)
    return job.unboosted(search(request), _scales(task))


def _scales(task: Task) -> PerBlock:
    scales = task.problem.F._structure.scales
    assert scales is not None
    return scales()


def _in_attempts(job: _Job, only_read: Callable[[Solution], Solution] = lambda s: s) -> Rescaled:
    def turn(state: _State) -> _State:
        # JAX would not drop unread results inside the loop.
        return Traced(lambda: _attempt(job, state, only_read))()

    blank, yes = job.blank(), jnp.array(True)
    state = _State(blank, jnp.int32(0), yes, blank.beta, job.request.x0, yes, blank.scales)
    return lax.while_loop(lambda state: state.going, turn, state).kept


def _attempt(job: _Job, state: _State, only_read: Callable[[Solution], Solution]) -> _State:
    cone, linear, first = job.cone, job.request.solver.linear, state.attempts == 0
    program = boosted(job.program, cone, job.pairs, state.beta)
    F = conditions(program, cone, job.position, linear)
    blocks, n, jacobian = cone._blocks(), len(program.c), for_products(F, F.q, linear)

    # These scales make each block of the guess as large as the terms of its rows.
    terms, sizes = _terms_and_sizes(blocks, jacobian, F.q, state.guess)
    start = jnp.sqrt(terms) / jnp.sqrt(blocks.sum(sizes))
    start = jnp.where(~first & (start > 0) & (start < jnp.inf), start, 1)
    useful = state.tilted | (jnp.max(jnp.abs(jnp.log2(start / state.start))) >= _WORTHWHILE)
    scales = balance(jacobian, F.q, job.request.problem.geometry, n, start)
    # From NaN a solve ends at once. A member that is done runs on beside the others.
    x0 = jnp.where(first, job.request.x0, jnp.where(state.going & useful, 0, jnp.nan))
    found = search(job.stated(with_scales(F, scales), x0))

    runs_off = jnp.any((jnp.abs(found.x) > _RUNNING_OFF * sizes)[:n] & (sizes[:n] > 0))
    # Nor may the objective fall on the way back to the guess, as it does along an unbounded ray.
    falls = dot(jnp.abs(found.y[:n]), sizes[:n]) / tolerances(sizes).constraint
    runs_off |= falls > dot(jnp.abs(found.x), jnp.abs(F.q))
    complementary = _is_complementary(job, jacobian, F.q, found)
    solved = found.success & (first | (~runs_off & complementary))
    kept = select(first | solved, Rescaled(found, state.beta, scales), state.kept)
    total = dataclasses.replace(kept.solution, steps=state.kept.solution.steps + found.steps)

    # If no iterate was better than the origin, the scales of the data stand in for one.
    scale = blocks.spread(scales)
    geometry = job.request.problem.geometry
    typical = (
        jnp.max(jnp.abs(F.q / scale)) / scale * jnp.where(geometry.free, 1, geometry.identity())
    )
    guess = jnp.where(jnp.any(found.x != 0) | found.success, found.x, typical)
    change = _tilts(job, jacobian, F.q, found, guess)
    factor, most = power_of_two(change), jnp.max(jnp.abs(change), initial=0)
    proven = found.status == Status.INFEASIBLE
    hopeful = jnp.where(proven, most >= _LOPSIDED, found.status != Status.NONFINITE)
    going = jnp.where(total.success, solved & ((most > 0) | ~complementary), hopeful)
    return _State(
        kept=kept._replace(solution=only_read(total)),
        attempts=state.attempts + 1,
        going=going & (state.attempts < _RESCALINGS),
        beta=state.beta * factor,
        guess=boost(guess, first_rows(cone, 0), 1 / factor),
        tilted=most >= _WORTHWHILE,
        start=start,
    )


@jax.jit
def _terms_and_sizes(
    blocks: Blocks, jacobian: Jacobian, q: Vector, x: Vector
) -> tuple[PerBlock, Vector]:
    """The terms of each block's rows at x, and the size at which each variable matters to them."""
    terms = blocks.sum(jacobian.magnitudes(x) + jnp.abs(q))
    return terms, units(jacobian.magnitudes, x, blocks.spread(terms))


def _is_complementary(job: _Job, jacobian: Jacobian, q: Vector, found: Solution) -> Bool[Array, ""]:
    """Whether each constraint's gap is small beside its own share of the Lagrangian.

    The judge measures that in the scales of the data. In other scales, a huge constant in the
    objective could hide it. A row without data has the least share of a linear row with some.
    """
    blocks = job.cone._blocks()
    terms, sizes = _terms_and_sizes(blocks, jacobian, q, found.x)
    shares, has_data = terms * blocks.sum(sizes), blocks.norm1(q) > 0
    linear = (np.arange(blocks.count) >= len(job.program.c)) & (np.array(blocks.sizes) == 1)
    least = jnp.min(jnp.where(has_data & linear, shares, jnp.inf))
    most = tolerances(q).constraint * jnp.where(has_data, shares, jnp.maximum(shares, least))
    return jnp.all(blocks.sum(found.x * found.y)[job.cone.free :] <= most[job.cone.free :])


def _tilts(job: _Job, jacobian: Jacobian, q: Vector, found: Solution, x: Vector) -> PerCone:
    """The tilts of the slack's terms at x, or of the certificate if there is one.

    After a success they are 0, except where they are large enough to spoil the derivative.
    """
    if not job.cones:
        return jnp.zeros(0, x.dtype)
    assert found.certificate is not None
    # A certificate is a ray with its slack −Ax, or a z, which tilts against the slack.
    proven, mirror = found.status == Status.INFEASIBLE, 2 * job.cone._blocks().is_head - 1
    offset = jnp.where(proven, mirror.astype(x.dtype) * found.certificate, q)
    # A norm's cone may have a small v = t − x₁ too, but a boost would only magnify its rounding.
    # Uneven factors undo such a cancellation.
    uneven = np.random.default_rng(0).uniform(0.7, 1.4, len(x)).astype(x.dtype)
    slack = jacobian.mv(jnp.where(proven, found.certificate, x) * uneven) + offset
    tilts, info = tilt(slack, job.cone), np.finfo(x.dtype)
    # On its edge a cone has noise for v and w, and then w adds nothing to the objective.
    objective = jnp.max(jnp.abs(job.cone._blocks().sum(x * q)))
    counts = sum_over_w(jnp.abs(x * slack), job.cone) > info.eps**0.5 * objective
    return jnp.where(
        ~found.success | (counts & (jnp.abs(tilts) >= _BLURRED * info.nmant)), tilts, 0
    )
