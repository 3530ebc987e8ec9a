"""The paper's Tables 1 to 5: which problems they hold, and the Newton counts that they print."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..problems import paper
from ..problems._problem import Problem

# One count for each start. None is the paper's dash for a failure.
Counts = tuple[float | None, ...]

_NEAR_STARTS = ("0", "1", "e", "-1")
_NONZERO_STARTS = ("1", "e", "-1", "10")  # 0 solves every tensor problem

# The counts of SPPA, ReSNA and SNFB.
_LINEAR = {
    "SOCLCP1": [(9, 11, 10, 11), (7, 8, 6, 6), (None, 9, None, None)],
    "SOCLCP2": [(17, 14, 15, 12), (6, 4, 7, 7), (7, None, None, None)],
    "SOCLCP3": [(32, 32, 30, 34), (6, 6, 5, 6), (9, 8, None, 9)],
    "SOCLCP4": [(33, 32, 31, 36), (8, 8, 7, 6), (8, 8, 6, 8)],
}
_RANDOM_BY_RANK = {
    200: [(18.1, 25.8, 26, 24.3), (9.3, 11.5, 6.8, 10.8), (8.56, 14.44, 8.38, 13.8889)],
    500: [(22.9, 22.9, 23.4, 23.4), (10.1, 10.9, 7.7, 10.7), (8.5, 15.2, 8.1, 13.9)],
    1000: [(25.4, 26.2, 22.4, 24.3), (10.9, 11.5, 11, 11.7), (8.6, 12.2, 8, 11.6)],
    1500: [(24, 25.2, 24.3, 26.2), (14, 12.3, 20.5, 12.4), (10.1, 16.8, 9.3, 16.3)],
    2000: [(20.9, 20.9, 19.9, 20.9), (11.5, 11.7, 16.9, 11.6), (9.6, 17.3, 9.2, 15.67)],
}
_NONLINEAR = {
    "SOCNCP1": [(41, 19, None, 34), (8, 7, 8, 7), (8, 8, 8, 7)],
    "SOCNCP2": [(46, 46, 48, 45), (8, 27, None, 12), (15, 10, 10, 13)],
    "SOCNCP3": [(46, 62, None, 465), (None, None, None, None), (8, 9, 9, 13)],
    "SOCNCP4": [(23, 24, 25, 23), (9, 9, 8, 10), (None, 12, 12, None)],
    "SOCNCP5": [(15, 15, 14, 15), (5, 6, 5, 6), (9, 10, None, None)],
}
_TENSOR = {
    "SOCTCP1": [(29, 29, 28, 48), (None, None, 5, None), (None, None, None, 12)],
    "SOCTCP2": [(18, 18, 13, 24), (16, 16, None, 4), (13, 13, None, 19)],
}
_TENSOR_BY_SIZE = {
    5: [(14, 11, 29, 36), (14, 6, 11, 6), (14, 8, 12, 20)],
    10: [(27, 15, 34, 18), (15, 6, 5, 13), (14, 9, 14, 19)],
    20: [(20, 33, 16, 43), (5, 6, 13, 21), (16, 9, 16, 22)],
    50: [(18, 28, 24, 32), (15, 6, 16, 26), (21, 9, 20, 24)],
    100: [(36, 23, 15, 39), (22, 9, 10, None), (27, 8, 29, 26)],
}


class Row(NamedTuple):
    """A problem, or several random draws of one. Each is built only when its turn comes."""

    problem: str
    label: str
    draws: list[Callable[[], Problem]]
    printed: dict[str, Counts]


class Table(NamedTuple):
    number: int
    title: str
    starts: tuple[str, ...]
    rows: list[Row]


def table(number: int, full: bool, draws: int) -> Table:
    """Table `number`. Unless `full`, Table 2 is a tenth of its size and Table 5 ends at n = 20."""
    if number == 2:
        return _random_table(1 if full else 10, draws)
    if number == 5:
        rows = [
            _row("SOCTCP3", f"SOCTCP3 n={n}", [partial(paper, "SOCTCP3", n=n)], counts)
            for n, counts in _TENSOR_BY_SIZE.items()
            if full or n <= 20
        ]
        return Table(5, "SOCTCP3 by size", _NONZERO_STARTS, rows)
    title, starts, printed = {
        1: ("linear problems", _NEAR_STARTS, _LINEAR),
        3: ("nonlinear problems", _NEAR_STARTS, _NONLINEAR),
        4: ("small tensor problems", _NONZERO_STARTS, _TENSOR),
    }[number]
    rows = [_row(name, name, [partial(paper, name)], counts) for name, counts in printed.items()]
    return Table(number, title, starts, rows)


def _random_table(shrink: int, draws: int) -> Table:
    n = 2000 // shrink
    rows = []
    for rank, counts in _RANDOM_BY_RANK.items():
        draw = partial(paper, "SOCLCP5", n=n, rank=rank // shrink)
        seeded = [partial(draw, seed=rank + i) for i in range(draws)]
        rows.append(_row("SOCLCP5", f"rank {rank // shrink}", seeded, counts))
    title = f"SOCLCP5 with n = {n}, means over {draws} (the paper: n = 2000, means over 10)"
    return Table(2, title, _NEAR_STARTS, rows)


def _row(problem: str, label: str, draws: list[Callable[[], Problem]], counts: list[Counts]) -> Row:
    return Row(problem, label, draws, dict(zip(("SPPA", "ReSNA", "SNFB"), counts, strict=True)))
