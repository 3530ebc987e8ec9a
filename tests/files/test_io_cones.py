"""Exponential, power and semidefinite cones in CBF and SDPA files."""

import tracemalloc

import clarabel
import numpy as np
import pytest
import scipy.sparse as sp
from test_io_samples import assert_holds, load, siconos_matrix, text

pytestmark = pytest.mark.newest

ROOT = np.sqrt(2)
WEIGHTS = ("POWCONES", "2 5", 3, 1, 1, 1, 2, 1.0, 3.0, "POW*CONES", "1 2", 2, 3.0, 2.0)
CONES = text(
    *("VER", 3, *WEIGHTS, "OBJSENSE", "MAX", "PSDVAR", 2, 1, 3),
    *("VAR", "7 3", "@1:POW 3", "F 1", "EXP* 3", "PSDCON", 1, 2),
    *("CON", "7 3", "EXP 3", "L= 1", "@0:POW* 3"),
    *("OBJFCOORD", 2, "1 2 0 1.5", "0 0 0 -2.5", "OBJACOORD", 1, "3 4.5"),
    *("FCOORD", 2, "3 1 1 2 0.5", "3 1 1 1 7.5", "ACOORD", 2, "0 3 1.5", "4 3 2.5"),
    *("BCOORD", 4, "1 0.5", "2 0.25", "5 8.0", "6 9.0"),
    *("HCOORD", 2, "0 3 1 0 3.5", "0 6 1 1 -1.5", "DCOORD", 1, "0 0 0 6.5"),
)
SDPA = """\
"A block of order 2, a diagonal one, and one of order 3
2
3
2 -2 3
10.5 20.5
0 1 1 1 1.5
0 1 1 2 -0.5
0 2 2 2 4.0
1 1 2 2 2.5
1 2 1 1 -1.0
1 3 1 3 3.0
2 3 2 2 5.0
2 3 3 2 6.0
"""


def packed(X):
    X = np.asarray(X)
    return np.array([X[i, j] * (ROOT if i > j else 1) for j, i in np.ndindex(X.shape) if i >= j])


def by_clarabel(p):
    """The objective in the file's terms, or the verdict."""
    cones = [clarabel.ZeroConeT(p.zero), clarabel.NonnegativeConeT(p.nonneg)]
    cones += [*map(clarabel.SecondOrderConeT, p.soc)]
    rows, start = np.arange(len(p.b)), p.zero + p.nonneg + sum(p.soc)
    for k in p.semidefinite:  # Clarabel packs the lower triangle by rows
        end = start + k * (k + 1) // 2
        rows[start:end] = start + np.lexsort(np.triu_indices(k))
        start = end
        cones.append(clarabel.PSDTriangleConeT(k))
    cones += [clarabel.ExponentialConeT()] * p.exp + [*map(clarabel.PowerConeT, p.power)]
    settings = clarabel.DefaultSettings()
    settings.verbose = settings.chordal_decomposition_enable = False
    P = sp.csc_matrix((p.size, p.size) if p.P is None else sp.triu(p.P))
    data = P, p.c, sp.csc_matrix(p.A[rows]), p.b[rows]
    found = clarabel.DefaultSolver(*data, cones, settings).solve()
    if "Solved" in (status := str(found.status).removeprefix("Almost")):
        return (-1 if p.maximize else 1) * (found.obj_val + p.offset)
    return {"PrimalInfeasible": "INFEASIBLE", "DualInfeasible": "UNBOUNDED"}[status]


def test_cbf_rows_and_variables():
    problem = load(CONES)
    assert_holds(problem, zero=1, nonneg=0, soc=(), semidefinite=(2, 1, 3), exp=2)
    assert problem.power == pytest.approx((0.6, 0.25))
    rng = np.random.default_rng(0)
    x, y, X = rng.normal(size=7), rng.normal(size=(1, 1)), np.cov(rng.normal(size=(3, 5)))
    whole = np.concatenate([x, packed(y), packed(X)])
    assert -problem.c @ whole == pytest.approx(3 * X[2, 0] - 2.5 * y[0, 0] + 4.5 * x[3])
    expected = [
        [X[1, 2] + 7.5 * X[1, 1]],
        packed([[6.5, 3.5 * x[3]], [3.5 * x[3], -1.5 * x[6]]]),
        whole[7:],
        [0.25, 0.5, 1.5 * x[3]],
        [x[6] - x[5], -x[6], x[4]],
        [2.5 * x[3] / 0.6, 8 / 0.4, 9],
        x[:3],
    ]
    np.testing.assert_allclose(problem.b - problem.A @ whole, np.concatenate(expected))


@pytest.mark.parametrize("section", ["VAR", "CON"])
@pytest.mark.parametrize(
    ("cone", "rest", "least"),
    [
        ("EXP", (2, 3), 2 * np.exp(3 / 2)),
        ("EXP*", (2, -3), 3 * np.exp(2 / -3 - 1)),
        ("@1:POW", (2, -3), (3 / 2**0.75) ** 4),
        ("@0:POW*", (2, -3), 0.6 * (3 / (2 / 0.4) ** 0.4) ** (1 / 0.6)),
    ],
)
def test_the_least_first_entry_of_a_cone(section, cone, rest, least):
    lines = ["VER", 3, *WEIGHTS, "OBJSENSE", "MIN"]
    if section == "VAR":
        lines += ["VAR", "3 1", f"{cone} 3", "CON", "2 1", "L= 2", "ACOORD", 2, "0 1 -1", "1 2 -1"]
    else:
        lines += ["VAR", "1 1", "F 1", "CON", "3 1", f"{cone} 3", "ACOORD", 1, "0 0 1"]
    first = int(section == "CON")
    lines += ["BCOORD", 2, f"{first} {rest[0]}", f"{first + 1} {rest[1]}", "OBJACOORD", 1, "0 1"]
    assert by_clarabel(load(text(*lines))) == pytest.approx(least, rel=1e-6)


def test_the_largest_eigenvalue_in_three_forms():
    C = np.cov(np.random.default_rng(0).normal(size=(4, 6)))
    lower = [(i, j) for i, j in np.ndindex(4, 4) if i >= j]
    trace = [f"0 0 {i} {i} 1" for i in range(4)]
    variable = text(
        *("VER", 3, "OBJSENSE", "MAX", "PSDVAR", 1, 4, "CON", "1 1", "L= 1", "FCOORD", 4, *trace),
        *("BCOORD", 1, "0 -1", "OBJFCOORD", 10, *(f"0 {i} {j} {C[i, j]}" for i, j in lower)),
    )
    constraint = text(
        *("VER", 3, "OBJSENSE", "MIN", "VAR", "1 1", "F 1", "PSDCON", 1, 4, "HCOORD", 4, *trace),
        *("OBJACOORD", 1, "0 1", "DCOORD", 10, *(f"0 {i} {j} {-C[i, j]}" for i, j in lower)),
    )
    entries = [f"0 1 {j + 1} {i + 1} {C[i, j]}" for i, j in lower]
    sdpa = text(1, 1, 4, 1, *entries, *(f"1 1 {i} {i} 1" for i in range(1, 5)))
    for content in (variable, constraint, sdpa):
        assert by_clarabel(load(content)) == pytest.approx(np.linalg.eigvalsh(C)[-1], rel=1e-6)


@pytest.mark.parametrize(
    "header",
    [
        "2\n3\n2 -2 3\n10.5 20.5\n",
        "* by hand\n 2 = mDIM\n 3 =nBLOCK\n (2, -2, 3) = bLOCKsTRUCT\n{+10.5,+20.5}\n",
        "2 variables\n3 blocks * of them\n{2,-2,3}\n10.5\n2.05D+01\n",
    ],
)
def test_sdpa(header):
    problem = load(header + SDPA.split("\n", 5)[5])
    assert_holds(problem, c=[10.5, 20.5], zero=0, nonneg=2, semidefinite=(2, 3), maximize=False)
    x, y = 0.7, -1.3
    first = [[-1.5, 0.5], [0.5, 2.5 * x]]
    last = [[0, 0, 3 * x], [0, 5 * y, 6 * y], [3 * x, 6 * y, 0]]
    expected = [-x, -4, *packed(first), *packed(last)]
    np.testing.assert_allclose(problem.b - problem.A @ [x, y], expected)


def test_siconos_text_that_begins_like_sdpa():
    content = text(5, 1, *siconos_matrix(np.eye(5, dtype=int), "dense"), "1 2 3 4 5", "0 5", 1)
    assert_holds(load(content), M=np.eye(5), soc=(5,))


REFUSALS = {
    r"line 25: power cones with 3 weights \(@0:POW\)": CONES.replace("@1:POW", "@0:POW"),
    "line 25: @2:POW needs cone 2 of a section POWCONES": CONES.replace("@1:POW", "@2:POW"),
    "line 25: expected 3, the only size .* found '4'": CONES.replace("POW 3", "POW 4"),
    "line 33: expected 3, the only size": CONES.replace("EXP 3", "EXP 2"),
    "line 25: one weight of @1:POW is lost": CONES.replace("1.0\n3.0", "1e20\n3.0"),
    "line 10: expected a positive number for a weight": CONES.replace("1.0\n3.0", "0\n3.0"),
    "POWCONES have 5 weights, not 6": CONES.replace("2 5", "2 6"),
    "expected one of F, .* found '@1:POWH'": CONES.replace("@1:POW", "@1:POWH"),
    "expected one of F, .* found 'PSD'": CONES.replace("EXP 3", "PSD 3"),
    "from 0 to 2 for a row in OBJFCOORD, found '3'": CONES.replace("1 2 0 1.5", "1 3 0 1.5"),
    "expected 0 for an index of PSDCON in DCOORD": CONES.replace("0 0 0 6.5", "1 0 0 6.5"),
    "HCOORD is given twice": CONES.replace("0 6 1 1", "0 3 0 1"),
    "PSDCON must come before .* HCOORD": CONES.replace("PSDCON\n1\n2\n", ""),
    "line 4: expected a nonzero integer": SDPA.replace("2 -2 3", "2 0 3"),
    "line 4: the orders of the 3 blocks end within": SDPA.replace("2 -2 3", "2 -2 3 1"),
    "line 6: the 2 coefficients of the objective end": SDPA.replace("10.5 20.5", "10.5"),
    "line 7: found 4 numbers, but an entry .* has five": SDPA.replace("1 2 -0.5", "2 -0.5"),
    "line 7: expected a finite number .* '-O.5'": SDPA.replace("-0.5", "-O.5"),
    "line 8: expected the row, as the block is diagonal": SDPA.replace("0 2 2 2", "0 2 1 2"),
    "line 9: .* from 1 to 2 for the column": SDPA.replace("1 1 2 2", "1 1 2 3"),
    "line 9: .* from 1 to 3 for the block": SDPA.replace("1 1 2 2", "1 4 2 2"),
    "line 9: .* from 0 to 2 for the matrix": SDPA.replace("1 1 2 2", "3 1 2 2"),
    "line 14: this entry, or its mirror image, is given twice": SDPA + "2 3 2 3 6.0\n",
    "line 11: .* no entry of matrix 2.* cut short": SDPA[: SDPA.index("2 3 2 2")],
    r"line 14: integer variables \(\*INTEGER\)": SDPA + "*INTEGER\n*1\n",
    "line 5: found 4 numbers, .* sparse format": text(2, 1, 2, "1 2", "{{1, 0}, {0, 1}}"),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(message):
    with pytest.raises(ValueError, match=f"problem: .*{message}"):
        load(REFUSALS[message])


@pytest.mark.parametrize(
    "content",
    [
        text(1, 1, 100_000, 1.0, "1 1 1 1 1.0"),
        text(1, 1, "1e300", 1.0, "1 1 1 1 1.0"),
        text(1, 1, -(10**9), 1.0, "1 1 1 1 1.0"),
        text(1, 2, "4000 4000", 1.0, "1 1 1 1 1.0"),
        text("OBJSENSE MIN", "PSDVAR 1", 100_000),
        text("OBJSENSE MIN", "PSDCON 2", "2 5000000000"),
    ],
)
def test_an_order_too_large_is_refused_before_any_allocation(content):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"line 3: the order \S+ is too large"):
            load(content)
        assert tracemalloc.get_traced_memory()[1] < 2**20
    finally:
        tracemalloc.stop()
