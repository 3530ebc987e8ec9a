"""The test problems of Nguyen, Alcantara, Hao and Chen (2024).

The paper writes F(x) = Ax − b. docs/paper.md gives the evidence for each correction of its text.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._maps import Affine, Tensor
from .._sets import Cone
from .._util.arrays import Vector, dot
from .._util.checks import check_count
from ._problem import Problem, build
from ._random import soclcp5


def paper(name: str, **sizes: Any) -> Problem:
    """One of the paper's problems, with its misprints corrected.

    Args:
        name: "SOCLCP1" to "SOCLCP5" (linear), "SOCNCP1" to "SOCNCP5" (nonlinear), or "SOCTCP1" to
            "SOCTCP3" (tensor).
        **sizes: SOCTCP3 takes `n` (5 by default) and holds n⁴ numbers. SOCLCP5 takes `n` (32),
            `rank` (n) and `seed` (0).
    """
    return build(CATALOGUE, name, sizes)


# The paper prints +1 at the start of the third row.
_SOCLCP1 = [
    [15, -5, -1, 4, -5],
    [0, 5, 0, 0, 1],
    [-1, -3, 8, 2, -3],
    [2, -4, 2, 9, -4],
    [0, -5, 0, 0, 10],
]
_SOCLCP2 = [[21, -9, 18], [-9, 4, -7], [18, -7, 19]]
_SOCLCP4 = [
    [3.9475, 1.1370, -0.3462, -0.1258, -1.2034, -0.4979, -1.0337],
    [1.1370, 3.5593, -1.2955, -0.4391, -0.3009, -0.6016, -0.0404],
    [-0.3462, -1.2955, 5.0908, -1.1187, -0.6652, -1.5541, -1.0419],
    [-0.1258, -0.4391, -1.1187, 3.5778, -0.4033, -0.1402, -0.1991],
    [-1.2034, -0.3009, -0.6652, -0.4033, 2.9766, 0.3725, 0.0995],
    [-0.4979, -0.6016, -1.5541, -0.1402, 0.3725, 4.8431, -0.5048],
    [-1.0337, -0.0404, -1.0419, -0.1991, 0.0995, -0.5048, 4.0049],
]
_SOCTCP1_SLICES = [
    [[0.4333, 0.4278, 0.4140], [0.8154, 0.0199, 0.5598], [0.0643, 0.3815, 0.8834]],
    [[0.4866, 0.8087, 0.2073], [0.7641, 0.9924, 0.8752], [0.6708, 0.8296, 0.1325]],
    [[0.3871, 0.0769, 0.3151], [0.1355, 0.7727, 0.4089], [0.9715, 0.7726, 0.5526]],
]


def _linear(A: list[Any], b: list[int], soc: list[int], psd: bool = False) -> Problem:
    return Problem(Affine(np.array(A, float), -np.array(b, float), psd=psd), Cone(soc))


def _soclcp5(n: int = 32, rank: int | None = None, seed: int = 0) -> Problem:
    return soclcp5(jax.random.key(seed), n, rank)


def _socncp1(x: Vector) -> Vector:
    x1, x2, x3 = x
    return jnp.stack([0.07 * x1**3 - 4, 0.04 * x2**3 - 3.93, 0.03 * x3**3 - 5.72])


def _socncp2(x: Vector) -> Vector:
    x1, x2, x3, x4, x5 = x
    cubic, growth, t = (2 * x1 - x2) ** 3, jnp.exp(x1 - x3), 3 * x2 + 5 * x3
    saturated = t / jnp.sqrt(1 + t**2)
    return jnp.stack(
        [
            24 * cubic + growth - 4 * x4 + x5,
            -12 * cubic + 3 * saturated - 6 * x4 - 7 * x5,
            -growth + 5 * saturated - 3 * x4 + 5 * x5,
            4 * x1 + 6 * x2 + 3 * x3 - 1,
            -x1 + 7 * x2 - 5 * x3 + 2,
        ]
    )


def _socncp3(x: Vector) -> Vector:
    a, b, c, d, diagonal = jnp.array(
        [[10, 5, -4, -8], [1, 0, 0, 0], [6, 2, -3, -5], [6, 3.5, -7.5, -3.5], [5 / 3, 1, -4, 2]],
        jnp.result_type(x, float),
    )
    u, v = x[:4], x[4:]
    t = dot(c, u)
    first = jax.nn.sigmoid(dot(a, u)) * a + t / jnp.sqrt(3 + t**2) * c + d - diagonal * v
    return jnp.concatenate([first, diagonal * u + b])  # the paper omits the second block


def _socncp4(x: Vector) -> Vector:
    x1, x2, x3, x4 = x
    return jnp.stack(
        [
            2 * x1 + 2 * x2 - 10 + x3 + 2 * (x1 + 1) * x4,
            2 * x1 + 4 * x2 - 12 - 3 * x3 + 2 * (x2 - 1) * x4,
            8 - x1 + 3 * x2,
            3 - x1**2 - 2 * x1 + 2 * x2 - x2**2,
        ]
    )


def _socncp5(x: Vector) -> Vector:
    x1, x2, x3, x4, x5, x6, x7, x8 = x
    s4, s5, s6, s7, s8 = jnp.sin(x[3:])
    c4, c5, c6, c7, c8 = jnp.cos(x[3:])
    return jnp.stack(
        [
            2 * x1 + x2 + 1,
            x1 + 6 * x2 - x3 - 2,
            -x2 + 3 * x3 - 1.2 * x4 + 3,
            -1.2 * x3 + 2 * x4 + s4 * c5 * s6 / 2 + 6,
            c4 * s5 * s6 / 2 + 2 * x5 - 2.5,
            -c4 * c5 * c6 / 2 + 2 * x6 + c6 * s7 * c8 / 4 + 1,
            s6 * c7 * c8 / 4 + 4 * x7 - 2,
            -s6 * s7 * s8 / 4 + 2 * x8 + 0.5,
        ]
    )


def _soctcp1() -> Problem:
    return Problem(Tensor(np.stack(_SOCTCP1_SLICES, axis=-1), [4.0, 3.0, -1.0]), Cone([3]))


def _soctcp2() -> Problem:
    A = np.zeros((2, 2, 2, 2))
    A[0, :, :, 0], A[1, :, :, 1] = 1, -2
    return Problem(Tensor(A, [1.0, -1.0]), Cone([2]))


def _soctcp3(n: int = 5) -> Problem:
    cone = Cone([check_count("n", n, least=1)])
    return Problem(Tensor(_arctangents(cone.size), cone.identity()), cone)


@functools.partial(jax.jit, static_argnums=0)
def _arctangents(n: int) -> Float[Array, "n n n n"]:
    """arctan(i·j²·k³·l⁴), where the paper prints i·j²·k·l. Compiled, it needs no temporary."""
    index = jnp.arange(1.0, n + 1)
    first, second, third, fourth = jnp.ix_(index, index**2, index**3, index**4)
    return jnp.arctan(first * second * third * fourth)


CATALOGUE = {
    "SOCLCP1": lambda: _linear(_SOCLCP1, [0, 0, 0, 0, 1], [5]),
    "SOCLCP2": lambda: _linear(_SOCLCP2, [-3, -7, -1], [3], psd=True),
    # The paper refers to the matrix of SOCLCP2, which is too small.
    "SOCLCP3": lambda: _linear(_SOCLCP1, [3, 0, 2, 2, 5], [3, 2]),
    "SOCLCP4": lambda: _linear(_SOCLCP4, [2, -1, 3, -2, 4, -1, 3], [3, 4], psd=True),
    "SOCLCP5": _soclcp5,
    "SOCNCP1": lambda: Problem(_socncp1, Cone([3])),
    "SOCNCP2": lambda: Problem(_socncp2, Cone([3, 2])),
    "SOCNCP3": lambda: Problem(_socncp3, Cone([4, 4])),
    "SOCNCP4": lambda: Problem(_socncp4, Cone([2, 2])),
    "SOCNCP5": lambda: Problem(_socncp5, Cone([3, 3, 2])),
    "SOCTCP1": _soctcp1,
    "SOCTCP2": _soctcp2,
    "SOCTCP3": _soctcp3,
}
