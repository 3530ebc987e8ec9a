"""No shape of an operand ends the process, and a batch gives what its members give alone.

`.ci/kernels` runs these under sanitizers.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from tools import close

from sppa_jax._kernels import Entries, SolveBy
from sppa_jax._kernels.cpu import calls
from sppa_jax._solvers import compiled

SIZES = st.lists(st.sampled_from([0, 1, 1, 2, 3]), max_size=3)
LANES, COLUMNS = st.sampled_from([0, 1, 2, 9]), st.sampled_from([0, 1, 3])
MAPPED = st.tuples(*[st.booleans()] * 3)
DTYPES = st.sampled_from(["f4", "f8"])


def unknowns(sizes):
    return sum(max(size, 1) for size in sizes)


def parts(sizes, *more):
    """A = B = I/2 in their packed form, a unit of 1, and so many more ones."""
    n = unknowns(sizes)
    half = np.r_[np.zeros(n), np.full(3 * len(sizes), 0.5)]
    return np.r_[half, half, np.ones(n + sum(more))]


def entries(sizes, primal, count):
    """The pattern of a program with so many entries, some repeated and some out of range."""
    n = primal + unknowns(sizes)
    indices = np.random.default_rng(count).integers(-1, n + 1, (count, 2)).astype(np.int32)
    indices[:, 1] = np.where(indices[:, 0] < primal, indices[:, 0], indices[:, 1])
    return lambda values: Entries(values, indices, np.arange(n, dtype=np.int32), primal)


def check(kernel, operands, dtype, lanes, mapped, columns=None):
    """`kernel` on `lanes` members, which are unequal in the `mapped` operands and share the rest.

    With `columns`, each has so many copies of its last operand.
    """
    operands = [np.asarray(x, dtype) for x in operands]
    mapped = [True, *mapped[1:]] if not any(mapped[: len(operands)]) else mapped
    axes = [0 if own else None for own in mapped[: len(operands)]]
    if columns is not None and 0 not in axes[:-1]:
        axes[0] = 0  # a vmap over right-hand sides alone is one over columns
    factors = 1 + np.arange(lanes, dtype=dtype) / 16
    pairs = zip(operands, axes, strict=True)
    batch = [x if axis is None else np.multiply.outer(factors, x) for x, axis in pairs]

    def member(*own):
        if columns is None:
            return kernel(*own)
        return jax.vmap(lambda b: kernel(*own[:-1], b))(jnp.tile(own[-1], (columns, 1)))

    found = jax.device_get(jax.jit(jax.vmap(member, axes))(*batch))
    assert all(len(part) == lanes for part in found)
    if lanes and columns != 0:
        last = [x if a is None else x[-1] for x, a in zip(batch, axes, strict=True)]
        own = found[0][-1] if columns is None else found[0][-1, -1]
        close(own, jax.jit(kernel)(*last)[0], 1e-3 if dtype == "f4" else 1e-9)


def check_linear(kernels, sizes, dtype, lanes, mapped, columns, method):
    n, definite = unknowns(sizes), method == SolveBy.DEFINITE
    J, rhs = np.eye(n) + 0.1, np.ones(n)
    if system := kernels.system(sizes, np.dtype(dtype), method):
        check(system, [J, parts(sizes, n, 1), rhs], dtype, lanes, mapped, columns)
    if factors := kernels.factors(n, np.dtype(dtype), definite):
        check(factors.factorise, [J], dtype, lanes, mapped)

        def solve(J, rhs):
            return [factors.substitute(factors.factorise(J)[0], rhs)]

        check(solve, [J, rhs], dtype, lanes, mapped, columns)


def test_linear_kernels(cpu_kernels):
    @settings(max_examples=40)
    @example([], "f8", 2, (True,) * 3, 1, SolveBy.PIVOTED)
    @given(SIZES, DTYPES, LANES, MAPPED, COLUMNS, st.sampled_from(SolveBy))
    def run(sizes, dtype, lanes, mapped, columns, method):
        check_linear(cpu_kernels, sizes, dtype, lanes, mapped, columns, method)

    run()


def test_linear_kernels_of_a_gpu(gpu_kernels):
    @settings(max_examples=12)
    @given(st.sampled_from([[], [0, 2]]), LANES, MAPPED, COLUMNS)
    def run(sizes, lanes, mapped, columns):
        check_linear(gpu_kernels, sizes, "f4", lanes, mapped, columns, SolveBy.DEFINITE)

    run()


def test_the_affine_kernel(cpu_kernels):
    @given(SIZES, DTYPES, LANES, MAPPED, st.booleans())
    def run(sizes, dtype, lanes, mapped, judged):
        n = unknowns(sizes)
        options = None if judged else np.asarray(1e-4, dtype), sizes

        def kernel(M, q, x0):
            return calls.affine(M, q, x0, *options, compiled._settings(q), 50, False, True)[1:]

        check(kernel, [np.eye(n) + 0.1, -np.ones(n), np.zeros(n)], dtype, lanes, mapped)

    run()


@pytest.mark.parametrize(("lanes", "count", "dtype"), [(0, 6, "f8"), (2, 0, "f4"), (9, 40, "f8")])
def test_the_kernels_of_programs_on_framed_blocks(cpu_kernels, lanes, count, dtype):
    kinds = [calls.Framed(*row) for row in [(4, 1, 3), (3, 1, 2), (6, 2, 0), (5, 3, 0.3)]]
    sizes, order = [0, 0, 1, 3, 6, 3, 3], [own.block for own in kinds]
    matrix, n, framed = entries(sizes[2:], 2, count), 18, 15
    half = np.r_[np.zeros(n), np.full(3 * (len(sizes) + framed), 0.5)]
    given = np.r_[half, half, np.ones(n), *(np.eye(sizes[block]).ravel() for block in order)]

    def saddle(values, parts, rhs):
        return calls.saddle(matrix(values), parts, rhs, sizes, 3e-8, True, order)

    def program(values, scales, q):
        own = compiled._polish_settings(q), compiled._path_settings(q), 30, True, kinds
        found = calls.program(matrix(values), scales, q, 0 * q, None, sizes, *own)
        return [jnp.where(found.solved, q @ found.x, 0)]

    check(saddle, [np.ones(count), given, np.ones(n)], dtype, lanes, (True,) * 3, 3)
    check(program, [np.ones(count), np.ones(len(sizes)), np.ones(n)], dtype, lanes, (True,) * 3)


def test_the_kernels_of_programs(cpu_kernels):
    @settings(max_examples=40)
    @example([], 2, 0, "f8", 2, (True,) * 3, 1)
    @given(SIZES, st.integers(0, 2), st.sampled_from([0, 1, 6]), DTYPES, LANES, MAPPED, COLUMNS)
    def run(cones, primal, count, dtype, lanes, mapped, columns):
        sizes, matrix = [0] * primal + cones, entries(cones, primal, count)
        n = unknowns(sizes)

        def saddle(values, parts, rhs):
            return calls.saddle(matrix(values), parts, rhs, sizes, 3e-8, False)

        def program(values, scales, q):
            own = compiled._polish_settings(q), compiled._path_settings(q)
            found = calls.program(matrix(values), scales, q, 0 * q, None, sizes, *own, 30, True)
            return [jnp.where(found.solved, q @ found.x, 0)]

        check(saddle, [np.ones(count), parts(sizes), np.ones(n)], dtype, lanes, mapped, columns)
        check(program, [np.ones(count), np.ones(len(sizes)), np.ones(n)], dtype, lanes, mapped)

    run()
