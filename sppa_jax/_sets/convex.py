"""A user's own set."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.typing import DTypeLike

from .._compat import Traced, unchecked
from .._util.arrays import Vector
from .._util.checks import check_count, check_shape
from .base import Set
from .blocks import Blocks
from .frames import Rows
from .geometry import Geometry
from .kinds.projected import Projected


class ConvexSet(Set):
    """The closed convex set in `size` variables whose Euclidean projection is `project`.

    `project` is written with `jax.numpy` and supports forward mode. A solution is differentiable in
    the arrays that it holds or closes over. The set has no smoothing, so Newton's steps on it are
    semismooth, and `grad_smoothing` and every solver but the default refuse it.
    """

    projection: Callable[[Vector], Vector]
    variables: int = eqx.field(static=True)

    def __init__(self, project: Callable[[Vector], Vector], size: int) -> None:
        if not callable(project):
            raise TypeError(
                f"`project` must be a function, but got a {type(project).__name__}. "
                "Write ConvexSet(lambda z: nearest point to z, size)."
            )
        self.projection, self.variables = project, check_count("size", size, least=1)

    @property
    def size(self) -> int:
        return self.variables

    def _geometry(self, dtype: DTypeLike) -> Geometry:
        n = self.size
        with jax.default_matmul_precision("highest"):
            traced = Traced(unchecked(self.projection), jax.ShapeDtypeStruct((n,), dtype))
        check_shape("project(x)", traced.output, (n,), f"the ConvexSet has size {n}")
        lower, upper = (jnp.full(n, end, dtype) for end in (-jnp.inf, jnp.inf))
        own = Projected(Rows(0, n), traced.with_numbers_as_data(), jnp.ones((), dtype))
        return Geometry(Blocks((n,)), (False,), lower, upper, True, (own,))
