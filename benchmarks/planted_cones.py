"""Planted monotone problems on exponential, power and semidefinite cones.

Run `python benchmarks/planted_cones.py`. Moreau's decomposition of a random point gives x and y,
and q makes F(x) = y. A success is false if x or F(x) is outside its cone, or their product is
not 0, by the cones' definitions in NumPy and float64.
"""

import argparse
import time
import warnings

import jax
import numpy as np
from timing import heading, row

import sppa_jax as sj

SIZE = 30
CONES = {
    "exponential": sj.Cone(exp=10),
    "power": sj.Cone(power=np.linspace(0.1, 0.9, 10)),
    "semidefinite": sj.Cone(semidefinite=[5, 5]),
}
MAPS = "symmetric", "skew", "nonlinear"
FALSE = {np.float64: 1e-9, np.float32: 1e-3}


def outside(name, v, dual):
    """By how much each member's v is outside the cones of that name, or their duals."""
    if name == "semidefinite":
        i, j = np.triu_indices(5)
        matrices = np.zeros((len(v), 2, 5, 5))
        matrices[..., j, i] = v.reshape(-1, 2, 15) / np.where(i == j, 1, 2**0.5)
        return -np.linalg.eigvalsh(matrices).min(axis=(1, 2))
    x, y, z = np.moveaxis(v.reshape(len(v), -1, 3), -1, 0)
    low, high = np.zeros_like(x), np.abs(v).max() + np.ones_like(x)
    for _ in range(80):  # the least move along an inner direction that ends inside
        t = (low + high) / 2
        with np.errstate(all="ignore"):
            if name == "power":
                a = np.array(CONES[name].power)
                a, b, u, w = a, 1 - a, (x + t) / a**dual, (y + t) / (1 - a) ** dual
                inside = (u > 0) & (w > 0) & (u**a * w**b >= np.abs(z))
            else:
                r, s, e = (x - y - 2 * t, t - x, z + t) if dual else (x - t, y + t, z + t)
                inside = (s > 0) & (e > 0) & (s * np.log(e / s) >= r)
        low, high = np.where(inside, low, t), np.where(inside, t, high)
    return high.max(axis=1)


def cubic(x, M, q):
    return M @ x + x**3 + q


def planted(name, kind, count, seed=0):
    """M and q of a batch. M has half the rank, or is skew."""
    rng, cone = np.random.default_rng(seed), CONES[name]
    v = rng.normal(size=(count, SIZE))
    with jax.enable_x64(True):
        x = np.asarray(jax.jit(jax.vmap(cone.project))(v))
    B, S = rng.normal(size=(2, count, SIZE, SIZE)) / SIZE**0.5
    half, skew = B[..., : SIZE // 2] @ B[..., : SIZE // 2].mT, (S - S.mT) / 2
    M = {"symmetric": half, "skew": skew, "nonlinear": half + skew}[kind]
    return M, (x - v) - np.einsum("bij,bj->bi", M, x) - (kind == "nonlinear") * x**3


def tally(name, kind, count, dtype, **options):
    """How many are solved, how many of those falsely, and the median of the steps."""
    M, q = (part.astype(dtype) for part in planted(name, kind, count))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sj.SolveWarning)
        F, args = (cubic, (M, q)) if kind == "nonlinear" else (sj.Affine(M, q), ())
        found = sj.solve_batch(F, CONES[name], args=args, **options)
    x, success = np.float64(found.x), np.asarray(found.success)
    y = np.einsum("bij,bj->bi", np.float64(M), x) + (kind == "nonlinear") * x**3 + q
    size = np.abs(q).max(axis=1)
    errors = outside(name, x, False), outside(name, y, True), np.abs(np.sum(x * y, 1)) / size
    false = success & ~(np.max(errors, axis=0) <= FALSE[dtype] * size)
    return success.sum(), false.sum(), np.median(found.steps)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--cones", nargs="+", default=list(CONES), choices=CONES)
    parser.add_argument("--maps", nargs="+", default=MAPS, choices=MAPS)
    parser.add_argument("--interior", action="store_true", help="use InteriorPoint")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options = {"solver": sj.InteriorPoint()} if args.interior else {}
    heading("cone", "F", "float64: solved, false, steps", "float32", "seconds")
    for name in args.cones:
        for kind in args.maps:
            began = time.perf_counter()
            counts = [tally(name, kind, args.count, dtype, **options) for dtype in FALSE]
            cells = (", ".join(f"{value:g}" for value in own) for own in counts)
            row(name, kind, *cells, f"{time.perf_counter() - began:.0f}")


if __name__ == "__main__":
    main()
