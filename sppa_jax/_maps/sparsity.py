"""A sparse Jacobian from its pattern, by the compression of Curtis, Powell and Reid.

Columns that share no row get one colour, and one JVP gives all their entries.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Int

from .._compat import Traced, bcoo_of_any_arrays, import_asdex, is_traced
from .._util.arrays import Vector, epsilon
from .._util.checks import as_matrix, check_shape
from .base import matvec

_FEW_COLOURS = 64  # so many JVPs are too cheap to be worth needing reverse mode as well
# Traced indices make every entry possible. Beyond so many unknowns, listing them takes gigabytes.
_LARGEST_FULL = 2000
_CANCELLED = 100  # roundings of the largest row's terms that cancellation may leave in any row
_HIDDEN = 1e-3  # the most of a row that the check of a pattern puts down to rounding


class Colouring(eqx.Module):
    """A pattern, with a colour for each column.

    A long row, such as a budget's, would need a colour for each entry. It takes one VJP instead.
    """

    indices: Int[Array, "entries 2"]
    colours: Int[Array, " n"]
    long_rows: Int[Array, " long"]
    count: int = eqx.field(static=True)

    @staticmethod
    def of(pattern: Any, reversible: Callable[[], bool]) -> "Colouring":
        pattern = pattern + sp.eye_array(pattern.shape[0], dtype=bool, format="csr")
        lengths = np.diff(pattern.indptr)
        order = np.argsort(-lengths, kind="stable")
        products = np.arange(len(order)) + np.maximum(lengths[order], _FEW_COLOURS)
        # Rows that are all about as long gain nothing, so the saving must be clear.
        long = int(np.argmin(products)) if len(order) and 2 * products.min() < products[0] else 0
        long = long if long and reversible() else 0
        colours = _greedy(pattern[order[long:]].tocsc())
        indices = np.column_stack(pattern.tocoo().coords)
        arrays: Any = (part.astype(np.int32) for part in (indices, colours, np.sort(order[:long])))
        return Colouring(*arrays, count=int(colours.max(initial=0)) + 1)

    @property
    def pattern(self) -> BCOO:
        ones = np.broadcast_to(np.True_, len(self.indices))
        return bcoo_of_any_arrays(ones, self.indices, 2 * self.colours.shape)

    def jacobian(
        self, F: Callable[[Vector], Vector], x: Vector, without: Array | bool = False
    ) -> BCOO:
        """F′(x), with zeros in the columns marked in `without`."""
        rows, columns = jnp.asarray(self.indices).T
        seeds = jax.nn.one_hot(self.colours, self.count, dtype=x.dtype, axis=0)
        compressed = jax.vmap(lambda seed: jax.jvp(F, (x,), (seed,))[1])(seeds)
        values = compressed[jnp.asarray(self.colours)[columns], rows]
        if len(self.long_rows):
            (whole,) = jax.vmap(jax.vjp(F, x)[1])(
                jax.nn.one_hot(self.long_rows, len(x), dtype=x.dtype)
            )
            slot = jnp.full(len(x), -1).at[self.long_rows].set(np.arange(len(self.long_rows)))[rows]
            values = jnp.where(slot < 0, values, whole[slot, columns])
        values = jnp.where(jnp.broadcast_to(without, x.shape)[columns], 0, values)
        return BCOO((values, self.indices), shape=2 * x.shape)

    def misses(self, F: Callable[[Vector], Vector], x: Vector) -> Bool[Array, " n"]:
        """The rows in which a product with a pseudo-random vector shows an entry to be missing."""
        probe = jnp.asarray(np.random.default_rng(0).uniform(1, 2, len(x)), x.dtype)
        J = self.jacobian(F, x)
        terms = matvec(BCOO((jnp.abs(J.data), J.indices), shape=J.shape), probe)
        error = jnp.abs(matvec(J, probe) - jax.jvp(F, (x,), (probe,))[1])
        cancelled = jnp.minimum(
            _CANCELLED * epsilon(x) * jnp.max(terms, initial=0), _HIDDEN * terms
        )
        return error > epsilon(x) ** 0.5 * terms + cancelled


def _greedy(pattern: Any) -> np.ndarray:
    """For each column in turn, the first colour that none of its rows has yet."""
    taken = [0] * pattern.shape[0]  # each row's colours, as a set of bits
    colours, entries = [], pattern.indices.tolist()
    for start, stop in itertools.pairwise(pattern.indptr.tolist()):
        rows = entries[start:stop]
        used = functools.reduce(operator.or_, map(taken.__getitem__, rows), 0)
        first_free = ~used & (used + 1)
        for row in rows:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours, int)


def read_pattern(sparsity: Any, F: Traced, x: jax.ShapeDtypeStruct) -> sp.csr_array:
    """The entries that a user's `sparsity` allows. A sparse matrix allows all that it stores."""
    if isinstance(sparsity, str):
        if sparsity != "auto":
            raise ValueError(f'`sparsity` must be a pattern or "auto", but got {sparsity!r}.')
        return _detect(F, x)
    with jax.ensure_compile_time_eval():
        matrix = as_matrix("sparsity", sparsity, on_host=True)
    check_shape("sparsity", matrix, 2 * x.shape, f"F has {x.size} unknowns")
    if is_traced(matrix.indices if isinstance(matrix, BCOO) else matrix):
        raise TypeError(
            "`sparsity` must be known at trace time, but is traced. Build it with NumPy or SciPy "
            "and close over it, instead of passing it through jit or vmap."
        )
    entries = (
        np.asarray(matrix.indices) if isinstance(matrix, BCOO) else np.argwhere(np.asarray(matrix))
    )
    rows, columns = entries[(entries < x.size).all(axis=1)].T
    return _from_entries(rows, columns, x.size)


def _detect(F: Traced, x: jax.ShapeDtypeStruct) -> sp.csr_array:
    try:
        asdex = import_asdex()
    except ModuleNotFoundError as error:
        raise ImportError(
            'sparsity="auto" needs asdex. Install sppa-jax[sparsity], or pass the pattern.'
        ) from error
    unknown, known = eqx.partition(F, is_traced)
    leaves, tree = jax.tree.flatten(unknown)
    fix = "Pass the pattern as a SciPy sparse matrix"
    if x.size > _LARGEST_FULL and any(a.ndim and a.dtype.kind in "iu" for a in leaves):
        raise TypeError(
            'sparsity="auto" cannot see through the traced integer arrays that F uses. '
            f"{fix}, or close over them as NumPy arrays."
        )

    def slope(v: Vector, x: Vector, *leaves: Array) -> Vector:
        """Jv, since a custom rule may have entries that F's own operations do not show."""
        own = eqx.combine(tree.unflatten(leaves), known)
        return own(v) if F.is_reverse_only() else jax.jvp(own, (x,), (v,))[1]

    given = [np.zeros(a.shape, a.dtype) for a in (x, x, *leaves)]
    try:
        # Up to 0.5.2, asdex takes a constant in one call of `jnp.where` for one in the next.
        found = asdex.jacobian_sparsity(Traced(slope, *given).unshared(), *given)
    except (IndexError, NotImplementedError) as error:
        reason = str(error).split(". ")[0]
        raise TypeError(f'sparsity="auto" cannot follow this F ({reason}). {fix}.') from error
    return _from_entries(found.rows, found.cols, x.size)


def _from_entries(rows: np.ndarray, columns: np.ndarray, n: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(n, n))
