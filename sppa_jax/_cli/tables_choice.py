"""Which problems and solvers `sppa-jax tables` runs."""

import pkgutil
from collections.abc import Sequence
from typing import Any, NamedTuple

import click

from .. import SPPA, smoothing
from .._core.method import Solver
from .options import SOLVERS
from .tables_printed import Row, Table, table

_COMPARED = ("shifted", "sppa", "resna", "snfb")
_SMOOTHINGS = {"softplus": smoothing.softplus, "chks": smoothing.chks}


class Entrant(NamedTuple):
    """A solver in the comparison. `settings` are those of SPPA that the command line gave."""

    name: str
    solver: Solver
    settings: tuple[tuple[str, Any], ...] = ()

    @property
    def label(self) -> str:
        return " ".join([self.name, *(f"{key}={value}" for key, value in self.settings)])

    def on(self, row: Row) -> Solver:
        """Unless a smoothing is given, SPPA takes the paper's choice for the row."""
        by_paper = self.name == "SPPA" and "smoothing" not in dict(self.settings)
        if by_paper and isinstance(self.solver, SPPA) and row.problem == "SOCTCP3":
            return SPPA(sigma=self.solver.sigma, smoothing=smoothing.chks)
        return self.solver


def entrants(
    names: Sequence[str] = (), sigmas: Sequence[float] = (), smoothings: Sequence[str] = ()
) -> list[Entrant]:
    """The named solvers, with one SPPA for each pair of a σ and a smoothing."""
    names = list(dict.fromkeys(names or _COMPARED))
    if (sigmas or smoothings) and "sppa" not in names:
        raise click.UsageError("--sigma and --smoothing are SPPA's. Add --solver sppa.")
    chosen = []
    for name in names:
        if name == "sppa":
            chosen += [
                _sppa(sigma, phi)
                for phi in dict.fromkeys(smoothings or [None])
                for sigma in dict.fromkeys(sigmas or [None])
            ]
        elif name in SOLVERS:
            chosen.append(Entrant(SOLVERS[name].__name__, SOLVERS[name]()))
        elif isinstance(solver := _imported("--solver", name, SOLVERS), Solver):
            chosen.append(Entrant(name, solver))
        else:
            raise click.UsageError(f"--solver {name!r} must be an instance, such as SPPA(c2=0.5).")
    return chosen


def tables(number: int | None, problems: Sequence[str], full: bool, draws: int) -> list[Table]:
    """Table `number` or all five, cut down to `problems` if any are named."""
    chosen = []
    for each in (table(n, full, draws) for n in ([number] if number else range(1, 6))):
        if rows := [row for row in each.rows if not problems or row.problem in problems]:
            chosen.append(each._replace(rows=rows))
    if missing := set(problems) - {row.problem for each in chosen for row in each.rows}:
        raise click.UsageError(f"Table {number} does not hold {', '.join(sorted(missing))}.")
    return chosen


def _sppa(sigma: float | None, name: str | None) -> Entrant:
    settings = {"sigma": sigma, "smoothing": name}
    settings = {key: value for key, value in settings.items() if value is not None}
    options = dict(settings)
    if name is not None:
        options["smoothing"] = _SMOOTHINGS.get(name) or _imported("--smoothing", name, _SMOOTHINGS)
    try:
        return Entrant("SPPA", SPPA(**options), tuple(settings.items()))
    except (TypeError, ValueError) as error:
        raise click.UsageError(f"SPPA: {error}") from None


def _imported(flag: str, name: str, known: dict[str, Any]) -> Any:
    if ":" not in name:
        raise click.UsageError(f"{flag} {name!r} is not one of {', '.join(known)} or MODULE:NAME.")
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError, ValueError) as error:
        raise click.UsageError(f"{flag} {name!r}: {error}. Is it on PYTHONPATH?") from None
