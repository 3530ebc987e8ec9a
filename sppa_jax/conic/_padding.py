"""Small programs as larger ones of a few fixed shapes, which then share their compilations.

The new variables and equations hold only zeros. A cone grows by zero rows, and a new inequality or
cone is a constant on its axis. None of these changes a solution.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ._solution import ConicSolution

Data = tuple[Any, np.ndarray, Any, np.ndarray]  # P, c, A and b

_MOST_UNKNOWNS = 200


class Padded(NamedTuple):
    """The arguments of `solve`, and where the `n` variables and the `rows` of the original are."""

    program: Data
    cones: dict[str, Any]
    n: int
    rows: np.ndarray

    def start(self, original: np.ndarray | None) -> np.ndarray:
        """An `x0` of the original in this program. Zero stands in for one that does not fit."""
        _, c, _, b = self.program
        x0 = np.zeros(len(c) + len(b))
        if original is not None and len(original) == self.n + len(self.rows):
            x0[: self.n], x0[len(c) + self.rows] = np.split(original, [self.n])
        return x0

    def trim(self, solution: ConicSolution) -> ConicSolution:
        x, s, z = solution.x[: self.n], solution.s[self.rows], solution.z[self.rows]
        return dataclasses.replace(solution, x=x, s=s, z=z)


def pad(program: Data, allowed: bool, *, zero: int, nonneg: int, soc: tuple[int, ...]) -> Padded:
    """A program with SciPy matrices, padded and dense if that is `allowed` and it stays small."""
    P, c, A, b = program
    n = len(c)
    size = _bucket(max(n, zero, -(-nonneg // 2)), least=16)
    count, width = (_bucket(len(soc), least=4), _bucket(max(soc), least=8)) if soc else (0, 0)
    m = 3 * size + count * width
    if not allowed or size + m > _MOST_UNKNOWNS:
        return Padded(program, {"zero": zero, "nonneg": nonneg, "soc": soc}, n, np.arange(len(b)))

    heads = 3 * size + width * np.arange(count)
    starts, lengths = [0, size, *heads[: len(soc)]], [zero, nonneg, *soc]
    rows = np.concatenate([a + np.arange(k) for a, k in zip(starts, lengths, strict=True)])
    new_P, new_A, new_b = np.zeros((size, size)), np.zeros((m, size)), np.zeros(m)
    new_b[size : 3 * size] = new_b[heads] = 1
    new_A[rows, :n], new_b[rows] = A.toarray(), b
    if P is not None:
        new_P[:n, :n] = P.toarray()
    cones = {"zero": size, "nonneg": 2 * size, "soc": (width,) * count}
    return Padded((new_P, np.pad(c, (0, size - n)), new_A, new_b), cones, n, rows)


def _bucket(size: int, least: int) -> int:
    """The next power of two."""
    return max(least, 1 << (size - 1).bit_length())
