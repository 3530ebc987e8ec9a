"""What `sppa-jax solve` prints: a table that grows as files are solved, or one JSON object."""

import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click
import numpy as np

from .. import Status
from ..io._errors import printable

_MOST_ENTRIES_SHOWN = 12


@dataclass(frozen=True)
class Result:
    """The solution of one file, which may hold a batch."""

    file: Path
    kind: str
    size: int
    solution: Any
    seconds: float

    @property
    def count(self) -> int:
        return np.size(self.solution.success)

    @property
    def solved(self) -> int:
        return int(np.sum(self.solution.success))

    @property
    def is_batch(self) -> bool:
        return np.ndim(self.solution.success) > 0

    @property
    def failures(self) -> Counter[Status]:
        codes = np.ravel(self.solution.status)
        return Counter(map(Status, codes[codes != Status.SOLVED].tolist()))

    @property
    def vectors(self) -> dict[str, np.ndarray]:
        """x and its complement y, which for a cone program is the dual variable z."""
        y = self.solution.z if self.kind == "conic" else self.solution.y
        return {"x": self.solution.x, "y": y}

    def summary(self) -> dict[str, Any]:
        """For a batch: the commonest failure, the most steps and the largest residual."""
        failures = self.failures
        summary = {
            "file": str(self.file),
            "kind": self.kind,
            "n": self.size,
            "count": self.count,
            "solved": self.solved,
            "status": (failures.most_common(1)[0][0] if failures else Status.SOLVED).name,
            "steps": int(np.max(self.solution.steps, initial=0)),
            "residual": float(np.max(self.solution.residual, initial=0)),
            "seconds": self.seconds,
        }
        if self.kind == "conic":
            summary["objective"] = float(self.solution.objective)
        return summary


class Table:
    """Rows are printed at once, so that a long run shows its progress."""

    def __init__(self, files: Sequence[Path]) -> None:
        self.width = max(len(printable(name)) for name in ("file", *files))
        self.results: list[Result] = []

    def add(self, result: Result) -> None:
        if not self.results:
            self._print("file", "kind", "n", "solved", "status", "steps", "residual", "seconds")
        self.results.append(result)
        row = result.summary()
        self._print(
            row["file"],
            row["kind"],
            row["n"],
            f"{row['solved']}/{row['count']}",
            row["status"],
            row["steps"],
            f"{row['residual']:.1e}",
            f"{row['seconds']:.2f}",
            f"objective {row['objective']:.10g}" if "objective" in row else "",
        )

    def refuse(self, file: Path, message: str) -> None:
        """A bad file has its line on standard error, and no row."""

    def finish(self) -> None:
        for status in sorted({status for result in self.results for status in result.failures}):
            click.echo(f"{status.name}: {status.message}")
        match self.results:
            case [only] if only.solved and not only.is_batch and only.size <= _MOST_ENTRIES_SHOWN:
                click.echo(f"x = [{', '.join(f'{entry:.8g}' for entry in only.solution.x)}]")

    def _print(self, file: str, *cells: object) -> None:
        layout = "{:<14} {:>7} {:>13}  {:<10} {:>5} {:>9} {:>8}" + "  {}" * (len(cells) - 7)
        click.echo(f"{printable(file):<{self.width}}  {layout.format(*cells)}".rstrip())


class Json:
    def __init__(self) -> None:
        self.rows: list[dict[str, Any]] = []

    def add(self, result: Result) -> None:
        vectors = {} if result.is_batch else result.vectors
        self.rows.append(result.summary() | {name: v.tolist() for name, v in vectors.items()})

    def refuse(self, file: Path, message: str) -> None:
        self.rows.append({"file": str(file), "error": message})

    def finish(self) -> None:
        totals = {key: sum(row.get(key, 0) for row in self.rows) for key in ("count", "solved")}
        click.echo(json.dumps(_strict(totals | {"results": self.rows}), allow_nan=False))


def _strict(value: Any) -> Any:
    """Replace NaN and the infinities, which JSON lacks, by null."""
    match value:
        case dict():
            return {key: _strict(item) for key, item in value.items()}
        case list():
            return [_strict(item) for item in value]
        case float() if not np.isfinite(value):
            return None
    return value
