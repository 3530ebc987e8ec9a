"""Files that are easy to take for other numbers. Each gives its own problem, or names its fault."""

import struct

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from test_io_samples import (
    CBF,
    MASS,
    QP,
    Q,
    W,
    assert_holds,
    fclib_local,
    hdf5,
    line,
    load,
    matlab_73,
    siconos,
    siconos_matrix,
    text,
    written,
)

import sppa_jax as sj

pytestmark = pytest.mark.newest

HEAD = "2\n0\n2\n2\n2 2\n"
RELAY = HEAD + "1 0\n0 1\n-3 3\n-1 -1\n1 1\n"
IDENTITY = "1 0 0\n0 1 0\n0 0 1\n"
MARKET = "%%MatrixMarket matrix array real general\n3 1\n"
MATRIX = text(*siconos_matrix(MASS, "dense"))
TWO_CONTACTS = text(3, 2, *siconos_matrix(np.eye(6), "dense"), "-1 2 3 -1 0 0.5", "0.5 0.3")
SECTIONS = text(1, 1, 1, 2, "0 2 3", "1 0") + MATRIX + "1 2 3\n4\n2 0.5 0.5 3\n0 0\n0 0\n3\n1 2\n"


def npz(**arrays):
    return written(np.savez, **arrays)


def mat(**variables):
    return written(scipy.io.savemat, variables)


def mat_73(variables, **classes):
    def write(stream):
        with h5py.File(stream, "w", userblock_size=512) as file:
            for name, value in variables.items():
                file[name] = (value.toarray() if sp.issparse(value) else np.atleast_2d(value)).T
                file[name].attrs["MATLAB_class"] = np.bytes_(classes.get(name, "double"))
        stream.seek(0)
        stream.write(b"MATLAB 7.3 MAT-file")

    return written(write)


def octave(kind, *lines):
    return text("# Created by Octave 9.2.0", "# name: x", f"# type: {kind}", *lines)


@pytest.mark.slow
def test_relay_is_solved():
    problem = load(RELAY)
    np.testing.assert_allclose(problem.solve().x, [1, -1], atol=1e-7)


def test_relay():
    assert_holds(load(RELAY), kind="box", q=[-3, 3], lower=[-1, -1], upper=[1, 1])
    unbounded = load(RELAY.replace("-1 -1\n1 1", "-1e20 -1\n1 1e20"))
    assert_holds(unbounded, lower=[-np.inf, -1], upper=[1, np.inf])


@pytest.mark.parametrize(
    "bounds",
    [
        "lb\n-1 -1\nub\n1 1",
        "lb=[-1, -1]\nub=[1, 1]",
        "x1 -1 1\nx2 -1 1",
        "-∞ -∞\n∞ ∞",
        *(f"{first} -1\n1 1" for first in ("-∞", "NA", "-nan")),
    ],
)
def test_bounds_are_no_remark(bounds):
    with pytest.raises(ValueError, match=r"line 9: .* bounds of a relay"):
        load(HEAD + "2 1\n1 2\n-5 -6\n" + bounds)


@pytest.mark.parametrize("end", ["0.3 friction", "0.3 // mu", "0.3 % mu", "1 friction"])
def test_remark_after_a_lone_number(end):
    assert_holds(load("3\n1\n" + MATRIX + "-1 3 4\n" + end), friction=[float(end.split()[0])])


@pytest.mark.parametrize("separator", " ,;\t")
@pytest.mark.parametrize(
    "title", ["M = 1.0e+03 * [", "1.0e+03 *{0}{0}", "1.00E+03{0}*{0}", "1e3\t*", "1.0e+03 * ..."]
)
def test_common_factor(title, separator):
    content = text(title.format(separator), IDENTITY.replace(" ", separator))
    assert_holds(load(content, "1 2 3", nonneg=3), M=1000 * np.eye(3))


@pytest.mark.parametrize("title", ["M = -[", "10^3 ×", "10³×", "M = k*[", "M = A + ...", "2 + 3 *"])
def test_other_operators(title):
    with pytest.raises(ValueError, match=r"line 1: .* ends in an operator"):
        load(text(title, IDENTITY), "1 2 3", nonneg=3)


@pytest.mark.parametrize("title", ["M = [", "-----", "*** M ***", "/* M */", "x+ x- x*", "And..."])
def test_titles_without_an_operator(title):
    assert_holds(load(text(title, IDENTITY), "1 2 3", nonneg=3), M=np.eye(3))


@pytest.mark.parametrize("save", [npz, mat])
def test_empty_variables_are_absent(save):
    program = QP | {"P": sp.csr_array(QP["P"]).toarray(), "A": sp.csr_array(QP["A"]).toarray()}
    expected = load(save(**program))
    assert_holds(load(save(**program, lb=[], ub=[], soc=[], G=[], h=[])), b=expected.b)
    assert_holds(load(save(M=W, q=Q, soc=4, free=[], lb=[], ub=[])), soc=(4,), free=0)
    assert_holds(load(save(M=W, q=Q, soc=[], lb=Q, ub=Q + 1)), lower=Q)
    assert_holds(load(save(M=W), save(q=Q, lb=[], u=Q), soc=[4]), q=Q)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TWO_CONTACTS + "0.1 0.1\n", "line 15: .*rolling friction and plasticity"),
        (TWO_CONTACTS + "0.1\n0.1\n", "rolling friction"),
        ("3\n1\n" + MATRIX + "-1 2 3\n0.5\n1.0e+00\n", "rolling friction"),
        ("3\n1\n" + 2 * MATRIX + "1 2 3\n0 0 0\n0.5\n0.1\n", "rolling friction"),
        (text(5, 1, *siconos_matrix(np.eye(5), "dense"), "1 2 3 4 5", 0.5, 0.1), "rolling"),
        (HEAD + "2 1 7\n1 2\n-5 -6\n", "line 8: '-6' .* stray or missing"),
        (HEAD + "2 1 7\n1 2\n-5 0\n", "line 8: '0'"),
        (HEAD + "2 1\n7 7\n1 2\n-5 -6\n", "line 9: '-5'"),
        (HEAD + text(2, 1, 7, 1, 2, -5, -6), "line 12: '-6'"),
        (HEAD + "2 1\n1 2\n-5\n2009 edition, example 4\n", "line 9: .* begins a remark"),
        (HEAD + "1 0\n0 1\n-3 3\n-1 -1\n", "line 9: '-1'"),
        (HEAD + "1 0\n0 1\n-3 3\n-1 -1 1 1\n0\n", "line 9: '-1'"),
        (HEAD + "1 0\n0 1\n-3 3\n–1 –1\n1 1\n", "line 9: expected a number for the bounds"),
        (HEAD + "1 0\n0 1\n-3 3\n-1 2\n1 1\n", "line 10: .* lower bound of a relay"),
        (TWO_CONTACTS.replace("-1 2 3", "-1 2") + "1\n", "line 15: '1' .* stray or missing"),
        (2 * siconos("soclcp"), "past the end of the problem"),
        (SECTIONS.replace("\n4\n", "\n5\n"), "line 15: the second section.* differs"),
        (HEAD + "2.5 1,250\n0.5 2\n-5 -6\n", "line 6: the comma in '1,250'"),
        (HEAD + "2,5 1.250\n0,5 2\n-5 -6\n", "line 6: the point in '1.250'"),
        (text(4, *siconos_matrix(W, "half"), line(Q)), "must be one triangle"),
        (CBF.replace("5 7 1.0", "0 1 1.0"), "line 39: .* ACOORD is given twice"),
        (CBF.replace("3 -8.0", "0 -8.0"), "line 45: .* BCOORD is given twice"),
        ("INT\n1\n0\n" + CBF, "line 1: integer variables"),
        (npz(M=W, q=Q, l=Q - 1, u=Q + 1, soc=[4]), "`l` looks like a bound; give either cones"),
        (npz(M=W, q=Q, lb=Q, u=Q + 1), "`lb` looks like a bound"),
        (npz(M=W, q=Q, lb=Q, ub=Q, lower=Q, upper=Q), "one pair of bounds"),
        (npz(M=W, q=Q, lb=Q[:3], ub=Q), r"the bounds have the shapes \(3,\) and \(4,\)"),
        (npz(M=W, q=Q, lb=Q, ub=0 * Q), r"no x\[1\] lies between the bounds 2.0 and 0.0"),
        (npz(M=W, q=Q, A=W, l=Q, u=Q + 1), "may bound x or Ax"),
        (mat(**QP, lb=[0, 0]), "`lb` does not apply"),
        (mat(**QP, G=[[1, 1]], h=1), "`G` does not apply"),
        (mat(**QP, Aeq=[[1, 1]], beq=1), "`Aeq` does not apply"),
        (mat_73(QP | {"r": np.uint16(120)}, r="char"), "`r` must hold real numbers.* char"),
        (mat_73({"M": W, "q": np.arange(4), "soc": 4}, q="table"), "`q` must hold real.* table"),
        (written(scipy.io.savemat, {"M": W}, format="4"), "version 4"),
        (struct.pack(">5i", 1000, 1, 1, 0, 2) + b"M\0" + bytes(8), "version 4"),
        (npz(**{"\x1b[2J": W}), r"there is `\\x1b\[2J`"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) and "\n" not in value else "",
)
def test_refused_problem(content, message):
    with pytest.raises(ValueError, match=f"problem: .*{message}"):
        load(content)


@pytest.mark.parametrize(
    "content",
    [
        HEAD + "2 1\n1 2\n-5 -6\n2009 edition, example 4\n1 2\n",
        HEAD + "2 1\n1 2\n-5 -6 is q\n",
        HEAD + "2 1\n1 2\n-5 -6\n2020-01-05\n",
        HEAD + "2 1\n1 2\n-5 -6\n2D example 4 of 7, from 2009, page 12\n",
        HEAD + text(2, 1, 1, 2, -5, "-6 end"),
        HEAD + "2 1 1 2 -5 -6\n",
        "2 0 2 2 2 2 2 1 1 2 -5 -6 0",
    ],
)
def test_harmless_ends(content):
    assert_holds(load(content), kind="lcp", M=[[2, 1], [1, 2]], q=[-5, -6])


def test_both_sections_of_an_mlcp_and_a_solution():
    assert_holds(load(SECTIONS + "7 8 9 0\n"), M=MASS, q=[1, 2, 3], free=1)


@pytest.mark.parametrize(
    "q",
    [
        "q =\n\n   1.0e+03 *\n\n   -1.5000\n   -3.2500\n    4.7500\n",
        "q =\n\n   1.0e+03 *\n\n   -1.5000   -3.2500    4.7500\n",
        "q =\n\nCommon scale factor is 1000\n\n  -1.5000\n  -3.2500\n   4.7500\n",
        "-1\xa0500\n-3\u202f250.0\n4\xa0750\n",
        "-1\xa0500;-3\xa0250,0;4\xa0750\n",
        MARKET + "-1\xa0500\n-3250.0\n4750\n",
        octave("matrix", "# rows: 3", "# columns: 1", " -1500", " -3250", " 4750"),
        '"x"\n"1" -1500\n"2" -3250\n"3" 4750\n',  # R's write.table
        "node,q\n0,-1500\n1,-3250\n2,4750\n",  # pandas
        "q\n-1500,0\n-3250\n4750,0\n",
        "[-1500. -3250.  4750.]\n",
        "[[-1500.]\n [-3250.]\n [ 4750.]]\n",
    ],
)
def test_vectors(q):
    assert_holds(load(IDENTITY, q, nonneg=3), q=[-1500, -3250, 4750])


@pytest.mark.parametrize(
    ("q", "message"),
    [
        ("10^3 *\n1\n2\n3\n", r"line 1, column 1: .* '10\^3'"),
        ("-1,5 %\n2,25 %\n-3 %\n", "found '-3%'"),
        ("1.5\u202f%;\n2\xa0%;\n3 %;\n", "found '3%'"),
        (npz(q=[1, 2, 3], lb=[0, 0, 0], ub=[1, 1, 1]), "`lb` looks like a bound"),
        (mat(q=[1, 2, 3], l=[0, 0, 0], u=[1, 1, 1]), "`l` looks like a bound"),
        ("0,5;1.250;2\n", "line 1: the point in '1.250' may mark decimals or thousands"),
        ('0.5,"1,250.5",2\n', "line 1: the comma in '1,250.5'"),
        (MARKET + "0.5\n1,250\n2\n", "line 4: the comma in '1,250'"),
        (octave("double_range", "# base, limit, increment", "1 3 1"), "line 3: .*'double_range'"),
        (octave("scalar", 1) + octave("matrix", 2, 3), "line 7: a second variable"),
        (",q\n0,1\n1,\n2,3\n", "line 3, column 1: .* an empty cell"),
        ("a,5\nb,6\nc,7\nd,8\n", "line 4, column 1: .* found 'd'"),
        ("q\n0,5\n1,5\n2,5\n", "write decimals with a point"),
        *[
            (f"{cell}\n2\n3\n", f"line 1, '{cell}', was taken for a title")
            for cell in ("n/a", "1/2", "–1.5", "-")
        ],
        ("q\n(1.5)\n2\n3\n", r"line 2, '\(1.5\)', was taken for a title"),
    ],
)
def test_refused_vector(q, message):
    with pytest.raises(ValueError, match=f"vector: .*{message}"):
        load(IDENTITY, q, nonneg=3)


@pytest.mark.parametrize(
    "content",
    [
        text('"V1" "V2" "V3" "V4"', *(f'"{i + 1}" {line(row)}' for i, row in enumerate(W))),
        text("node 0 1 2 3", *(f"{i} {line(row)}" for i, row in enumerate(W))).replace(" ", ","),
        text("id a b c d", *(f"x{i} {line(row)}" for i, row in enumerate(W))).replace(" ", ","),
        text("Stiffness of the frame", *map(line, W)),
        str(W),
        text(";A title in column B;;", *map(line, W)).replace(".0 ", ";").replace("5 ", "5;"),
    ],
    ids=["R", "named index", "text index", "title as wide as the table", "printed", "margin"],
)
def test_matrices(content):
    assert_holds(load(content, line(Q), soc=[4]), M=W)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (octave("sparse matrix", "# nnz: 3", "1 1 4", "2 2 5", "3 3 6"), "line 3: Octave's type"),
        (
            "%%MatrixMarket matrix coordinate real skew-symmetric\n3 3 2\n2 1 5\n2 2 1\n",
            "line 4: expected no diagonal entry",
        ),
        ("a b c\n7 1 0 0\n8 0 1 0\n3 0 0 1\n", "remove any column of row labels"),
    ],
)
def test_refused_matrix(content, message):
    with pytest.raises(ValueError, match=f"problem: .*{message}"):
        load(content, "1 2 3", nonneg=3)


def test_a_weight_is_no_constant_and_unreadable_constraints_are_not_dropped():
    program = {"P": np.eye(2), "q": [1, 1], "A": np.eye(2), "l": [0, 0], "u": [1, 1]}
    assert load(npz(**program, R=0.1)).offset == 0
    for name, more in {"G": {"G": sp.eye_array(2), "h": [1, 1]}, "lbA": {"lbA": [0, 0]}}.items():
        with pytest.raises(ValueError, match=f"`{name}` does not apply"):
            load(npz(**program, **more))


def test_a_comment_of_as_many_words_as_columns_is_no_header():
    found = load("# LCP test case\n2 1 0\n1 2 1\n0 1 2", "1 2 3", nonneg=3)
    assert_holds(found, M=[[2, 1, 0], [1, 2, 1], [0, 1, 2]])


def test_matlab_batches():
    Ms, qs = np.array([W, 2 * W.T]), np.array([Q, -Q])
    for M, q in ((Ms, qs), (np.moveaxis(Ms, 0, -1), qs.T)):
        for save in (lambda variables: mat(**variables), mat_73):
            assert_holds(load(save({"M": M, "q": q, "soc": 4})), M=Ms, q=qs)
        assert_holds(load(mat(M=M), mat(q=q), soc=[4]), M=Ms, q=qs)
        assert_holds(load(mat(M=W, q=q, lb=q - 1, ub=q)), q=qs, lower=qs - 1, upper=qs)


def test_matlab_batch_that_fits_both_ways():
    Ms = np.arange(64.0).reshape(4, 4, 4)
    for variables, name in [({"M": Ms, "q": Q}, "M"), ({"M": W, "q": W}, "q")]:
        with pytest.raises(ValueError, match=f"`{name}` could be a batch along its first axis or"):
            load(mat(**variables, soc=4))


@pytest.mark.parametrize("save", [npz, mat])
@pytest.mark.parametrize("names", [("l", "u"), ("lb", "ub"), ("lower", "upper")])
def test_bounds(save, names):
    bounds = dict(zip(names, ([-1, -1e20], [1, np.inf]), strict=True))
    problem = load(save(M=np.eye(2), q=[-3, 3], **bounds))
    assert isinstance(problem.cone, sj.Box)
    assert_holds(problem, lower=[-1, -np.inf], upper=[1, np.inf])


@pytest.mark.slow
def test_batches_with_bounds():
    q, upper = np.array([[-3.0, 3], [-0.5, -4], [1, -1]]), np.array([[1.0, 1], [2, 2], [0, 0]])
    for bound in (upper, upper[0]):
        solution = load(npz(M=np.eye(2), q=q, lb=-bound, ub=bound)).solve()
        np.testing.assert_allclose(solution.x, np.clip(-q, -bound, bound), atol=1e-7)


@pytest.mark.parametrize(
    "content",
    [
        mat(M=W, q=Q, soc=4, r="text", u={"a": 1}, A=W + 1j),
        mat_73({"M": W, "q": Q, "soc": 4, "r": np.uint16(120)}, r="char"),
        npz(M=W, q=Q, soc=4, format="v2", shape=(4, 4), data=Q),
        npz(M=W, q=Q, soc=4, u=Q),
        npz(M=W, q=Q, soc=4, l=np.tril(W), u=np.triu(W), r=np.array([{}])),
        b"Written by another program".ljust(116) + mat(M=W, q=Q, soc=4)[116:],
    ],
    ids=["mat", "mat 7.3", "like a sparse npz", "lone u", "LU factors", "other header"],
)
def test_what_has_no_bearing(content):
    assert_holds(load(content), M=W, q=Q, soc=(4,), lower=None)


@pytest.mark.parametrize("title", [b"MATLAB 7.0 MAT-file", b"Saved by a library"])
def test_matlab_over_hdf5(title):
    assert_holds(load(written(matlab_73, title.ljust(124) + b"\0\2IM")), M=W, q=Q)


def test_matlab_logical_sparse():
    content = mat(M=sp.csc_array(W != 0), q=Q, soc=4)
    entries = struct.pack("=II", 2, 7) + 7 * b"\1"
    assert entries in content
    assert_holds(load(content.replace(entries, struct.pack("=II", 9, 7) + 7 * b"\1")), M=W != 0)


@pytest.mark.parametrize("triangle", [np.tril, np.triu])
def test_siconos_half_triplets(triangle):
    assert_holds(load(text(3, *siconos_matrix(triangle(MASS), "half"), "1 2 3")), M=MASS)


def test_cbf_with_empty_sections():
    content = CBF.replace("VAR\n", "PSDVAR\n0\n\nVAR\n").replace("CON\n", "INT\n0\n\nCON\n")
    assert_holds(load(content + "FCOORD\n0\n"), A=load(CBF).A.toarray())


def test_fclib_after_a_user_block():
    assert_holds(load(hdf5(fclib_local(), userblock_size=1024)), W=W, q=Q)


def test_fclib_triplets_have_their_columns_in_p():
    members = {"nz": [1], "i": [0], "p": [2], "x": [1.5]}
    content = hdf5(fclib_local() | {f"fclib_local/W/{key}": v for key, v in members.items()})
    assert load(content).W.nonzero() == ([0], [2])
