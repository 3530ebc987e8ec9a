"""Names match in any letter case, and whatever could change the problem is used or refused."""

import numpy as np
import pytest
import scipy.sparse as sp
from test_io_misreads import HEAD, IDENTITY, MATRIX, TWO_CONTACTS, mat, mat_73, npz
from test_io_samples import (
    CBF,
    QP,
    Q,
    W,
    assert_holds,
    dense,
    fclib_local,
    hdf5,
    load,
    siconos,
    written,
)

pytestmark = pytest.mark.newest

SAVES = [npz, mat, lambda **variables: mat_73(variables)]
LCP = {"M": W, "q": Q, "nonneg": 4}
PROGRAM = {name: dense(value) for name, value in QP.items()}
ONE_CONTACT = "3\n1\n" + MATRIX + "-1 2 3\n0.5\n"


@pytest.mark.parametrize("save", SAVES)
def test_letter_case(save):
    assert_holds(load(save(m=W, Q=Q, SOC=3, Free=1)), M=W, q=Q, soc=(3,), free=1)
    assert_holds(load(save(m=W), save(Q=Q), nonneg=4), M=W, q=Q)
    for lower, upper in (("LB", "UB"), ("Lower", "Upper"), ("L", "U"), ("lb", "Ub")):
        assert_holds(load(save(M=W, q=Q, **{lower: Q, upper: Q + 1})), lower=Q, upper=Q + 1)
    swapped = {name.swapcase(): value for name, value in PROGRAM.items()}
    assert_holds(load(save(**swapped, m=4, n=2)), c=[1, 3], offset=10, b=[1, 5, 6, -0.25])


@pytest.mark.parametrize("save", SAVES)
def test_a_letter_in_the_other_case_may_be_something_else(save):
    others = {"m": 4, "Q": W, "L": np.tril(W), "U": np.triu(W), "g": 9.81, "h": 0.1, "mu": 1e-8}
    assert_holds(load(save(**LCP, **others)), M=W, q=Q, nonneg=4)
    assert_holds(load(save(**LCP, L=2.5)), nonneg=4)
    assert_holds(load(save(M=W, q=Q, lb=Q, ub=Q + 1, u=Q + 5)), upper=Q + 1)
    regulator = {name: value for name, value in PROGRAM.items() if name != "r"}
    assert_holds(load(save(**regulator, Q=W, R=W, m=4, b=Q)), c=[1, 3], offset=0)


@pytest.mark.parametrize("save", SAVES)
def test_one_number_bounds_every_variable(save):
    assert_holds(load(save(M=W, q=Q, l=0.0, u=1.0)), kind="box", lower=4 * [0], upper=4 * [1])
    assert_holds(load(save(M=W, q=Q, lb=-5, ub=Q)), lower=4 * [-5], upper=Q)


@pytest.mark.parametrize("save", SAVES)
@pytest.mark.parametrize(
    ("variables", "message"),
    [
        (LCP | {"LB": 0 * Q, "UB": Q**2}, "`lb` looks like a bound"),
        (LCP | {"l": 0.0, "u": 1.0}, "`l` looks like a bound"),
        (LCP | {"L": 0 * Q, "U": Q**2}, "`l` looks like a bound"),
        (LCP | {"u": Q**2}, "`u` looks like a bound"),
        (LCP | {"A": W[:2], "l": Q[:2], "u": Q[:2]}, "`l` looks like a bound"),
        (LCP | {"NonNeg": 3}, "`nonneg` is there twice"),
        (LCP | {"x_max": Q}, "`x_max` does not apply"),
        (LCP | {"lo": Q, "hi": Q}, "`hi` does not apply"),
        (LCP | {"Upper_Bound": Q}, "`Upper_Bound` does not apply"),
        (LCP | {"AEQ": W, "BEQ": Q}, "`AEQ` does not apply"),
        (LCP | {"A": W[:2], "b": Q[:2]}, "`A` does not apply"),
        ({"M": W, "q": Q, "soc": 4, "MU": 0.3}, "`mu` does not apply"),
        (PROGRAM | {"LB": [0, 0], "UB": [1, 1]}, "`lb` does not apply"),
        (PROGRAM | {"L": [0, 0], "U": [1, 1]}, "`L` does not apply"),
        (PROGRAM | {"g": [[1, 1]], "H": 1}, "`G` does not apply"),
        (PROGRAM | {"Soc": 2}, "`soc` does not apply"),
        (PROGRAM | {"intcon": 1}, "`intcon` does not apply"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_could_change_the_problem(save, variables, message):
    with pytest.raises(ValueError, match=f"problem: {message}"):
        load(save(**variables))


def test_bounds_of_a_program_beside_an_unrelated_m():
    with pytest.raises(ValueError, match="`lb` does not apply"):
        load(mat(**QP, M=1e6, lb=[0, 0]), kind="conic")


def test_a_sparse_row_is_a_vector():
    row = sp.csc_array(Q[None])
    assert_holds(load(mat(M=W, q=row, lb=row, ub=abs(row))), q=Q, lower=Q, upper=abs(Q))
    for content in (mat(M=W, q=row, soc=4), mat(M=W, q=row.T, soc=4)):
        assert load(content).q.tolist() == Q.tolist()
    for q in (mat(q=row), written(sp.save_npz, row)):
        assert load(mat(M=W), q, soc=[4]).q.tolist() == Q.tolist()
    assert_holds(load(mat(M=W, q=sp.csc_array(np.c_[Q, -Q]), soc=4)), q=[Q, -Q])


@pytest.mark.parametrize("spell", [str.lower, str.upper])
def test_keywords_in_either_case(spell):
    assert_holds(load(spell(CBF)), A=load(CBF).A.toarray(), maximize=True, soc=(2, 3, 2))
    for storage in ("triplets", "columns", "rows"):
        assert_holds(load(spell(siconos("lcp", storage))), M=W)
    with pytest.raises(ValueError, match="integer variables"):
        load(spell("int\n1\n0\n") + CBF)


def test_siconos_compressed_rows():
    content = siconos("lcp", "rows")
    assert "csr: 4-by-4" in content and "row 1 : locations 3 to 4" in content
    assert_holds(load(content), M=W)
    assert_holds(load(content.replace("row", "col")), M=W)
    with pytest.raises(ValueError, match="4 lines `col j"):
        load(siconos("lcp", "columns").replace("col", "row"))


@pytest.mark.parametrize(
    "content",
    [
        *(ONE_CONTACT + end for end in ("mu_r 0.1", "MU_R = 2", "eta: 1e-3", "0.1 // rolling")),
        *(TWO_CONTACTS + end for end in ("mu_r 0.1", "Rolling friction coefficient:\n2")),
        *(TWO_CONTACTS + end for end in ("cohesion\n20 30", "c1 0.1\nc2 0.2", "r = [0.1, 0.1]")),
        hdf5(fclib_local() | {"fclib_local/vectors/mu_r": [0.1, 0.1]}),
    ],
    ids=lambda content: content[-12:] if isinstance(content, str) else "FCLIB",
)
def test_a_labelled_rolling_coefficient(content):
    with pytest.raises(ValueError, match="rolling friction"):
        load(content)


@pytest.mark.parametrize(
    "content",
    [
        siconos("mlcp") + "from 0 0 0 0 to 1 1 1 1",
        siconos("soclcp") + "UB = 5",
        HEAD + "2 1\n1 2\n-5 -6\nupper bound: 1",
    ],
    ids=["mlcp", "soclcp", "lcp"],
)
def test_labelled_bounds(content):
    with pytest.raises(ValueError, match="the rest may be the bounds"):
        load(content)


@pytest.mark.parametrize(
    "remark", ["Example 4 of Murty 1988", "Saved 2024-05-01 by Siconos 4.4", "# mu_r 0.1"]
)
def test_remarks_after_one_contact(remark):
    assert_holds(load(ONE_CONTACT + remark), friction=[0.5])


@pytest.mark.parametrize(
    "content",
    [
        "1 1 2.0\n2 2 3.0\n3 3 4.0\n",
        "1 1 4\n2 1 -5\n3 3 9\n",
        "0,0,2\n1,1,3\n2,2,4\n",
        "3 3 4.5\n1 1 2.5\n1 3 1\n",
        "3 3 2\n1 1 2.0\n2 2 3.0\n",  # Matrix Market without its banner
        "row,col,value\n1,1,2\n1,2,3\n3,3,4\n",
        written(np.savetxt, [[2, 1, 5], [1, 2, 6], [3, 3, 7]]),  # MATLAB's find
    ],
)
def test_three_triplets_are_no_matrix(content):
    with pytest.raises(ValueError, match=r"problem: .*(triplets|row labels)"):
        load(content, "1 2 3", nonneg=3)


@pytest.mark.parametrize(
    "M",
    [
        [[2, 1, 0], [1, 2, 1], [0, 1, 2]],
        [[1, 0, 0], [2, 1, 0], [2, 2, 1]],
        [[1, 2, 0], [0, 1, 2], [2, 0, 1]],
        [[2, 1, -1], [1, 2, -1], [0, 0, 3]],
        [[1, 1, 1], [1, 2, 3], [1, 3, 6]],
        [[2, 1, 0], [1, 3, 0], [0, 0, 0.5]],
    ],
)
def test_small_whole_numbers_are_no_triplets(M):
    assert_holds(load(written(np.savetxt, M, "%g", header="x y theta"), "1 2 3", nonneg=3), M=M)


@pytest.mark.parametrize(
    "q",
    ["id,a,b\n1,-3,-4", "# Index q1 q2\n0 -3 -4", "trial;q1;q2\n17;-3;-4", "a,b,ID\n-3,-4,1"],
)
def test_a_label_is_no_entry(q):
    with pytest.raises(ValueError, match=r"vector: the column .* row labels"):
        load(IDENTITY, q, nonneg=3)


@pytest.mark.parametrize(
    "header", ["a,b,c", "q1,q2,q3", "q8,q9,q10", "n,t,s", "# 3,1", "first,second,third"]
)
def test_a_row_under_a_header(header):
    assert_holds(load(IDENTITY, f"{header}\n1,-3,-4", nonneg=3), q=[1, -3, -4])


@pytest.mark.parametrize(
    "q", ["c,b,a\n3,2,1", "x1 x10 x2\n1 3 2", ",q\n2,3\n0,1\n1,2", "name,q\nz2,2\nz1,1\nz3,3"]
)
def test_labels_out_of_order(q):
    with pytest.raises(ValueError, match=r"vector: the labels .* are out of order"):
        load(IDENTITY, q, nonneg=3)
