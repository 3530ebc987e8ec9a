"""MPS, QPS and LP files give the file's problem or a refusal, whatever HiGHS would forgive."""

import re
import sys

import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from test_io_samples import assert_holds, dense, load, text

from sppa_jax import io

pytestmark = pytest.mark.newest

MPS = """\
NAME          SAMPLE
OBJSENSE
    MAX
ROWS
 N  GAIN
 L  CAP
 G  NEED
 E  MIX
 N  SPARE
COLUMNS
    X         GAIN               1.5   CAP                2.5
    X         MIX                1.0   SPARE              9.0
    Y         GAIN              -2.0   NEED               3.5
    Y         MIX               -1.0
    Z         CAP                0.5
RHS
    RHS       GAIN              -7.0   CAP               10.0
    RHS       NEED              -4.0   SPARE              3.0
RANGES
    RNG       CAP                6.0
BOUNDS
 UP BND       X                  8.0
 MI BND       Y
 FX BND       Z                 0.25
QUADOBJ
    X         X                 -2.0
    Y         X                  0.5
    Y         Y                 -1.0
ENDATA
"""
LP = """\
\\ The same as an LP file
Maximize
 gain: 1.5 x - 2.0 y + [ -2.0 x ^ 2 + x * y - y^2 ] / 2 + 7
Subject To
 mix: x - y = 0
 cap: 2.5 x
    + 0.5 z <= 10.0
 floor: 2.5 x + 0.5 z >= 4.0
 need: 3.5 y >= -4.0
Bounds
 0 <= x <= 8.0
 y free
 z = 0.25
End
"""
SAMPLE = {
    "P": [[2, -0.5, 0], [-0.5, 1, 0], [0, 0, 0]],
    "c": [-1.5, 2, 0],
    "A": [
        [1, -1, 0],
        [0, 0, 1],
        [2.5, 0, 0.5],
        [1, 0, 0],
        [-2.5, 0, -0.5],
        [0, -3.5, 0],
        [-1, 0, 0],
    ],
    "b": [0, 0.25, 10, 8, -4, 4, 0],
    "zero": 2,
    "nonneg": 5,
    "offset": -7,
    "maximize": True,
}
FULL = "QMATRIX\n    X         Y                  0.5"


def before(keyword, *lines):
    content = MPS if keyword.isupper() else LP
    return content.replace(f"\n{keyword}\n", f"\n{text(*lines)}{keyword}\n")


SAME = {
    "fixed": MPS,
    "free": re.sub(" +", " ", MPS),
    "not indented": re.sub("(?m)^ +", "", MPS),
    "lower case": MPS.lower(),
    "spaces in names": re.sub("CAP ?", "C AP", MPS).replace(" X  ", " X 1"),
    "no names of sets": re.sub("RHS |RNG|BND", "   ", MPS),
    "sense in one line": MPS.replace("\n    MAX", " MAXIMIZE"),
    "sense of PuLP": "*SENSE:Maximize\n" + MPS.replace("OBJSENSE\n    MAX\n", ""),
    "names like keywords": MPS.replace("    Z  ", "    NAME  ").replace(" Z ", " NAME "),
    "comments": MPS.replace("0.5\nRHS", "0.5 $ the last\n* sides\nRHS"),
    "infinite bounds": MPS.replace("MI BND       Y", "LO BND Y -1e30\n UP BND Y Inf"),
    "QMATRIX": MPS.replace("QUADOBJ", FULL),
    "QSECTION": MPS.replace("QUADOBJ", "QSECTION GAIN"),
    "LP": LP,
    "LP, terse": LP.replace("Maximize\n gain:", "max").replace("Subject To\n mix:", "st"),
    "LP, without spaces": re.sub(r" ?([-+*^=<>/\[\]]) ?", r"\1", LP).replace("2.5 x", "2.5x"),
    "LP, other comparisons": LP.replace("<= 10", "< 10").replace(">= 4", "=> 4"),
    "LP, terms repeated": LP.replace("1.5 x", "x + 0.5 x").replace("x - y =", "x + y - 2 y ="),
    "LP, constant on the left": LP.replace("3.5 y >= -4.0", "3.5 y + 1 >= -3"),
    "LP, minus a bracket": LP.replace("+ [ -2.0 x ^ 2 + x * y - y", "- [ 2 x * x - y * x + y"),
    "LP, names like numbers": LP.replace("y", "inflow").replace(" z", " nancy[1,-2]"),
    "LP, bounds turned": LP.replace("0 <= x <= 8.0", "8 >= x").replace("y free", "-inf <= y"),
    "LP, a bound replaced": LP.replace("Bounds", "Bounds\n x <= 3"),
    "LP, empty sections": before("End", "Generals", "Binaries", "Semi-Continuous"),
}


@pytest.mark.parametrize("name", SAME)
def test_sample(name, capfd):
    assert_holds(load(SAME[name]), **SAMPLE)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("kind", "extent", "upper", "lower"),
    [("L", -2, 5, 3), ("G", -2, 7, 5), ("E", 2, 7, 5), ("E", -2, 5, 3)],
)
def test_ranges(kind, extent, upper, lower):
    lines = ["ROWS", f" {kind} r", "COLUMNS", " x r 1", "RANGES", f" r {extent}", "RHS", " r 5"]
    problem = load(text(*lines, "BOUNDS", " FR x", "ENDATA"))
    assert_holds(problem, A=[[1], [-1]], b=[upper, -lower], c=[0], P=None)


@pytest.mark.parametrize("content", [MPS, LP], ids=["MPS", "LP"])
@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_tiny_and_huge_coefficients_are_kept(content, size):
    problem = load(re.sub(r"(?<= )(1\.5|3\.5)|(?<=-)2\.0(?= x|\n)", str(size), content))
    assert (problem.c[0], problem.A[5, 1], problem.P[0, 0]) == (-size, -size, size)


@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("seed", range(10))
def test_what_highs_writes(tmp_path, suffix, seed):
    rng, n, m = np.random.default_rng(seed), 4, 5

    def integers(*shape):
        return 1.0 * rng.integers(-9, 10, shape) * (rng.random(shape) < 0.7)

    A, root, c = integers(m, n), integers(n, n), rng.integers(1, 9, n) / 4
    lower = integers(m + n)
    upper = lower + rng.choice([0, 2, np.inf], m + n)
    lower[(rng.random(m + n) < 0.3) & (upper < np.inf)] = -np.inf
    highs, Q = highspy.Highs(), sp.csc_array(np.tril(root @ root.T))
    highs.silent()
    highs.addCols(n, c, lower[m:], upper[m:], 0, [], [], [])
    for row, low, high in zip(A, lower, upper, strict=False):
        highs.addRow(low, high, np.count_nonzero(row), np.flatnonzero(row), row[row != 0])
    highs.passHessian(n, Q.nnz, 1, Q.indptr, Q.indices, Q.data)
    highs.changeObjectiveOffset(2.5)
    highs.writeModel(str(path := tmp_path / f"model.{suffix}"))

    problem = io.load(path)
    assert_holds(problem, P=root @ root.T, c=c, offset=2.5, zero=np.sum(lower == upper))
    rows = np.vstack([A, np.eye(n)])
    sides = np.vstack([np.c_[rows, upper], -np.c_[rows, lower][lower < upper]])
    found = np.c_[dense(problem.A), problem.b]
    assert sorted(found.tolist()) == sorted(sides[sides[:, -1] < np.inf].tolist())


def test_bounds_that_cross_stay_in_the_problem():
    assert_holds(load("min\n x\nbounds\n x <= -1\nend\n"), A=[[1], [-1]], b=[-1, 0])


def test_a_nonconvex_objective_is_an_error():
    with pytest.raises(ValueError, match="positive semidefinite"):
        load(MPS.replace("MAX", "MIN")).solve()


REFUSALS = {
    "line 16: integer variables": before("RHS", " M 'MARKER' 'INTORG'", " W CAP 1"),
    r"line 25: integer variables \(UI": before("QUADOBJ", " UI BND Y 3"),
    "line 25: binary variables": before("QUADOBJ", " BV BND Y"),
    "line 25: semicontinuous variables": before("QUADOBJ", " SC BND Y 3"),
    "line 29: special ordered sets": before("ENDATA", "SOS", " S1 SOS s 1", " X 1"),
    "line 29: indicator constraints": before("ENDATA", "INDICATORS", " IF CAP Z 1"),
    r"line 29: quadratic constraints \(QC": before("ENDATA", "QCMATRIX CAP", " X X 1"),
    r"line 29: quadratic constraints \(QS": before("ENDATA", "QSECTION CAP", " X X 1"),
    "line 29: cones": before("ENDATA", "CSECTION k 0 QUAD", " X"),
    "line 4: 'OBJNAME' is not": before("ROWS", "OBJNAME", " SPARE"),
    "line 3: expected MIN or MAX, found 'MOST'": MPS.replace("MAX", "MOST"),
    "line 4: the sense .* contradicts": "*SENSE:Minimize\n" + MPS,
    "line 5: expected N, E, L or G": MPS.replace("N  GAIN", "O  GAIN"),
    "line 10: the row 'CAP' is given twice, first in line 6": before("COLUMNS", " G CAP"),
    "line 16: 'COP' is not declared in ROWS": before("RHS", " Z COP 1"),
    "line 19: 'COP' is not declared in ROWS": before("RANGES", " RHS COP 1"),
    "line 25: 'W' is not declared in COLUMNS": before("QUADOBJ", " UP BND W 1"),
    "line 29: 'W' is not declared in COLUMNS": before("ENDATA", " X W 1"),
    "line 16: the entry of 'Z' in 'CAP' is given twice": before("RHS", " Z CAP 1"),
    "line 16: the entries of the column 'X' must follow": before("RHS", " X NEED 1"),
    "line 16: expected a column, .* found 4 words": before("RHS", " Z MIX 1 NEED"),
    "line 19: the entry of 'CAP' in RHS is given twice": before("RANGES", " RHS CAP 1"),
    "line 19: RHS has the sets 'RHS' and 'B'": before("RANGES", " B MIX 1"),
    "line 21: .* type N, and so can have no range": before("BOUNDS", " RNG GAIN 1"),
    "line 25: a bound of 'Z' on that side is given twice": before("QUADOBJ", " UP BND Z 1"),
    "line 22: below a negative UP.* MI or LO": MPS.replace("  8.0", " -8.0"),
    "line 29: .* mirror image, is given twice": before("ENDATA", " X Y 0.5"),
    "line 27: this entry's mirror image differs": MPS.replace("QUADOBJ", "QMATRIX"),
    "line 29: .* both QUADOBJ and QMATRIX": before("ENDATA", "QMATRIX"),
    "line 13: expected a finite number, found '3.5x'": MPS.replace("3.5", "3.5x"),
    "line 13: .* found '3,5'; write decimal points": MPS.replace("3.5", "3,5"),
    "line 24: expected a finite number, found 'inf'": MPS.replace("0.25", "inf"),
    "line 13: the coefficient 1e-200 is outside": MPS.replace("3.5", "1e-200"),
    "line 13: .* found 'x'": SAME["spaces in names"].replace("3.5", "  x"),
    "line 30: this line follows ENDATA": MPS + "NAME\nQMATRIX\n",
    "line 4: the file has no variables": "ROWS\n N c\nCOLUMNS\nENDATA\n",
    # LP
    r"line 15: integer variables \(general": before("End", "General", " x"),
    r"line 14: integer variables \(int": before("End", "int x"),
    "line 15: binary variables": before("End", "Binaries", " x"),
    "line 15: semicontinuous variables": before("End", "Semi-Continuous", " x"),
    "line 15: special ordered sets": before("End", "SOS", " s: S1:: x:1 y:2"),
    "line 11: lazy constraints": before("Bounds", "Lazy Constraints", " x <= 1"),
    "line 10: indicator constraints": before("Bounds", " i: z = 1 -> x <= 1"),
    "line 10: quadratic constraints": before("Bounds", " q: x + [ y ^ 2 ] <= 1"),
    "line 10: expected a number, found 'y'": before("Bounds", " x <= y"),
    "line 10: expected a new line .* found 'y'": before("Bounds", " x <= 2 y", " + z <= 1"),
    r"line 10: expected a sign or a comparison, found '\*'": before("Bounds", " x * y <= 1"),
    "line 5: expected a sign or a comparison, found 'y'": LP.replace("x - y =", "x y ="),
    "line 3: expected / 2 after the brackets": LP.replace(" / 2", ""),
    r"line 3: expected 2 after \^": LP.replace("y^2", "y^3"),
    "line 9: '3.5D.00' is ambiguous": LP.replace("3.5", "3.5D+00"),
    "line 9: '3,5' is ambiguous": LP.replace("3.5", "3,5"),
    "line 9: expected a finite number, found 'nan'": LP.replace("-4.0", "nan"),
    "line 9: .* not UTF-8": LP.replace("3.5 y", "3.5 yé").encode("latin-1"),
    "line 11: .* must point the same way": LP.replace("x <= 8", "x >= 8"),
    "line 13: no number meets this infinite bound": LP.replace("0.25", "inf"),
    "line 15: expected nothing but comments after End": LP + "GIN x\n",
    "line 1: the objective must come first": "Bounds\n x <= 1\n" + LP,
    "line 2: expected a sign, .* found 'ipsum'": "Minimize\nlorem ipsum\nEnd\n",
    "line 2: the file has no variables": "Minimize\nEnd\n",
    "LP format of lp_solve.*MPS": "/* by hand */\nmax: 3x + 2y;\nc1: x + y <= 4;\n",
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message, capfd):
    with pytest.raises(ValueError, match=f"problem: .*{message}"):
        load(REFUSALS[message])
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(("content", "first"), [(MPS, 5), (LP, 3)], ids=["MPS", "LP"])
def test_every_truncation_is_refused(content, first):
    lines = content.splitlines()
    for kept in range(first, len(lines)):
        with pytest.raises(ValueError, match=f"line {kept}: the file ends without"):
            load(text(*lines[:kept]))
    for kept in range(len(content) - 2, 0, -5):
        with pytest.raises(ValueError, match="problem: "):
            load(content[:kept])


def test_a_table_may_have_the_words_of_a_model():
    assert_holds(load("min max\n1 2\n3 4\n", "Rows\n1\n2\n", nonneg=2), M=[[1, 2], [3, 4]])


def test_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    for content in (MPS, LP):
        with pytest.raises(ImportError, match=r"sppa-jax\[mps\]"):
            load(content)
