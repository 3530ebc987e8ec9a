"""Large problems with a gradient, and the sparse factorisations that were considered.

Run `SPPA_JAX_DATA=... python benchmarks/large.py`. Each solve has a process of its own, so its
time includes compilation and its peak memory is its own.
"""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
import qdldl
import scipy.sparse as sp
from contact_tools import folder, local_error, local_form
from jax.experimental.sparse import BCOO
from scipy.sparse.linalg import splu
from timing import heading, in_fresh_process, peak_bytes, row

import sppa_jax as sj

PILE = "fc2d_granularflowonwall_07002_00801.dat"
GRID = (167, 200)
COUPLING = np.array([[2.0, 0.5, 0.3], [0.5, 1.5, -0.4], [0.3, -0.4, 1.0]])
CENTRE = 4.01  # 4 would be the Laplacian itself


def sheet(grid):
    """M and q of an elastic sheet with a cone of size 3 at each node. Its load varies in space."""
    lines = [sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(n, n)) for n in grid]
    stencil = CENTRE * sp.eye_array(np.prod(grid)) - sp.kronsum(*lines[::-1])
    i, j = np.indices(grid).reshape(2, -1)
    waves = np.column_stack([np.sin(i / 9) * np.cos(j / 7), np.cos(i / 13) / 2, np.sin(j / 11) / 2])
    noise = np.random.default_rng(0).normal(scale=0.3, size=waves.shape)
    return sp.kron(stencil, COUPLING, format="csr"), (waves + noise).ravel()


def sheet_map(x, q):
    """The same Mx + q on `GRID`, without a matrix."""
    v = jnp.pad(x.reshape(*GRID, 3) @ COUPLING, ((1, 1), (1, 1), (0, 0)))
    around = v[:-2, 1:-1] + v[2:, 1:-1] + v[1:-1, :-2] + v[1:-1, 2:]
    return (CENTRE * v[1:-1, 1:-1] - around).ravel() + q


def sheet_case(matrix_free):
    M, q = sheet(GRID)
    cone = sj.Cone([3] * (len(q) // 3))

    def solve(q, M):
        if matrix_free:
            return sj.solve(sheet_map, cone, args=(q,))
        return sj.solve(sj.Affine(M, q), cone)

    # With friction 1 the cone is the standard one, and the shift of q cancels De Saxcé's term.
    def error(x):
        shift = np.zeros((len(q) // 3, 3))
        shift[:, 0] = np.linalg.norm((M @ x + q).reshape(-1, 3)[:, 1:], axis=1)
        return local_error(M, q - shift.ravel(), np.ones(len(shift)), x)

    return solve, q, None if matrix_free else BCOO.from_scipy_sparse(M), error


def pile_case(path):
    problem = sj.io.load(path)
    (W, q), friction = local_form(problem), problem.friction

    def solve(q, W):
        return sj.contact.solve_coulomb(W, q, friction, dim=problem.dim)

    return solve, q, BCOO.from_scipy_sparse(W), lambda r: local_error(W, q, friction, r)


def measure(case, argument):
    """The cells of one row: a solve with the gradient of ‖y‖² in q."""
    jax.config.update("jax_enable_x64", True)
    solve, q, matrix, error = case(argument)

    def loss(q, matrix):
        solution = solve(q, matrix)
        return solution.y @ solution.y, solution

    start = time.perf_counter()
    run = jax.jit(jax.value_and_grad(loss, has_aux=True)).lower(q, matrix).compile()
    compiled = time.perf_counter()
    (value, solution), gradient = jax.block_until_ready(run(q, matrix))
    end, peak = time.perf_counter(), peak_bytes()
    # Scaling q scales y, so Euler's identity gives the derivative along q.
    defect = abs(gradient @ q / (2 * value) - 1)
    return (
        len(q),
        sj.Status(int(solution.status)).name,
        int(solution.steps),
        f"{error(np.asarray(solution.x)):.1e}",
        f"{defect:.1e}",
        f"{compiled - start:.1f}",
        f"{end - start:.1f}",
        f"{peak / 1e9:.2f}",
    )


def solves(files):
    cases = {"Sheet, sparse": (sheet_case, False), "Sheet, matrix-free": (sheet_case, True)}
    if files is not None:
        cases = {"7,002 contacts": (pile_case, files / PILE), **cases}
    titles = "Unknowns", "Status", "Steps", "Error", "Gradient error along q"
    heading("Problem", *titles, "Compile (s)", "Total (s)", "Peak (GB)")
    for name, case in cases.items():
        row(name, *in_fresh_process(measure, *case))


# Each takes a matrix, does what can be done once, and returns a factorisation with one solve.
def by_qdldl(matrix):
    upper = sp.triu(matrix, format="csc")
    factors = qdldl.Solver(upper, upper=True)

    def solve(b):
        factors.update(upper, upper=True)
        return factors.solve(b)

    return solve


def by_superlu(matrix):
    return lambda b: splu(matrix).solve(b)


def by_ordered_superlu(matrix):
    order = qdldl.Solver(matrix).factors()[2]
    ordered, back = matrix[order][:, order], np.argsort(order)
    return lambda b: splu(ordered, "NATURAL", 0.01, relax=1, panel_size=4).solve(b[order])[back]


def by_klujax(matrix):
    import klujax

    entries = matrix.tocoo()
    i, j, values = map(jnp.asarray, (*entries.coords, entries.data))
    symbolic = klujax.analyze(i, j, matrix.shape[0])
    return lambda b: np.asarray(klujax.solve_with_symbol(i, j, values, b, symbolic))


def milliseconds(method, matrix):
    b = np.random.default_rng(0).normal(size=matrix.shape[0])
    try:
        solve = method(matrix)
    except ImportError:
        return "not installed"
    if np.linalg.norm(matrix @ solve(b) - b) > 1e-8 * np.linalg.norm(b):
        return "inaccurate"
    times = []
    for _ in range(3):
        start = time.process_time()
        solve(b)
        times.append(time.process_time() - start)
    return f"{1e3 * min(times):.3g}"


def factorisations(files):
    jax.config.update("jax_enable_x64", True)
    matrices = {"Sheet, 60 × 60": sheet((60, 60))[0]}
    for name in [] if files is None else ["Capsules-i125-1213.hdf5", "RockPile_tob1.dat", PILE]:
        W = local_form(sj.io.load(files / name))[0]
        matrices[name] = (W + W.T) / 2 + 0.01 * sp.diags_array(W.diagonal())
    methods = {
        "qdldl": by_qdldl,
        "SuperLU": by_superlu,
        "SuperLU in qdldl's order": by_ordered_superlu,
        "klujax": by_klujax,
    }
    print(
        "\nCPU milliseconds to factorise and solve, with any analysis of the pattern done before:"
    )
    heading("Symmetric matrix", "Unknowns", *methods)
    for name, matrix in matrices.items():
        matrix = sp.csc_array(matrix)
        row(name, matrix.shape[0], *(milliseconds(method, matrix) for method in methods.values()))


def main():
    parts = {"solves": solves, "factorisations": factorisations}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=parts)
    only, files = parser.parse_args().only, folder()
    for name, part in parts.items():
        if only in (None, name):
            part(files)


if __name__ == "__main__":
    main()
