"""The geometry of cones of positive semidefinite matrices, each packed in a vector.

With Z = Q·diag(λ)·Qᵀ, every operator is diagonal in the frame V ↦ QᵀVQ. No eigenvector is ever
differentiated, so repeated eigenvalues need no care.
"""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from ..._lanes import Limit, lapack_lanes, per_platform
from ..._util.arrays import PerBlock, Scalar, all_finite, dot, root_of_squares
from ..frames import Frame, Part
from ..kink import kink, positive
from ..packing import pack, triangle, unpack
from .base import Code, ConeKind, Linear, Metric, PerMember, Slopes, Split

T = TypeVar("T")
Matrices = Float[Array, "count k k"]
Eigenvalues = Float[Array, "count k"]

_COST = 20  # of an eigenvalue or singular value decomposition, in LU factorisations


class Congruence(Frame):
    """The frame of packed matrices in which `vectors` holds Q."""

    def turn(self, v: Part) -> Part:
        return pack(_congruent(self.vectors.mT, unpack(v)))

    def turn_back(self, v: Part) -> Part:
        return pack(_congruent(self.vectors, unpack(v)))

    def terms(self, sizes: Part) -> Part:
        return _shared(sizes, self.vectors.shape[-1])

    def matrices(self) -> Float[Array, "count size size"]:
        i, j, weights = triangle(self.vectors.shape[-1])
        first, second = self.vectors[:, i], self.vectors[:, j]
        products = first[..., i] * second[..., j] + first[..., j] * second[..., i]
        return products * (np.outer(weights, weights) / 2).astype(products.dtype)[None]


class Semidefinites(ConeKind):
    """The barrier is −log det X, and the scaling Nesterov and Todd's."""

    degree: int = eqx.field(static=True)  # the order k

    name: ClassVar[str] = "a semidefinite cone"

    def kernel_code(self) -> tuple[Code, Any] | None:
        return Code.SEMIDEFINITE, self.degree

    def centre(self) -> np.ndarray:
        return _identity(self.degree)

    def split(self, v: Part, mu: Scalar | None) -> Split:
        return self._split(v, mu)

    @jax.jit  # a program calls it in many places, and so traces and lowers it once
    def _split(self, v: Part, mu: Scalar | None) -> Split:
        values, Q = _by_lapack(jnp.linalg.eigh, unpack(lax.stop_gradient(v)))
        excess = kink(values, lax.stop_gradient(mu)).excess
        plus, minus = positive(values) + excess, positive(-values) + excess
        above, below = _in_pairs(jnp.add, plus), _in_pairs(jnp.add, minus)
        below = jnp.where(above + below == 0, 1, below)
        slopes = Slopes(Congruence(Q), above / (above + below), below / (above + below))
        return Split(*_parts(v, mu, Q, plus, minus), slopes)

    def drift(self, z: Part, mu: Scalar | None) -> Linear:
        p, d, slopes = self.split(z, mu)
        fixed = lax.stop_gradient((p, d))

        def slope(p: Part, d: Part, v: Part) -> Part:
            return _divide(_jordan(p, v), p + d, slopes.frame)

        return lambda v: slope(p, d, v) - slope(*fixed, v)

    def near_kink(self, z: Part, margin: Part) -> Bool[Array, "count 1"]:
        return jnp.min(jnp.abs(_eigenvalues(unpack(z))), -1, keepdims=True) <= margin[:, :1]

    def sizes(self, x: Part) -> Part:
        return jnp.maximum(jnp.abs(x), _shared(x, self.degree))

    def depth(self, y: Part) -> PerMember:
        return _eigenvalues(unpack(y))[:, :1]

    def is_inside_dual(self, y: Part) -> Bool[Array, " count"]:
        return _by_lapack(jnp.linalg.cholesky, unpack(y))[:, -1, -1] > 0

    def metric(self, x: Part, s: Part) -> Metric:
        """With RᵀXR = R⁻¹SR⁻ᵀ = diag(λ), H is V ↦ WVW for W = RRᵀ."""
        of_x, of_s = jnp.split(_by_lapack(jnp.linalg.cholesky, unpack(jnp.vstack([x, s]))), 2)
        left, lam, right = _by_lapack(jnp.linalg.svd, dot(of_s.mT, of_x))
        root = jnp.sqrt(lam)[:, None]
        R, inverse = dot(of_s, left) / root, dot(right, of_x.mT) / root.mT
        Q, w, _ = _by_lapack(jnp.linalg.svd, R)

        def correction(dx: Part, ds: Part) -> Part:
            product = dot(_congruent(R.mT, unpack(dx)), _congruent(inverse, unpack(ds)))
            return pack(_congruent(R, 2 * product / (lam[:, None] + lam[:, :, None])))

        values = _in_pairs(jnp.multiply, w * w)
        return Metric(Congruence(Q), values, _composed(R, 1 / lam), correction)

    def rate(self, x: Part, s: Part, dx: Part, ds: Part) -> PerBlock:
        def least(pair: Matrices) -> Array:
            factor, move = jnp.linalg.cholesky(pair[0]), pair[1]
            for _ in range(2):
                move = jax.scipy.linalg.solve_triangular(factor, move.T, lower=True)
            return jnp.where(
                all_finite(move), jnp.linalg.eigvalsh(jnp.nan_to_num(move))[0], -np.inf
            )

        pairs = unpack(jnp.stack([jnp.vstack([x, s]), jnp.vstack([dx, ds])], axis=1))
        return -_by_lapack(least, pairs)


@jax.custom_jvp
def _parts(
    v: Part, mu: Scalar | None, Q: Matrices, plus: Eigenvalues, minus: Eigenvalues
) -> tuple[Part, Part]:
    """p and d from their eigenvalues. The larger follows from the smaller, with less rounding."""
    above = jnp.sum(plus - minus, -1, keepdims=True) > 0
    smaller = _composed(Q, jnp.where(above, minus, plus))
    return jnp.where(above, v + smaller, smaller), jnp.where(above, smaller, smaller - v)


@_parts.defjvp
def _parts_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """From p ∘ d = μ²I and p − d = v: (p + d) ∘ dp = p ∘ dv + 2μ·dμ·I."""
    (p, d), (_, mu, Q, *_), (v_dot, mu_dot, *_) = _parts(*primals), primals, tangents
    rhs = _jordan(p, v_dot)
    if mu is not None:
        rhs += 2 * mu * mu_dot * _identity(Q.shape[-1]).astype(p.dtype)
    p_dot = _divide(rhs, p + d, Congruence(Q))
    return (p, d), (p_dot, p_dot - v_dot)


def _divide(v: Part, by: Part, frame: Frame) -> Part:
    """The u with `by` ∘ u = v, a Lyapunov equation that the `frame` makes diagonal."""
    Q = frame.vectors
    diagonal = jnp.sum(Q * dot(unpack(lax.stop_gradient(by)), Q), axis=-2)
    means = _in_pairs(jnp.add, diagonal) / 2
    inverse = jnp.where(means > 0, 1 / means, 0)

    def solve(_: Any, v: Part) -> Part:
        return frame.turn_back(inverse * frame.turn(v))

    return lax.custom_linear_solve(functools.partial(_jordan, by), v, solve, symmetric=True)


def _shared(v: Part, order: int) -> PerMember:
    """The root mean square of the eigenvalues. Eigenvectors are accurate only in norm, so this
    is the size of any entry that has been through them."""
    return root_of_squares(v, lambda squares: jnp.sum(squares, -1) / order)[:, None]


def _identity(order: int) -> np.ndarray:
    return np.equal(*triangle(order)[:2])[None].astype(float)


def _jordan(u: Part, v: Part) -> Part:
    """(UV + VU)/2."""
    return pack(dot(unpack(u), unpack(v)))


def _congruent(R: Matrices, V: Matrices) -> Matrices:
    return dot(dot(R, V), R.mT)


def _composed(R: Matrices, values: Eigenvalues) -> Part:
    """R·diag(values)·Rᵀ."""
    return pack(dot(R * values[:, None], R.mT))


def _in_pairs(combine: Callable[[Array, Array], Array], values: Eigenvalues) -> Part:
    i, j, _ = triangle(values.shape[-1])
    return combine(values[:, i], values[:, j])


def _eigenvalues(matrices: Matrices) -> Eigenvalues:
    return _by_lapack(jnp.linalg.eigvalsh, matrices)


def _by_lapack(factorise: Callable[[Array], T], matrices: Array) -> T:
    """`factorise` for each block, in batches that jaxlib does not split. NaN gives NaN."""

    def guarded(matrix: Array, _: Any = None) -> T:
        finite = all_finite(matrix)  # LAPACK may not return otherwise
        found = factorise(jnp.where(finite, matrix, 0))
        return jax.tree.map(lambda part: jnp.where(finite, part, jnp.nan), found)

    like = jax.eval_shape(guarded, matrices[0])
    limit = Limit(cpu=lapack_lanes(matrices.shape[-1], cost=_COST))
    return jax.vmap(lambda own: per_platform(lambda _: guarded, like, own, limit=limit))(matrices)
