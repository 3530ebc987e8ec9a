"""Linear and quadratic programs, through the readers of HiGHS.

Those readers forgive too much. They take a word that is no number for 0, drop entries that are
unknown, repeated or tiny, and name no line. So they never see a user's text: `_mps` and `_lp`
check it, and write it again with plain names and numbers.
"""

import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import _variables
from ._errors import FileError, fail
from ._problems import ConeProgram
from ._text import quote, to_number

# No option keeps a coefficient below 1e-12, so all are written times this, which is exact.
_SCALE = 2.0**400
_SMALLEST, _LARGEST = 1e-100, 1e100
_OPTIONS = {
    "output_flag": False,
    "infinite_cost": math.inf,
    "infinite_bound": math.inf,
    "large_matrix_value": math.inf,
}


def number(word: str, line: int, *infinities: float) -> float:
    """The value of a word, which is finite or one of `infinities`."""
    value = to_number(word)
    if value is None or not (math.isfinite(value) or value in infinities):
        hint = "; write decimal points, and no separators of thousands" * ("," in word)
        fail(line, f"expected a finite number, found {quote(word)}{hint}")
    return value


def coefficient(value: float, line: int) -> str:
    """How to write what multiplies a variable."""
    if value and not _SMALLEST <= abs(value) <= _LARGEST:
        fail(line, f"the coefficient {value:g} is outside the range {_SMALLEST} to {_LARGEST}")
    return f"{value * _SCALE:+}"


def read(lines: list[str], suffix: str) -> ConeProgram:
    """The program in checked lines of the format "mps" or "lp"."""
    model = _model(lines, suffix)
    lp, Q = model.lp_, model.hessian_
    n, sign = lp.num_col_, int(lp.sense_)
    P = _matrix(Q, n, n) if Q.dim_ else sp.csc_array((n, n))
    program = _variables.program(
        {
            "P": sign * P,
            "q": sign * np.array(lp.col_cost_) / _SCALE,
            "r": np.array(sign * lp.offset_),
            "A": sp.vstack([_matrix(lp.a_matrix_, lp.num_row_, n), sp.eye_array(n)]),
            "l": np.append(lp.row_lower_, lp.col_lower_),
            "u": np.append(lp.row_upper_, lp.col_upper_),
        }
    )
    return replace(program, P=program.P if P.nnz else None, maximize=sign < 0)


def _model(lines: list[str], suffix: str) -> Any:
    try:
        import highspy
    except ImportError as error:
        raise ImportError("MPS and LP files need highspy: pip install 'sppa-jax[mps]'") from error
    highs = highspy.Highs()
    for name, value in _OPTIONS.items():
        highs.setOptionValue(name, value)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, f"model.{suffix}")  # HiGHS goes by the name
        path.write_text("\n".join(lines) + "\n", "ascii")
        # What is left to warn of, such as bounds that cross, does not change the problem.
        if highs.readModel(str(path)) == highspy.HighsStatus.kError:
            raise FileError("HiGHS refuses the model; a side or a range may be wrongly infinite")
    return highs.getModel()


def _matrix(stored: Any, rows: int, columns: int) -> sp.csc_array:
    values, indices = np.array(stored.value_) / _SCALE, np.array(stored.index_, dtype=np.int64)
    matrix = sp.csc_array((values, indices, stored.start_), (rows, columns))
    matrix.eliminate_zeros()
    return matrix
