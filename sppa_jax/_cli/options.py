"""The solvers that --solver, --sigma and --smoothing choose."""

import pkgutil
from collections.abc import Sequence
from typing import Any, NamedTuple

import click

from .. import SNFB, SPPA, Homotopy, InteriorPoint, ReSNA, ShiftedSPPA, smoothing
from .._core.method import Solver
from .tables_printed import Row

SOLVERS = {
    "shifted": ShiftedSPPA,
    "sppa": SPPA,
    "resna": ReSNA,
    "snfb": SNFB,
    "interior": InteriorPoint,
    "homotopy": Homotopy,
}
SOLVER_NAMES = f"{', '.join(SOLVERS)}, or MODULE:NAME for an instance of your own"
_COMPARED = ("shifted", "sppa", "resna", "snfb")
_SMOOTHINGS = {"softplus": smoothing.softplus, "chks": smoothing.chks}

sigma_option = click.option(
    "--sigma", "sigmas", multiple=True, type=float, help="SPPA's power.  [default: 1]"
)
smoothing_option = click.option(
    "--smoothing",
    "smoothings",
    multiple=True,
    metavar="NAME",
    help="SPPA's smoothing: softplus, chks, or MODULE:NAME for your own.  [default: the paper's]",
)


class Entrant(NamedTuple):
    """A chosen solver. `settings` are those of SPPA that the command line gave."""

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
