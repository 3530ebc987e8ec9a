"""One scale √α for each block, such that J has entries of order 1 in the variables √α·x, F/√α."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import ArrayLike

from .._lanes import when
from .._linear.base import Jacobian
from .._maps import Map
from .._sets import Blocks, Geometry
from .._util.arrays import PerBlock, Vector, epsilon

_Terms = Callable[[Vector], Vector]  # as `Jacobian.largest_terms`
_SPREAD = 10  # the most by which a block without a diagonal may outweigh those with one
_FAINT = 1e-2  # Ruiz sweeps would share so small a scale's error out among all its neighbours


def intercept(F: Map, jacobian: Jacobian, x: Vector, y: Vector) -> Vector:
    """The part of y = F(x) that does not grow with x: the map's own offset, or y − Jx."""
    offset = F._structure.offset
    return y - jacobian.mv(x) if offset is None else offset()


def block_scales(
    F: Map, jacobian: Jacobian, geometry: Geometry, x: Vector, y: Vector, moving: ArrayLike = True
) -> PerBlock:
    """√α for each block of F at x, where y = F(x), or 0 where nothing suggests a scale.

    The diagonal follows any rescaling of a block exactly, and is all that a semidefinite matrix
    needs. Otherwise Ruiz sweeps follow, which mend a diagonal that is small beside its row. They
    see only the columns of the variables that are `moving`.
    """
    if (scales := F._structure.scales) is not None:
        return scales()
    scale, blocks = _from_matrix(F, jacobian, geometry.blocks, x, y, moving), geometry.blocks
    if not geometry.bounded:
        return scale
    # A variable with a constant F takes its scale from the bound that it heads for.
    own = jnp.sqrt(jnp.abs(y)) / jnp.sqrt(jnp.abs(geometry.rest(y)))
    constant = (jacobian.largest_terms(jnp.ones_like(x)) == 0) & (own > 0) & jnp.isfinite(own)
    own = blocks.sum(jnp.where(constant, own, 0))
    return jnp.where(own > 0, own, scale)


def _from_matrix(
    F: Map, jacobian: Jacobian, blocks: Blocks, x: Vector, y: Vector, moving: ArrayLike
) -> PerBlock:
    offset = intercept(F, jacobian, x, y)
    scale = jnp.sqrt(blocks.mean(jacobian.diagonal()))
    if F._structure.psd:
        return _from_values(scale, blocks, offset)

    def terms(v: Vector) -> Vector:
        return jacobian.largest_terms(jnp.where(moving, v, 0))

    def filled() -> PerBlock:
        # A diagonal that is faint beside its row, as given and in its own scales, counts as zero.
        plain = ruiz(jnp.ones_like(scale), terms, blocks, sweeps=4)
        rows = jnp.minimum(plain, _row_sizes(jnp.where(scale > 0, scale, plain), terms, blocks))
        own = jnp.where(suspect & (scale < _FAINT * rows), 0, scale)
        inherited = _without_diagonal(own, plain, terms, blocks, offset)
        return inherited if F.affine else _tamed(inherited, own, blocks, x, terms(x))

    # A nonlinear F would pay in every step, so there only a diagonal near rounding is suspect.
    suspect = scale <= (_FAINT if F.affine else 10 * epsilon(x) ** 0.5) * jnp.max(scale)
    return ruiz(when(jnp.any(suspect), filled, scale), terms, blocks, sweeps=2)


def _tamed(scale: PerBlock, own: PerBlock, blocks: Blocks, x: Vector, terms: Vector) -> PerBlock:
    """Inherited scales, kept from making x or its terms huge beside the blocks with their `own`.

    A slope that all but vanishes, as that of x⁴ does, would pass on an absurd scale.
    """
    x, terms = blocks.norm1(x), blocks.norm1(terms)
    most = _SPREAD * jnp.max(terms / own, where=own > 0, initial=0)
    inherited = (own == 0) & (scale > 0) & (most * most > x * terms)
    return jnp.where(inherited, jnp.clip(scale, terms / most, most / x), scale)


def by_variable(scale: PerBlock, blocks: Blocks) -> Vector:
    """√α for each variable, with 1 where its block has no scale."""
    return blocks.spread(jnp.where(scale > 0, scale, 1))


def ruiz(scale: PerBlock, terms: _Terms, blocks: Blocks, sweeps: int) -> PerBlock:
    """Ruiz's equilibration, with one scale for each block and its rows."""

    def sweep(_: int, scale: PerBlock) -> PerBlock:
        rows = _row_sizes(scale, terms, blocks)
        return jnp.where(rows > 0, jnp.sqrt(scale) * jnp.sqrt(rows), scale)

    return lax.fori_loop(0, sweeps, sweep, scale)


def _row_sizes(scale: PerBlock, terms: _Terms, blocks: Blocks) -> PerBlock:
    """The typical largest entry of each block's rows, with the columns of known scale scaled."""
    columns = blocks.spread(jnp.where(scale > 0, 1 / scale, 0))
    return blocks.mean(terms(columns))


def _from_values(scale: PerBlock, blocks: Blocks, y: Vector) -> PerBlock:
    """Fill in the missing scales so that those blocks of y are as large as the others."""
    size = blocks.norm1(y)
    known = (scale > 0) & (size > 0)
    typical = jnp.min(jnp.where(known, size / scale, jnp.inf))
    typical = jnp.where(jnp.any(known), typical, jnp.sqrt(jnp.max(size)))
    return jnp.where(scale > 0, scale, jnp.where(size > 0, size / typical, 0))


def _without_diagonal(
    scale: PerBlock, plain: PerBlock, terms: _Terms, blocks: Blocks, y: Vector
) -> PerBlock:
    """Scales for blocks whose diagonal is zero, as in the optimality conditions of a program.

    The `plain` scales equilibrate the matrix from its given units.
    """
    negligible = epsilon(y) ** 0.5

    def coupling(scale: PerBlock) -> PerBlock:
        strength = _row_sizes(jnp.where(scale > 0, plain, 0), terms, blocks) / plain
        return jnp.where(strength > negligible, _row_sizes(scale, terms, blocks), 0)

    def inherit(_: int, scale: PerBlock) -> PerBlock:
        return jnp.where(scale > 0, scale, coupling(scale))

    # A block takes its scale from the blocks that it is coupled to. If none has one, the offset
    # gives the scales up to a common factor, which the matrix then settles. Entries of either
    # that may be mere rounding would give arbitrary scales, and are left out.
    scale = lax.fori_loop(0, 2, inherit, scale)
    size = jnp.abs(y) / blocks.spread(plain)
    roundoff = size < negligible * jnp.max(size)
    guess = _from_values(scale, blocks, jnp.where(roundoff, 0, y))
    gain = jnp.where((scale == 0) & (guess > 0), coupling(guess) / guess, 0)
    count = jnp.maximum(jnp.sum(gain > 0), 1).astype(y.dtype)
    factor = jnp.exp(jnp.sum(jnp.log(jnp.where(gain > 0, gain, 1))) / (2 * count))
    return lax.fori_loop(0, 2, inherit, jnp.where(scale > 0, scale, guess * factor))
