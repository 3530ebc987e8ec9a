"""The global form Mv = Hr + f, u = Hᵀv + w with v eliminated: W = HᵀM⁻¹H and q = HᵀM⁻¹f + w.

This runs before `solve`, which keeps failed lanes out of derivatives only from its own inputs
onwards. So whatever is not finite is replaced here, and reaches `solve` as a NaN in q.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from jax import lax
from jax.experimental.sparse import BCOO
from jaxtyping import Array, Bool, Float
from scipy.sparse.csgraph import connected_components

from .._maps import Affine, matvec
from .._util.arrays import Vector, all_finite, dot, is_concrete

# A rigid body has a block of size 6.
_WIDEST_BLOCK = 12
# Each body couples all its contacts in W. This is the most products for each entry of H.
_MOST_FILL = 100


@eqx.filter_jit
def condense_dense(M: Array, H: Array, f: Vector, w: Vector) -> Affine:
    finite, (M, H, f, w) = _finite(M, H, f, w)
    regular, inverse = _invert(M[None])
    mobility = dot(H.T, inverse[0])
    return Affine(dot(mobility, H), jnp.where(finite & regular, dot(mobility, f) + w, jnp.nan))


def condense_sparse(M: BCOO, H: BCOO, f: Vector, w: Vector) -> Affine | None:
    """The local form, or None if it would not be sparse or the patterns are traced."""
    if not (is_concrete(M.indices) and is_concrete(H.indices)):
        return None
    bodies = _Bodies.of(M)
    if bodies is None:
        return None
    (freedoms, size), pattern = H.shape, np.asarray(H.indices)
    most = _MOST_FILL * H.nse
    mobility = _Product.of(pattern[:, ::-1], bodies.pattern, (size, freedoms, freedoms), most)
    if mobility is None:
        return None
    delassus = _Product.of(mobility.pattern, pattern, (size, freedoms, size), most)
    return None if delassus is None else _fill(bodies, mobility, delassus, M.data, H.data, f, w)


class _Bodies(NamedTuple):
    """M as independent blocks, padded to one size with rows and columns of the identity."""

    padding: Any  # which rows of each block are padding
    place: Any  # the block, row and column of each entry of M
    pattern: Any  # the row and column in M of each entry of each block

    @staticmethod
    def of(M: BCOO) -> "_Bodies | None":
        n, indices = M.shape[0], np.asarray(M.indices)
        inside = (indices < n).all(axis=1)
        graph = sp.coo_array((np.ones(inside.sum()), indices[inside].T), shape=(n, n))
        count, body = connected_components(graph, directed=False)
        sizes = np.bincount(body)
        width = sizes.max(initial=1)
        if width > _WIDEST_BLOCK:
            return None
        padding = np.arange(width) >= sizes[:, None]
        members = np.full(padding.shape, n)
        members[~padding] = np.argsort(body, kind="stable")
        rank = np.empty(n, int)
        rank[members[~padding]] = np.nonzero(~padding)[1]
        place = np.full((3, len(indices)), count)
        place[:, inside] = body[indices[inside, 0]], *rank[indices[inside].T]
        pattern = np.stack(np.broadcast_arrays(members[:, :, None], members[:, None, :]), axis=-1)
        return _Bodies(padding, tuple(place), pattern.reshape(-1, 2))

    def blocks(self, values: Array) -> Float[Array, "k b b"]:
        identity = jax.vmap(jnp.diag)(self.padding.astype(values.dtype))
        return identity.at[self.place].add(values, mode="drop")


class _Product(NamedTuple):
    """A product of sparse matrices: term i is entry `left[i]` of one by `right[i]` of the other."""

    left: Any
    right: Any
    target: Any  # the entry of the result that each term adds to
    pattern: Any

    @staticmethod
    def of(
        a: np.ndarray, b: np.ndarray, sizes: tuple[int, int, int], most: int
    ) -> "_Product | None":
        """For patterns of shapes `sizes[:2]` and `sizes[1:]`. None beyond `most` terms."""
        in_a = np.flatnonzero((a < sizes[:2]).all(axis=1))
        in_b = np.flatnonzero((b < sizes[1:]).all(axis=1))
        by_row = sp.csr_array((np.ones(len(in_b)), (b[in_b, 0], in_b)), shape=(sizes[1], len(b)))
        if np.diff(by_row.indptr)[a[in_a, 1]].sum() > most:
            return None
        which, right = by_row[a[in_a, 1]].tocoo().coords
        left = in_a[which]
        keys, target = np.unique(a[left, 0] * np.int64(sizes[2]) + b[right, 1], return_inverse=True)
        pattern = np.column_stack(np.divmod(keys, sizes[2])).astype(np.int32)
        return _Product(left, right, target, pattern)

    def __call__(self, a: Array, b: Array) -> Array:
        return jax.ops.segment_sum(a[self.left] * b[self.right], self.target, len(self.pattern))


@eqx.filter_jit
def _fill(
    bodies: _Bodies, mobility: _Product, delassus: _Product, M: Array, H: Array, f: Array, w: Array
) -> Affine:
    """The local form from the stored values of M and H."""
    finite, (M, H, f, w) = _finite(M, H, f, w)
    regular, inverse = _invert(bodies.blocks(M))
    values = mobility(H, inverse.ravel())
    q = matvec(BCOO((values, mobility.pattern), shape=(len(w), len(f))), f) + w
    W = BCOO((delassus(values, H), delassus.pattern), shape=(len(w), len(w)))
    return Affine(W, jnp.where(finite & regular, q, jnp.nan))


def _finite(*arrays: Array) -> tuple[Bool[Array, ""], list[Array]]:
    """Whether all entries are finite, and the arrays with zeros for those that are not."""
    finite = jnp.stack([all_finite(array) for array in arrays]).all()
    return finite, [jnp.where(jnp.isfinite(array), array, 0) for array in arrays]


def _invert(blocks: Float[Array, "k b b"]) -> tuple[Bool[Array, ""], Float[Array, "k b b"]]:
    """Whether every block has an inverse, and the inverses if so."""
    width = blocks.shape[-1]
    inverse = jnp.reciprocal if width == 1 else jnp.linalg.inv
    regular = all_finite(inverse(lax.stop_gradient(blocks)))
    return regular, inverse(jnp.where(regular, blocks, jnp.eye(width, dtype=blocks.dtype)[None]))
