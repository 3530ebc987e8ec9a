"""What the driver asks of a method."""

import abc
from typing import ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
from jaxtyping import Array, Int

from .._linear import Method, check_method
from .._sets import Geometry
from .._util.arrays import Flag, Vector
from .certificate import Rays
from .problem import Iterate, Problem, ScaledProblem

RUNNING = -1


class Examination(NamedTuple):
    """What a method makes of its iterate.

    Attributes:
        failure: The `Status` with which the method gives up, or `RUNNING`.
        rays: For an affine F, directions that may prove it infeasible.
        eligible: For a method with a stop of its own, whether a small residual may end it here.
    """

    failure: Int[Array, ""] | int = RUNNING
    rays: Rays | None = None
    eligible: Flag = True


P = TypeVar("P", Problem, ScaledProblem)
S = TypeVar("S", bound=Iterate)
W = TypeVar("W")


class Solver(eqx.Module, Generic[P, S, W]):
    """A method on the problem P: its state S, and the work W that `examine` hands on to `step`.

    `linear` chooses how Newton systems are solved: "dense", "sparse", "krylov" or "auto".
    """

    linear: Method = eqx.field(static=True, default="auto", kw_only=True)

    default_tol: ClassVar[float | None]
    default_steps: ClassVar[int]

    def __check_init__(self) -> None:
        check_method(self.linear)

    def check_set(self, geometry: Geometry) -> None:
        """Raise if the method cannot take this set."""

    @abc.abstractmethod
    def init(self, problem: P, x: Vector, y: Vector) -> S:
        """The state at the start x, where y = F(x)."""

    @abc.abstractmethod
    def examine(self, problem: P, state: S) -> tuple[Examination, W]:
        """Whether to go on."""

    @abc.abstractmethod
    def step(self, problem: P, state: S, work: W) -> S:
        """Take one Newton step."""


class Schedule(Solver[ScaledProblem, S, W]):
    """A method that the driver scales and the judge stops. It chooses only the steps."""

    default_tol: ClassVar[float | None] = None
    rescales: ClassVar[bool] = True  # whether the scaling follows a nonlinear F

    def is_fresh(self, state: S) -> Flag:
        """Whether the iterate has jumped, so that the last scaling says nothing about it."""
        return True

    def has_restarted(self, before: S, after: S) -> Flag:
        """Whether this step began another attempt."""
        return False

    def keeps_scale(self, state: S) -> Flag:
        """Whether the scaling must not follow F for now."""
        return False
