"""Optimisation problems and games, stated by their first-order conditions for `descend`.

A constraint g(x) ∈ S gets a slack s ∈ S and a free multiplier λ. The rows of x, s and λ are then

    ∇f(x) − Σ g′(x)ᵀλ,    λ,    g(x) − s.
"""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._core.judge.curvature import Roles
from .._results.solution import Result, Solution, describe, exportable, report
from .._sets import Box, Set
from .._sets.layout import conform, is_numbers, is_set
from .._util.checks import check_args, check_flag, check_options
from .descent import BUDGET_FACTOR, Model, descend
from .solve import FUNCTION_OPTIONS, OPTIONS, Request, answer, prepare, search
from .stages import Task

Constraint = tuple[Callable[..., Any], PyTree[Set]]

_OPTIONS = "args", "within", "subject_to", *OPTIONS, *FUNCTION_OPTIONS
_LEGEND = (
    "Below, x['variables'] is your x, and its rows of F are the gradient of the Lagrangian. "
    "x['slacks'][i] stands for the value of constraint i, and the rows F['multipliers'][i] say by "
    "how much it is broken: if those fail, the constraints may conflict. Wrong signs show a "
    "problem that is not convex here."
)


def _of_conditions(name: str) -> Any:
    return property(lambda self: getattr(self.conditions, name))


@exportable
class Stationary(Result):
    """The result of `minimize` or `nash`: a local minimum, or one for each player.

    It also has the fields `status`, `success`, `residual`, `steps`, `degenerate`, `history`,
    `x_error` and `unique` of a `Solution`.

    Attributes:
        x: The point, in the structure of `x0`.
        objective: f(x), or for a game a dict of each player's cost.
        multipliers: One λ for each constraint, in the shape of g(x), with ∇f = Σ g′ᵀλ where x is
            not on the boundary of `within`. It is ≥ 0 at a lower bound and ≤ 0 at an upper one.
        aux: With `has_aux=True`, what f returns beside its value.
        conditions: The `Solution` of the first-order conditions.
    """

    x: PyTree[Array]
    objective: PyTree[Array]
    multipliers: tuple[PyTree[Array], ...]
    aux: Any
    conditions: Solution

    status = _of_conditions("status")
    success = _of_conditions("success")
    residual = _of_conditions("residual")
    steps = _of_conditions("steps")
    degenerate = _of_conditions("degenerate")
    history = _of_conditions("history")
    x_error = _of_conditions("x_error")
    unique = _of_conditions("unique")

    def _findings(self) -> Iterator[str]:
        if found := list(self.conditions._findings()):
            yield _LEGEND
        yield from found

    def __repr__(self) -> str:
        return describe(self, "residual", ".1e") or super().__repr__()


def minimize(
    f: Callable[..., Any],
    x0: PyTree,
    *,
    args: tuple[Any, ...] = (),
    within: PyTree[Set] | None = None,
    subject_to: Sequence[Constraint] = (),
    throw: bool = False,
    **options: Any,
) -> Stationary:
    """Find a local minimum of `f(x, *args)`, no higher than a feasible start.

    Success needs the first- and second-order necessary conditions. `x`, `objective` and
    `multipliers` are differentiable in `args`, in what the functions close over, and in bounds.

    Args:
        f: The objective, which returns a scalar.
        x0: The start: an array or a pytree of them.
        args: Further arguments of f and of each constraint.
        within: The set that x lies in, or a pytree of sets in which None leaves a part free.
        subject_to: Pairs (g, S), each meaning that `g(x, *args)` lies in the set S. `Box(b, b)`
            states an equation.
        throw: Whether a failure raises, under `jit` too.
        **options: Those of `solve`. By default `max_steps` is five times the solver's.
    """
    check_options("minimize", options, _OPTIONS)
    request = _state(f, x0, args, within, subject_to, options)
    result = _minimum(request, game=False)
    return report(result, result.status, check_flag("throw", throw), _advice(request))


def nash(
    costs: Mapping[Any, Callable[..., Any]],
    x0: Mapping[Any, PyTree],
    *,
    args: tuple[Any, ...] = (),
    within: Mapping[Any, PyTree[Set]] | Set | None = None,
    subject_to: Sequence[Constraint] = (),
    throw: bool = False,
    **options: Any,
) -> Stationary:
    """Find a point where each player's cost has a local minimum in that player's own variables.

    It is a Nash equilibrium if each cost is convex in those variables. `costs`, `x0` and `within`
    are dicts by player, and a player without a set is free. Each cost is `cost(x, *args)` of the
    whole dict. All players share the constraints of `subject_to` and their multipliers, which
    gives the variational equilibrium. The rest is as in `minimize`.
    """
    check_options("nash", options, _OPTIONS)
    own: Any = within
    if (within is None or is_set(within)) and isinstance(costs, Mapping):
        own = dict.fromkeys(costs, within)
    for name, given in {"costs": costs, "x0": x0, "within": own}.items():
        if not isinstance(given, Mapping):
            raise TypeError(f"`{name}` must be a dict by player, but got {type(given).__name__}.")
    if not costs or set(x0) != set(costs) or not set(own) <= set(costs):
        raise ValueError(
            f"`costs` has the players {list(costs)}, but `x0` has {list(x0)} and `within` "
            f"{list(own)}. Each player needs a cost and a start."
        )
    sets = {player: own.get(player) for player in costs}
    request = _state(_Players(dict(costs)), dict(x0), args, sets, subject_to, options)
    result = _minimum(request, game=True)
    return report(result, result.status, check_flag("throw", throw), _advice(request))


class _Players(eqx.Module):
    costs: dict[Any, Callable[..., Any]]


class _Conditions(eqx.Module):
    """F of the first-order conditions. Its `aux` is the objective and the user's own."""

    objective: Callable[..., Any] | _Players
    constraints: list[Callable[..., Any]]
    has_aux: bool = eqx.field(static=True)

    def __call__(self, z: dict[str, Any], *args: Any) -> tuple[dict[str, Any], Any]:
        x, multipliers = z["variables"], z["multipliers"]
        if isinstance(self.objective, _Players):
            costs, parts = self.objective.costs, {}
            for name, cost in costs.items():
                own = lambda part, *args: cost({**x, name: part}, *args)  # noqa: B023, E731
                parts[name] = self._slope(f"costs[{name!r}]", cost, own, x[name], args)
            slope, *outputs = ({name: parts[name][i] for name in costs} for i in range(3))
        else:
            slope, *outputs = self._slope("f", self.objective, self.objective, x, args)
        values, pull = jax.vjp(lambda x: self.values(x, args), x)
        (forces,) = pull(jax.tree.map(lambda m, g: m.astype(g.dtype), multipliers, values))
        rows = {
            "variables": jax.tree.map(jnp.subtract, slope, forces),
            "slacks": multipliers,
            "multipliers": jax.tree.map(jnp.subtract, values, z["slacks"]),
        }
        return rows, (outputs[0], outputs[1] if self.has_aux else None)

    def values(self, x: PyTree[Array], args: tuple[Any, ...]) -> tuple[PyTree[Array], ...]:
        values = (g(x, *args) for g in self.constraints)
        return tuple(jax.tree.map(jnp.asarray, value, is_leaf=is_numbers) for value in values)

    def _slope(self, name: str, given: Any, f: Any, x: PyTree[Array], args: Any) -> tuple[Any, ...]:
        """The gradient, the value and the aux."""
        if not callable(given):
            raise TypeError(f"`{name}` must be a function, but got {type(given).__name__}.")

        def scalar(x: PyTree[Array]) -> tuple[Array, Any]:
            result: Any = f(x, *args)
            if self.has_aux != (type(result) in (tuple, list) and len(result) == 2):
                raise TypeError(
                    f"`{name}` must return a scalar, or with has_aux=True a pair (value, aux)."
                )
            value, aux = result if self.has_aux else (result, None)
            if not eqx.is_array_like(value) or jnp.size(value) != 1:
                got = f"shape {value.shape}" if hasattr(value, "shape") else type(value).__name__
                raise ValueError(f"`{name}` must return a scalar, but returned {got}. Sum it.")
            return 1.0 * jnp.reshape(value, ()), aux

        (value, aux), slope = jax.value_and_grad(scalar, has_aux=True)(x)
        # The gradient of log x is finite below 0, and would lead the steps there.
        return jax.tree.map(lambda g: jnp.where(jnp.isnan(value), jnp.nan, g), slope), value, aux


def _state(
    objective: Any, x0: Any, args: Any, within: Any, subject_to: Any, options: dict[str, Any]
) -> Request:
    if x0 is None:
        raise TypeError("`x0` gives the shape of x, so it cannot be None. Pass zeros.")
    pairs = subject_to if isinstance(subject_to, tuple | list) else [subject_to]
    if not all(isinstance(p, tuple | list) and len(p) == 2 and callable(p[0]) for p in pairs):
        raise TypeError(
            "`subject_to` must list pairs of a function and a set, as in [(g, Box(0, jnp.inf))]."
        )
    F = _Conditions(
        objective, [g for g, _ in pairs], check_flag("has_aux", options.pop("has_aux", False))
    )
    check_args(args)
    within, start = conform("x0", x0, "within", _or_free(within, x0))
    start = jax.tree.map(lambda a: a if eqx.is_inexact_array(a) else 1.0 * a, start)
    values = F.values(start, args)
    slacks = tuple(
        conform(f"subject_to[{i}][0](x)", value, f"subject_to[{i}][1]", pair[1])[0]
        for i, (pair, value) in enumerate(zip(pairs, values, strict=True))
    )
    sets = {"variables": within, "slacks": slacks, "multipliers": jax.tree.map(_unbounded, values)}
    z0 = {
        "variables": start,
        "slacks": jax.tree.map(jnp.nan_to_num, values),
        "multipliers": jax.tree.map(jnp.zeros_like, values),
    }
    return prepare(F, sets, z0, args, has_aux=True, **options)


def _unbounded(_: Any) -> Box:
    return Box(-jnp.inf, jnp.inf)


def _or_free(within: Any, x0: Any) -> Any:
    """`within`, with a Box without bounds for each leaf of x0 that has no set."""

    def fill(own: Any, start: Any) -> Any:
        return jax.tree.map(_unbounded, start, is_leaf=is_numbers) if own is None else own

    try:
        return jax.tree.map(fill, within, x0, is_leaf=lambda own: own is None or is_set(own))
    except ValueError as error:
        raise ValueError(
            f"`within` must be a set, or have the structure of `x0`. {error}"
        ) from None


def _advice(request: Request) -> Callable[[], str]:
    return lambda: f"If x is huge, the objective may have no minimum. {request.advice()}"


def _minimum(request: Request, game: bool) -> Stationary:
    places = request.layout.spans()
    players = places["variables"].values() if game else [places["variables"]]
    player = np.full(request.x0.size, -1, np.int32)
    for number, own in enumerate(players):
        for leaf in jax.tree.leaves(own):
            player[leaf] = number
    multipliers = sum(map(np.size, jax.tree.leaves(places["multipliers"])))
    assert request.aux is not None
    eps = 0 if request.coarse is None else request.coarse.eps
    model = Model(Roles(player, len(players), multipliers), request.aux, game, eps)

    def run(task: Task) -> Solution:
        steps = task.max_steps * (BUDGET_FACTOR if request.given_steps is None else 1)
        return descend(model, dataclasses.replace(task, max_steps=steps))

    solution = answer(request, search(request, run))
    objective, aux = solution.aux
    return Stationary(solution.x["variables"], objective, solution.x["multipliers"], aux, solution)
