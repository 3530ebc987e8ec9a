"""The solver as a layer of an equinox model."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from ._compat import warn_if_nnx_skips
from ._front.inputs import check_problem
from ._front.solve import OPTIONS, solve
from ._maps import Affine, Map
from ._results.solution import Solution, or_nan
from ._sets import Set
from ._util.arrays import all_finite, dot
from ._util.checks import as_data, check_count, check_options
from ._util.constant import Constant

__all__ = ["MonotoneLayer", "SOCCPLayer"]

# Part of what saved weights mean: changing it would change every trained MonotoneLayer.
_MODULUS = 0.1


class _Layer(eqx.Module):
    """What the layers share: a set and options for `solve`, neither of which is trained."""

    _cone: Constant = eqx.field(static=True)
    _options: Constant = eqx.field(static=True)

    def __init__(self, cone: Set, options: dict[str, Any]) -> None:
        check_problem(self, cone, ())
        if not isinstance(cone, Set):
            raise TypeError("A layer's output is one vector, so join its sets with Product.")
        fix = "An input and a start go to the call: layer(u, x0)."
        check_options("A layer", options, OPTIONS, fix)
        self._cone, self._options = Constant(cone), Constant(options)
        warn_if_nnx_skips(type(self))

    @property
    def cone(self) -> Set:
        """The set that the output lies in."""
        return self._cone.value

    def solve(
        self, u: Any, x0: ArrayLike | None = None, *, grad_smoothing: ArrayLike | None = None
    ) -> Solution:
        """The whole `Solution` for one input.

        Args:
            u: The input. For a batch, use `jax.vmap`.
            x0: The start, such as the last output. By default, the point of the set nearest to 0.
            grad_smoothing: If given, it replaces the layer's own for this call. It may be traced,
                so a schedule compiles once.
        """
        warn_if_nnx_skips(type(self))  # a layer that was unpickled has not been constructed
        F, args = self._problem(u)
        own = {} if grad_smoothing is None else {"grad_smoothing": grad_smoothing}
        return solve(F, self.cone, x0, args=args, **self._options.value | own)

    def __call__(
        self,
        u: Any,
        x0: ArrayLike | None = None,
        *,
        grad_smoothing: ArrayLike | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Float[Array, " n"]:
        """`solve(...).x`, or NaN if that failed.

        `key` is ignored: `equinox.nn.Sequential` passes one to every layer.
        """
        solution = self.solve(u, x0, grad_smoothing=grad_smoothing)
        return or_nan(solution.x, solution.success)

    @abc.abstractmethod
    def _problem(self, u: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """F and its `args` for the input `u`."""


class SOCCPLayer(_Layer):
    """The layer u ↦ x, where x solves the problem of `F(x, u)` over `cone`.

    Its leaves are those of `F`. `u` may be any pytree.

    Args:
        F: An equinox module, a flax NNX module or any callable, which is called as `F(x, u)`.
        cone: The set of the output: a `Cone`, `Box`, `ConvexSet` or `Product`.
        **options: The keyword options of `solve`.
    """

    F: Callable[..., Any]

    def __init__(self, F: Callable[..., Any], cone: Set, **options: Any) -> None:
        if not callable(F) or isinstance(F, Map):
            raise TypeError(
                f"`F` must be callable as F(x, u), but got a {type(F).__name__}. "
                "Pass an equinox module or a function that takes x and the layer's input."
            )
        super().__init__(cone, options)
        self.F = F

    def _problem(self, u: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        return self.F, (u,)


class MonotoneLayer(_Layer):
    """The layer u ↦ x for a learned F(x) = Mx + weight·u + bias, which has exactly one solution.

    M = factor·factorᵀ + skew − skewᵀ + 0.1·I is strongly monotone whatever the weights. The leaves
    are `factor`, `skew`, `weight` and `bias`, in that order in every release.

    Args:
        in_size: The size of u.
        cone: The set of the output: a `Cone`, `Box`, `ConvexSet` or `Product`.
        key: The random key for the first weights.
        dtype: The dtype of the weights. By default, JAX's default float.
        **options: The keyword options of `solve`.
    """

    factor: Float[Array, "n n"]
    skew: Float[Array, "n n"]
    weight: Float[Array, "n in_size"]
    bias: Float[Array, " n"]

    def __init__(
        self,
        in_size: int,
        cone: Set,
        *,
        key: PRNGKeyArray,
        dtype: DTypeLike | None = None,
        **options: Any,
    ) -> None:
        super().__init__(cone, options)
        in_size, n = check_count("in_size", in_size, least=1), cone.size
        dtype = jnp.result_type(float) if dtype is None else dtype
        if jnp.dtype(dtype) not in (jnp.float32, jnp.float64):
            raise TypeError(f"`dtype` must be float32 or float64, but got {jnp.dtype(dtype)}.")

        def uniform(key: PRNGKeyArray, columns: int) -> Array:
            return jax.random.uniform(key, (n, columns), dtype, -1, 1) / columns**0.5

        keys = jax.random.split(key, 3)
        self.factor = jnp.eye(n, dtype=dtype) + 0.1 * uniform(keys[0], n)
        self.skew = 0.1 * uniform(keys[1], n)
        self.weight = uniform(keys[2], in_size)
        # An output at the apex or at a bound has no gradient, so u = 0 starts inside the set.
        self.bias = -dot(self.matrix, _inner_point(cone, dtype))

    @property
    def matrix(self) -> Float[Array, "n n"]:
        """M, the Jacobian of F."""
        margin = _MODULUS * jnp.eye(len(self.factor), dtype=self.factor.dtype)
        return dot(self.factor, self.factor.T) + (self.skew - self.skew.T) + margin

    def _problem(self, u: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        typed = eqx.is_inexact_array(u)
        u = jnp.asarray(as_data("u", u))
        if u.shape != self.weight.shape[1:]:
            raise ValueError(
                f"`u` has shape {u.shape} but the layer needs shape {self.weight.shape[1:]}. "
                "For a batch of inputs, use jax.vmap(layer)."
            )
        u = u if typed else u.astype(self.weight.dtype)
        # A NaN input must fail its own solve without reaching the gradient of `weight`.
        finite = all_finite(u)
        q = dot(self.weight, jnp.where(finite, u, 0)) + self.bias
        return Affine(self.matrix, jnp.where(finite, q, jnp.nan)), ()


def _inner_point(cone: Set, dtype: DTypeLike) -> Float[Array, " n"]:
    """The identity on cones; on an interval, the point nearest 0 that is 1 or halfway inside."""
    geometry = cone._geometry(dtype)
    margin = jnp.minimum((geometry.upper - geometry.lower) / 2, 1)
    inside = jnp.clip(0, geometry.lower + margin, geometry.upper - margin)
    return geometry.identity() + inside
