"""What each kind of set contributes to the scaling of an interior-point step."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._util.arrays import PerBlock, Scalar, Vector
from ..frames import Framed
from ..spectral import BlockDiagonal

Slack = Float[Array, "sides n"]


def net(s: Slack) -> Vector:
    return s[0] if len(s) == 1 else s[0] - s[1]


class BlockScaling:
    """Variables of one kind, with A = H(I + H)⁻¹ and B = (I + H)⁻¹ for H = W² + shift."""

    def __init__(
        self, square: BlockDiagonal | Framed, shift: Scalar | float, products: Array, degree: Any
    ) -> None:
        self.gap, self.degree = jnp.sum(products), degree
        self.A = square.map(lambda h: 1 / (1 + 1 / (h + shift)))
        self.B = square.map(lambda h: 1 / (1 + (h + shift)))

    def predict(self, dx: Vector) -> tuple[PerBlock, Vector]:
        """The rates of a step that aims at λ = 0, and its second-order term Wdx ∘ W⁻¹ds."""
        return jnp.zeros_like(dx), jnp.zeros_like(dx)

    def correct(self, second: Vector, target: Scalar) -> Vector:
        """s + W(λ \\ (second − target·e))."""
        return jnp.zeros_like(second)

    def slack_step(self, dx: Vector, linear: Vector, g: Vector) -> tuple[Vector, PerBlock]:
        """ds, which is both `linear` and −g − W²dx, and the rates of the step."""
        return jnp.zeros_like(dx), jnp.zeros_like(dx)

    def _ds(self, dx: Vector, linear: Vector, g: Vector) -> Vector:
        # In each eigenspace of W this takes the equation that does not magnify an error in dx.
        return self.A.mv(linear - dx) - self.B.mv(g)
