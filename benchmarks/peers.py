"""Other solvers on batches of problems, each in the set-ups that suit it best.

A peer yields (set-up, count, run), where run(M, q) solves the first `count` problems and returns
x. The conic solvers take a symmetric problem as the program min ½xᵀMx + qᵀx over the cone.
"""

import itertools
from concurrent.futures import ThreadPoolExecutor

import fischer_burmeister
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from timing import cores

from sppa_jax._lanes.capacity import lapack_lanes

TOL = 1e-9
PLAIN = "jit, vmap"


def value_and_gradient(solve):
    """x, after the gradient of its sum in M and q."""

    def loss(M, q):
        x = solve(M, q)
        return x.sum(), x

    return lambda M, q: jax.grad(loss, (0, 1), has_aux=True)(M, q)[::-1]


def optimistix(work):
    def one(data):
        start = fischer_burmeister.axis(work.n, work.width)
        return fischer_burmeister.solve(
            lambda x, data: work.F(jnp, x, *data), data, start, work.width, "newton", TOL, 50
        )[0]

    def compiled(solve):
        return jax.jit(value_and_gradient(solve) if work.gradient else solve)

    def chunks(size):
        return compiled(lambda *data: jax.lax.map(one, data, batch_size=size))

    cached, unsplit = max(2**14 // work.n**2, 2), lapack_lanes(work.n)
    yield PLAIN, work.count, compiled(lambda *data: jax.vmap(one)(data))
    yield f"jit, chunks of {cached}", work.count, chunks(cached)
    if (devices := jax.device_count()) > 1:
        name = f"jit, chunks of {unsplit}, {devices} devices"
        yield name, work.count, on_each_device(chunks(unsplit))


def on_each_device(solve):
    """A call for each shard of the data, all at once. lineax does not run in a `shard_map`."""

    def run(M, q):
        def join(*parts):
            shape = len(q), *parts[0].shape[1:]
            return jax.make_array_from_single_device_arrays(shape, q.sharding, list(parts))

        shards = zip(M.addressable_shards, q.addressable_shards, strict=True)
        return jax.tree.map(join, *[solve(M.data, q.data) for M, q in shards])

    return run


def moreau(work):
    import moreau

    if not work.symmetric:
        return
    n, count, starts = work.n, work.count // 8, range(0, work.n, work.width)
    direct = [
        moreau.DirectConeSpec(kind="soc", indices=[*range(i, i + work.width)]) for i in starts
    ]
    forms = {
        "slacks": (n, moreau.Cones(so_cone_dims=[work.width] * len(starts))),
        "direct cones": (0, moreau.Cones(dir_cones=direct)),
    }
    for (form, (m, cones)), method in itertools.product(forms.items(), ("qdldl", "faer-1t")):
        pattern = np.arange(n + 1) * n, np.tile(np.arange(n), n), np.arange(m + 1), np.arange(m)
        inner = moreau.IPMSettings(direct_solve_method=method)
        settings = moreau.Settings(
            device="cpu", batch_size=count, enable_grad=work.gradient, ipm_settings=inner
        )
        solver = moreau.CompiledSolver(n, m, *pattern, cones, settings)

        def run(M, q, solver=solver, m=m):
            solver.setup(np.asarray(M).reshape(count, -1), -np.ones((count, m)))
            x = np.asarray(solver.solve(np.asarray(q), np.zeros((count, m))).x)
            return (x, solver.backward(np.ones((count, n)))["dq"]) if work.gradient else x

        yield f"{form}, {method}", count, run


def _loops(work, solve_one):
    """A plain loop, and the same on a thread for each core."""
    if not work.symmetric or work.gradient:
        return
    rows, columns = np.triu_indices(work.n)
    order = np.lexsort((rows, columns))
    rows, columns, bounds = rows[order], columns[order], np.r_[0, np.cumsum(range(1, work.n + 1))]
    A = -sp.eye(work.n, format="csc")

    def one(M, q):
        return solve_one(sp.csc_matrix((M[rows, columns], rows, bounds), M.shape), q, A)

    def threads(M, q):
        with ThreadPoolExecutor(cores()) as pool:
            return np.array(list(pool.map(one, np.asarray(M), np.asarray(q))))

    count = work.count // 16
    yield "loop", count, lambda M, q: np.array(list(map(one, np.asarray(M), np.asarray(q))))
    yield "threads", count, threads


def clarabel(work):
    import clarabel

    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    cones = [clarabel.SecondOrderConeT(work.width)] * (work.n // work.width)
    return _loops(
        work, lambda P, q, A: clarabel.DefaultSolver(P, q, A, 0 * q, cones, settings).solve().x
    )


def scs(work):
    import scs

    def one(P, q, A):
        data, cones = (
            {"P": P, "A": A, "b": 0 * q, "c": q},
            {"q": [work.width] * (work.n // work.width)},
        )
        return scs.SCS(data, cones, eps_abs=TOL, eps_rel=TOL, verbose=False).solve()["x"]

    return _loops(work, one)


def cvxpylayers(work):
    import cvxpy as cp
    from cvxpylayers.jax import CvxpyLayer

    if not work.gradient:
        return
    x, root, q = cp.Variable(work.n), cp.Parameter((work.n, work.n)), cp.Parameter(work.n)
    cones = [cp.SOC(x[i], x[i + 1 : i + work.width]) for i in range(0, work.n, work.width)]
    program = cp.Problem(cp.Minimize(cp.sum_squares(root @ x) / 2 + q @ x), cones)
    layer = CvxpyLayer(program, [root, q], [x])
    for method, options in [("Clarabel", {}), ("SCS", {"eps": TOL})]:
        options = options | {"solve_method": method, "mode": "dense"}

        def solve(M, q, options=options):
            return layer(jnp.linalg.cholesky(M).mT, q, solver_args=options)[0]

        yield method, 32, value_and_gradient(solve)


PEERS = {peer.__name__: peer for peer in (optimistix, moreau, clarabel, scs, cvxpylayers)}
