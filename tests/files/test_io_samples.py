"""Small files of every format, written by independent writers, and the values they must give.

The other `test_io` modules import the samples from here.
"""

import tempfile
from io import BytesIO
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

from sppa_jax import io

pytestmark = pytest.mark.newest

# Not symmetric, so that a transposed reading shows; with an empty block and an empty column.
W = np.array([[4, 1, 0.5, 0], [-2, 3, 0, 0], [0, 0, 1250.5, 0], [0, 0, -0.25, 0]])
Q = np.array([-1.5, 2, -3, 0.125])
MU = np.array([0.3, 0.7])
MASS = np.array([[2, 0.5, 0], [0.5, 3, 0], [0, 0, 4]])
H = np.arange(12.0).reshape(3, 4) - 5
FORCE = np.array([0.5, -9.81, 1])
STORAGES = ["dense", "block", "triplets", "columns", "rows"]
BANNER = "CSparse Version 3.1.9, May 4, 2016.  Copyright (c) Timothy A. Davis, 2006-2016"

CBF = """\
# max 2 x0 - x3 + 7, with every kind of cone
VER
3

OBJSENSE
MAX

VAR
9 5
L+ 1
QR 3
L- 1
Q 2
F 2

CON
6 4
L= 1
F 1
L- 2
Q 2

OBJACOORD
2
0 2.0
3 -1.0

OBJBCOORD
7.0

ACOORD
7
0 1 1.0
1 8 1.0
2 0 1.0
2 4 -1.0
3 2 1.0
4 5 -1.0
5 7 1.0

BCOORD
4
0 -1.0
2 -1.5
3 -8.0
4 1.0
"""

QP = {
    "P": sp.csc_array([[2.0, 1], [1, 2]]),
    "q": np.array([[1], [3]], dtype=np.uint8),
    "r": np.array([[10]], dtype=np.int16),
    "A": sp.csc_array([[1.0, 1], [1, 0], [0, 1], [1, -1]]),
    "l": np.array([[1], [-9.9999999999997e19], [0.25], [-1e20]]),
    "u": np.array([[1], [5], [6], [np.inf]]),
}


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else matrix


def line(values):
    return " ".join(map(str, np.ravel(values).tolist()))


def siconos_matrix(A, storage):
    m, n = A.shape
    if storage == "dense":
        return [0, m, n, f"{m}\t{n}", *map(line, A.T)]
    if storage == "block":
        rows, columns = [0, 2, m], [0, 1, 3, n] if n > 3 else [0, 1, n]
        blocks = {
            (i, j): block
            for i in range(2)
            for j in range(len(columns) - 1)
            if (block := A[rows[i] : rows[i + 1], columns[j] : columns[j + 1]]).any()
        }
        pointers = [sum(i < row for i, _ in blocks) for row in range(3)]
        lines = [1, m, n, len(blocks), 2, len(columns) - 1, line(rows[1:]), line(columns[1:])]
        lines += [3, len(blocks), line(pointers), line([j for _, j in blocks])]
        return lines + [f"{k}\n{line(block.T)}" for k, block in enumerate(blocks.values())]
    count = np.count_nonzero(A)
    sizes = f"{m}-by-{n}, nzmax: {count + 2} nnz: {count}"
    code = ["triplets", "columns", "rows", "half"].index(storage) + 1
    if storage in ("triplets", "half"):
        entries = [f"  {i} {j} : {A[i, j]}" for i, j in np.argwhere(A)]
        return [2, m, n, code, BANNER, f"triplet: {sizes}", *entries]
    A, layout, word = (A.T, "csr: ", "row") if storage == "rows" else (A, "", "col")
    lines, start = [2, m, n, code, BANNER, f"{layout}{sizes}, 1-norm: 7.5"], 0
    for j in range(A.shape[1]):
        rows = np.flatnonzero(A[:, j])
        lines.append(f"  {word} {j} : locations {start} to {start + len(rows) - 1}")
        lines += [f"    {i} : {A[i, j]}" for i in rows]
        start += len(rows)
    return lines


def text(*lines):
    return "".join(f"{item}\n" for item in lines)


def siconos(kind, storage="dense"):
    def matrix(A):
        return siconos_matrix(A, storage)

    lines = {
        "contact": [2, 2, *matrix(W), line(Q), line(MU)],
        "global-contact": [2, 2, *matrix(MASS), *matrix(H), line(FORCE), line(Q), line(MU)],
        "lcp": [4, *matrix(W), line(Q)],
        "mlcp": [1, 0, 1, 3, "0 1 4", "0 1", *matrix(W), line(Q)],
        "soclcp": [4, 2, *matrix(W), line(Q), "0 3 4", line(MU)],
    }
    return text(*lines[kind])


def written(writer, *args, **kwargs):
    stream = BytesIO()
    writer(stream, *args, **kwargs)
    return stream.getvalue()


def hdf5(datasets, **options):
    def write(stream):
        with h5py.File(stream, "w", **options) as file:
            file.update(datasets)

    return written(write)


def fclib_matrix(path, A, storage):
    if storage == "triplets":
        S = sp.coo_array(A)
        # The spare entry is out of range, as uninitialised memory would be.
        members = {"nz": [S.nnz], "i": [*S.row, -7], "p": [*S.col, 99], "x": [*S.data, np.nan]}
    else:
        S, code = (sp.csr_array(A), -2) if storage == "rows" else (sp.csc_array(A), -1)
        members = {"nz": [code], "i": S.indices, "p": S.indptr, "x": S.data}
    members |= {"m": [A.shape[0]], "n": [A.shape[1]], "nzmax": [50]}
    return {f"{path}/{name}": value for name, value in members.items()}


def fclib_local(storage="rows"):
    members = {"spacedim": [2], "vectors/q": Q, "vectors/mu": MU} | fclib_matrix("W", W, storage)
    return {f"fclib_local/{name}": value for name, value in members.items()}


def fclib_global(storage="triplets"):
    members = {"spacedim": [2], "vectors/f": FORCE, "vectors/w": Q, "vectors/mu": MU}
    members |= fclib_matrix("M", np.triu(MASS), storage) | fclib_matrix("H", H, storage)
    return {f"fclib_global/{name}": value for name, value in members.items()}


def matlab_73(stream, header=b"MATLAB 7.3 MAT-file"):
    S = sp.csc_array(W)
    with h5py.File(stream, "w", userblock_size=512) as file:
        file.update({"M/data": S.data, "M/ir": S.indices, "M/jc": S.indptr, "q": Q[None]})
        file.update({"soc": [[3.0]], "free": [[1.0]]})
        file["M"].attrs["MATLAB_sparse"] = np.uint64(4)
    stream.seek(0)
    stream.write(header)


def load(content, q=None, **options):
    """Load content from a file whose name says nothing. `q` is content too."""
    with tempfile.TemporaryDirectory() as folder:

        def save(name, data):
            Path(folder, name).write_bytes(data.encode() if isinstance(data, str) else data)
            return Path(folder, name)

        return io.load(save("problem", content), q=q and save("vector", q), **options)


def assert_holds(problem, **expected):
    for name, value in expected.items():
        np.testing.assert_array_equal(dense(getattr(problem, name)), value, err_msg=name)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        ("contact", {"W": W, "q": Q, "friction": MU, "dim": 2}),
        ("global-contact", {"M": MASS, "H": H, "f": FORCE, "w": Q, "friction": MU, "dim": 2}),
        ("lcp", {"M": W, "q": Q, "free": 0, "nonneg": 4}),
        ("mlcp", {"M": W, "q": Q, "free": 1, "nonneg": 3}),
        ("soclcp", {"M": W, "q": Q, "soc": (3, 1), "basis": np.diag([1, 0.3, 0.3, 1])}),
    ],
)
@pytest.mark.parametrize("rest", ["", "0\n", "1 2.5 3\nA remark, with 3 numbers.\n"])
def test_siconos(kind, storage, expected, rest):
    problem = load(siconos(kind, storage) + rest)
    assert_holds(problem, kind=kind, **expected)
    assert sp.issparse(getattr(problem, next(iter(expected)))) == (storage != "dense")


def test_mlcp_in_quarters():
    quarters = W[:1, :1], W[1:, 1:], W[:1, 1:], W[1:, :1]
    problem = load(text(0, 1, 1, 3, *map(line, quarters), line(Q)))
    assert_holds(problem, M=W, q=Q, free=1, nonneg=3)


def test_sparse_block_matrix_without_blocks():
    assert_holds(load(text(4, 1, 4, 4, 0, line(Q))), M=np.zeros((4, 4)), q=Q)


@pytest.mark.parametrize(
    ("rest", "kind"),
    [
        ("-1 2 3\n0\n", "contact"),
        ("1 3 3\n0.5\n1\n", "contact"),  # q begins like the header of H
        ("-1 2 3\n0 3\n0.5\n", "soclcp"),
        ("0 3 3 3 3\n1 0 0 0 1 0 0 0 1\n1 2 3\n0 0 0\n0.5\n", "global-contact"),
    ],
)
def test_kinds_that_begin_alike(rest, kind):
    assert load(text(3, 1, *siconos_matrix(MASS, "dense")) + rest).kind == kind


def test_ambiguous_kind_names_the_flag():
    content = text(2, 2, *siconos_matrix(W, "dense"), "0 4 4 4", "4 0.5")
    with pytest.raises(ValueError, match=r"ends before the end of the matrix H.*--kind contact"):
        load(content)
    assert_holds(load(content, kind="contact"), q=[0, 4, 4, 4], friction=[4, 0.5])


@pytest.mark.parametrize("storage", ["triplets", "rows", "columns"])
def test_fclib(storage):
    assert_holds(load(hdf5(fclib_local(storage))), W=W, q=Q, friction=MU, dim=2)
    problem = load(hdf5(fclib_global(storage)))
    assert_holds(problem, M=MASS, H=H, f=FORCE, w=Q, friction=MU, dim=2)
    assert sp.issparse(problem.M) and sp.issparse(problem.H)


def test_fclib_with_both_forms():
    content = hdf5(fclib_local() | fclib_global())
    with pytest.raises(ValueError, match="--kind contact or --kind global-contact"):
        load(content)
    assert_holds(load(content, kind="global-contact"), H=H)


@pytest.mark.parametrize(
    "content",
    [
        written(np.savez, M=W, q=Q, soc=[3], free=1),
        written(np.savez_compressed, M=W.astype(">f4"), q=Q[:, None], soc=3, free=[1.0]),
        written(np.savez, M=W, q=Q, soc=[3], free=1, notes=np.array([{}], dtype=object)),
        written(scipy.io.savemat, {"M": W, "q": Q, "soc": 3.0, "free": 1, "notes": {"a": "b"}}),
        written(scipy.io.savemat, {"M": W, "q": Q, "soc": 3, "free": True}, do_compression=True),
        written(scipy.io.savemat, {"M": sp.csc_array(W), "q": Q[:, None], "soc": 3, "free": 1}),
        written(matlab_73),
    ],
    ids=["npz", "compressed", "pickled extra", "mat", "mat 7", "sparse mat", "mat 7.3"],
)
def test_named_arrays(content):
    assert_holds(load(content), M=W, q=Q, soc=(3,), free=1, nonneg=0)
    assert_holds(load(content, free=0, nonneg=1), soc=(3,), free=0, nonneg=1)


@pytest.mark.parametrize(
    ("M", "q"),
    [
        (written(np.save, W), written(np.save, Q)),
        (written(sp.save_npz, sp.csc_array(W)), written(np.savez, q=Q)),
        (written(scipy.io.mmwrite, W), written(scipy.io.mmwrite, Q[:, None])),
        (written(scipy.io.mmwrite, sp.coo_array(W)), written(scipy.io.mmwrite, sp.coo_array([Q]))),
        (written(np.savetxt, W, header="M"), written(np.savetxt, Q)),
    ],
    ids=["npy", "sparse npz", "array", "coordinate", "table"],
)
def test_matrix_and_vector_in_two_files(M, q):
    assert_holds(load(M, q, soc=[2, 2]), M=W, q=Q, soc=(2, 2))


@pytest.mark.parametrize("store", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(("symmetry", "M"), [("symmetric", W + W.T), ("skew-symmetric", W - W.T)])
def test_matrix_market_symmetries(store, symmetry, M):
    content = written(scipy.io.mmwrite, store(M), symmetry=symmetry)
    assert_holds(load(content, line(Q), nonneg=4), M=M)


def test_matrix_market_pattern():
    content = written(scipy.io.mmwrite, sp.coo_array(W), field="pattern")
    assert_holds(load(content, line(Q), nonneg=4), M=W != 0)


def test_cbf():
    problem = load(CBF)
    assert_holds(problem, zero=1, nonneg=4, soc=(2, 3, 2), offset=-7, maximize=True)
    assert_holds(problem, c=[-2, 0, 0, 1, 0, 0, 0, 0, 0])
    x = np.random.default_rng(0).normal(size=9)
    linear = [x[1] - 1, -(x[0] - x[4] - 1.5), -(x[2] - 8), x[0], -x[4]]
    rotated = [(x[1] + x[2]) / np.sqrt(2), (x[1] - x[2]) / np.sqrt(2), x[3]]
    expected = [*linear, 1 - x[5], x[7], *rotated, x[5], x[6]]
    np.testing.assert_allclose(problem.b - problem.A @ x, expected)


@pytest.mark.parametrize("P", [QP["P"], sp.triu(QP["P"], format="csc")], ids=["full", "triangle"])
def test_quadratic_program(P):
    problem = load(written(scipy.io.savemat, QP | {"P": P}))
    assert_holds(problem, P=[[2, 1], [1, 2]], c=[1, 3], offset=10, zero=1, nonneg=3)
    assert_holds(problem, A=[[1, 1], [1, 0], [0, 1], [0, -1]], b=[1, 5, 6, -0.25])
