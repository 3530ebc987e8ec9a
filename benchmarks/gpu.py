"""Check answers and derivatives on the default device against NumPy, then time batches there.

Run `python benchmarks/gpu.py`. It needs optimistix and no other peer. It starts nothing new once
`--minutes` have passed, and exits with 1 if a check fails.
"""

import argparse
import sys
import time

import families
import fischer_burmeister
import jax
import jax.numpy as jnp
import numpy as np
from timing import heading, measure, row

import sppa_jax as sj

N, CHECKED = 32, 2048
# What the solver is asked for, what NumPy must confirm, and the error allowed to a derivative.
TOLERANCES = {"float64": (1e-8, 1e-7, 1e-5), "float32": (1e-3, 1e-2, 1e-2)}


def check(precision, psd, width):
    """A batch at n = 48 and its gradient in q, with a singular M in every eighth member."""
    rng, n, (_, residual_tol, slope_tol) = np.random.default_rng(0), 48, TOLERANCES[precision]
    M = families.gram(rng, CHECKED, n, n) + 0.1 * np.eye(n)
    M = (M if psd else M + families.skew(rng, CHECKED, n)).astype(precision)
    q, dq = rng.normal(size=(2, CHECKED, n)).astype(precision)
    # The last cone of those members can rest anywhere, which takes the derivative to the SVD.
    M[::8, -width:] = M[::8, :, -width:] = q[::8, -width:] = dq[::8, -width:] = 0
    weights, x0 = np.arange(n) < n - width, np.tile(np.eye(width)[0], n // width).astype(precision)

    def loss(q, M):
        found = sj.solve_batch(sj.Affine(M, q, psd=psd), sj.Cone([width] * (n // width)), x0)
        return jnp.sum(found.x[:, :-width]), found

    slope, found = jax.device_get(jax.jit(jax.grad(loss, has_aux=True))(q, M))
    x, M, q = (a.astype(float) for a in (found.x, M, q))
    residual = families.residuals(families.affine, (M, q), x, width).max()

    # (I − D + DM) dx = −D dq, with the projection's derivative D by central differences.
    z, step = x - np.einsum("bij,bj->bi", M, x) - q, 1e-7 * np.eye(n)
    D = (
        families.project(z[:, None] + step, width) - families.project(z[:, None] - step, width)
    ) / 2e-7
    dx = np.linalg.pinv(np.eye(n) - D + D @ M, 1e-6) @ (-D @ dq[..., None])
    errors = np.abs(np.sum(slope * dq, 1) - dx[..., 0] @ weights) / np.linalg.norm(dx, axis=(1, 2))
    error = errors[~found.degenerate].max()
    passed = found.success.all() and residual < residual_tol and error < slope_tol
    kind = "symmetric" if psd else "nonsymmetric"
    row(
        precision,
        kind,
        found.success.sum(),
        f"{residual:.0e}",
        f"{error:.0e}",
        "yes" if passed else "NO",
    )
    return passed


def peaks(precision, size):
    """The device's bytes a second in a copy, and operations a second in a matrix product."""
    a = jnp.ones((size, size), precision)
    copy = measure(jax.jit(lambda a: a + 1), a).seconds
    product = measure(jax.jit(lambda a: jnp.matmul(a, a, precision="highest")), a).seconds
    return 2 * a.nbytes / copy, 2 * size**3 / product


def time_batch(precision, count, bandwidth, arithmetic):
    tol = TOLERANCES[precision][0]

    def draw(index):
        F = sj.problems.soclcp5(jax.random.key(index), N, dtype=precision).F
        return F.M, F.q

    def ours(M, q):
        found = sj.solve_batch(sj.Affine(M, q, psd=True), sj.Cone([N]), tol=tol)
        return found.success, found.steps

    def peer(data):
        start = fischer_burmeister.axis(N, N).astype(precision)
        return fischer_burmeister.solve(
            lambda x, data: families.affine(jnp, x, *data), data, start, N, "newton", tol, 50
        )[1]

    data = sj.map_batch(draw, jnp.arange(count))
    mine = measure(jax.jit(ours), *data)
    with jax.default_matmul_precision("highest"):
        theirs = measure(jax.jit(lambda data: jax.lax.map(peer, data, batch_size=100_000)), data)
    # The least that a step must do: read M, and one Cholesky factorisation with its solves.
    rate = int(mine.result[1].sum()) / mine.seconds
    shares = rate * data[0][0].nbytes / bandwidth, rate * (N**3 / 3 + 4 * N * N) / arithmetic
    row(
        precision,
        f"{count:,}",
        f"{mine.result[0].mean():.1%}, {theirs.result.mean():.1%}",
        f"{1e6 * mine.seconds / count:.3g}",
        f"{1e6 * theirs.seconds / count:.3g}",
        f"{theirs.seconds / mine.seconds:.1f}×",
        *(f"{share:.1%}" for share in shares),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", nargs="+", type=int, default=[10**5, 10**3, 10**6, 10**4])
    parser.add_argument("--minutes", type=float, default=8.5)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    deadline, device = time.monotonic() + 60 * options.minutes, jax.devices()[0]
    print(f"JAX {jax.__version__} on {device.device_kind}")

    heading("Precision", "M", f"Solved of {CHECKED}", "Residual", "Derivative's error", "Passed")
    passed = [check(p, psd, 3 if psd else 4) for p in TOLERANCES for psd in (True, False)]

    limits = {p: peaks(p, 2048 if device.platform == "cpu" else 8192) for p in TOLERANCES}
    for precision, (bandwidth, arithmetic) in limits.items():
        print(
            f"\n{precision}: {bandwidth / 1e9:.0f} GB/s and {arithmetic / 1e9:.0f} GFLOP/s measured"
        )
    heading(
        "Precision",
        "Batch",
        "Solved: ours, optimistix",
        "Ours, µs",
        "optimistix, µs",
        "Ratio",
        "Bandwidth",
        "Arithmetic",
    )
    for count in options.counts:
        for precision in TOLERANCES:
            if time.monotonic() < deadline:
                time_batch(precision, count, *limits[precision])
            else:
                row(precision, f"{count:,}", "out of time")
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
