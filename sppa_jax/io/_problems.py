"""The problems that files hold. Each checks its data and knows which solver takes it."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

from .. import Affine, Box, Cone, Homotopy, Solution, conic, contact, solve, solve_batch
from .._sets.packing import packed_size
from ._errors import FileError
from ._matrices import Dense, Matrix, check_finite, check_shape, shape_of, square_size

_LARGEST_HOMOTOPY = 500  # beyond this its thousands of steps take minutes


@dataclass(frozen=True, eq=False)
class Complementarity:
    """Find x in a cone or a box, with −(Mx + q) normal to it at x; or a batch of such problems.

    Attributes:
        M, q: The file's data, of the shapes (n, n) and (n,), or with a leading axis for a batch.
        soc, free, nonneg: The cone, as for `Cone`.
        basis: Where the file orders its variables otherwise than `Cone` does, or has cones of
            another angle, its x is `basis` times the variable of `F` and `cone`. Otherwise None.
        lower, upper: The bounds of a `Box`, which takes the cone's place. Otherwise None.
    """

    M: Matrix
    q: Dense
    soc: tuple[int, ...] = ()
    free: int = 0
    nonneg: int = 0
    basis: sp.csr_array | None = None
    lower: Dense | None = None
    upper: Dense | None = None

    def __post_init__(self) -> None:
        M, q, n = shape_of(self.M), self.q.shape, square_size(self.M)
        if len(q) not in (1, 2) or q[-1] != n:
            needed = f"({n},) or (batch, {n})"
            raise FileError(f"`q` has the shape {q}, but `M` of shape {M} needs {needed}")
        if len(M) == 3 and len(q) == 2 and M[0] != q[0]:
            raise FileError(f"`M` is a batch of {M[0]}, but `q` is a batch of {q[0]}")
        if 0 in self.soc:
            raise FileError("every cone in `soc` needs a size of 1 or more, not 0")
        if self.lower is not None and self.upper is not None:
            _check_bounds(self.lower, self.upper, q)
        elif (covered := self.free + self.nonneg + sum(self.soc)) != n:
            parts = f"{self.free} in `free`, {self.nonneg} in `nonneg` and {sum(self.soc)} in `soc`"
            raise FileError(f"there are {n} variables, but the cone covers {covered}: {parts}")
        # In a batch, a member with a NaN fails alone and the others are still solved.
        if len(M) == 2:
            check_finite(self.M, "M")
        if len(q) == 1:
            check_finite(self.q, "q")

    @property
    def kind(self) -> str:
        """One of "lcp", "mlcp", "soclcp" and "box"."""
        of_cone = "soclcp" if self.soc else "mlcp" if self.free else "lcp"
        return of_cone if self.lower is None else "box"

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.q.shape[-1]

    @property
    def cone(self) -> Cone | Box:
        """The set to pass to `solve`."""
        if self.lower is not None:
            return Box(self.lower, self.upper)
        return Cone(self.soc, free=self.free, nonneg=self.nonneg)

    @property
    def F(self) -> Affine:
        """The map to pass to `solve`."""
        if self.basis is None:
            return Affine(self.M, self.q)
        return Affine(self.basis.T @ self.M @ self.basis, self.basis.T @ self.q)

    def solve(self, x0: Any = None, **options: Any) -> Solution:
        """Call `solve`, or `solve_batch` for a batch. x0, x and y are in the file's variables.

        Unless `solver` or `max_steps` is given, a small problem has `fallback=Homotopy()`.
        """
        if self.lower is not None and self.lower.ndim == 2:  # each member has its own bounds
            F_axes = Affine(0 if self.M.ndim == 3 else None, 0)
            options.setdefault("in_axes", (F_axes, 0, 0 if np.ndim(x0) == 2 else None, None))
        if self.M.ndim == 3 or self.q.ndim == 2:
            return solve_batch(self.F, self.cone, x0, **options)
        chosen = options.get("solver") is not None or options.get("max_steps") is not None
        if not chosen and self.size <= _LARGEST_HOMOTOPY:
            options.setdefault("fallback", Homotopy())
        if self.basis is None:
            return solve(self.F, self.cone, x0, **options)
        if x0 is not None:
            # The basis permutes and scales, so it is inverted entry by entry.
            inverse = self.basis.T.copy()
            inverse.data = 1 / inverse.data
            x0 = inverse @ np.asarray(x0)
        solution = solve(self.F, self.cone, x0, **options)
        x = self.basis @ np.asarray(solution.x)
        vectors = {"x": x, "y": self.M @ x + self.q}
        if solution.certificate is not None:
            vectors["certificate"] = self.basis @ np.asarray(solution.certificate)
        dtype = solution.x.dtype
        return replace(solution, **{name: jnp.asarray(v, dtype) for name, v in vectors.items()})


@dataclass(frozen=True, eq=False)
class Contact:
    """Coulomb friction in local form: reactions r and velocities u = Wr + q, normal first.

    `friction` has a coefficient for each contact, and `dim` is 2 or 3.
    """

    kind: ClassVar[str] = "contact"
    W: Matrix
    q: Dense
    friction: Dense
    dim: int

    def __post_init__(self) -> None:
        _check_contacts(self.friction, self.dim)
        _check_data(W=(self.W, (self.size, self.size)), q=(self.q, (self.size,)))

    @property
    def size(self) -> int:
        return self.dim * len(self.friction)

    def solve(self, x0: Any = None, **options: Any) -> Solution:
        """Call `contact.solve_coulomb`: x is r and y is u."""
        return contact.solve_coulomb(self.W, self.q, self.friction, x0, dim=self.dim, **options)


@dataclass(frozen=True, eq=False)
class GlobalContact:
    """Coulomb friction in global form: Mv = Hr + f and u = Hᵀv + w. The rest is as in `Contact`."""

    kind: ClassVar[str] = "global-contact"
    M: Matrix
    H: Matrix
    f: Dense
    w: Dense
    friction: Dense
    dim: int

    def __post_init__(self) -> None:
        _check_contacts(self.friction, self.dim)
        freedoms = shape_of(self.M)[0]
        _check_data(M=(self.M, (freedoms, freedoms)), H=(self.H, (freedoms, self.size)))
        _check_data(f=(self.f, (freedoms,)), w=(self.w, (self.size,)))

    @property
    def size(self) -> int:
        return self.dim * len(self.friction)

    def solve(self, x0: Any = None, **options: Any) -> Solution:
        """Call `contact.solve_coulomb_global`: x is r and y is u."""
        data = self.M, self.H, self.f, self.w, self.friction
        return contact.solve_coulomb_global(*data, x0, dim=self.dim, **options)


@dataclass(frozen=True, eq=False)
class ConeProgram:
    """Minimise ½xᵀPx + cᵀx + offset, with b − Ax in a product of cones.

    The rows are those of `conic.solve`: `zero` equations, `nonneg` inequalities, a second-order
    cone for each size in `soc`, a packed matrix for each order in `semidefinite`, `exp`
    exponential cones, and a power cone for each exponent in `power`. x is the file's, with any
    matrix variables packed after the scalar ones. If `maximize` is true, `P`, `c` and `offset`
    are the negatives of the file's objective.
    """

    kind: ClassVar[str] = "conic"
    P: sp.csr_array | None
    c: Dense
    A: sp.csr_array
    b: Dense
    zero: int
    nonneg: int
    soc: tuple[int, ...]
    offset: float
    maximize: bool = False
    semidefinite: tuple[int, ...] = ()
    exp: int = 0
    power: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        rows = self.zero + self.nonneg + sum(self.soc) + 3 * (self.exp + len(self.power))
        rows += sum(map(packed_size, self.semidefinite))
        _check_data(c=(self.c, (self.size,)), A=(self.A, (rows, self.size)), b=(self.b, (rows,)))
        if self.P is not None:
            _check_data(P=(self.P, (self.size, self.size)))

    @property
    def size(self) -> int:
        return len(self.c)

    def solve(self, **options: Any) -> conic.ConicSolution:
        """Call `conic.solve`. `objective` is the file's, with its constant and its sense."""
        names = ("zero", "nonneg", "soc", "semidefinite", "exp", "power")
        cone = {name: getattr(self, name) for name in names}
        solution = conic.solve(self.P, self.c, self.A, self.b, **cone, **options)
        objective = (-1 if self.maximize else 1) * (solution.objective + self.offset)
        return replace(solution, objective=objective)


Problem = Complementarity | Contact | GlobalContact | ConeProgram


def _check_data(**arrays: tuple[Matrix, tuple[int, ...]]) -> None:
    for name, (value, shape) in arrays.items():
        check_shape(value, shape, name)
        check_finite(value, name)


def _check_bounds(lower: Dense, upper: Dense, shape: tuple[int, ...]) -> None:
    if lower.shape != upper.shape or lower.shape not in (shape, shape[-1:]):
        raise FileError(f"the bounds have the shapes {lower.shape} and {upper.shape}, not {shape}")
    is_valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if lower.ndim == 1 and not is_valid.all():
        i = np.argmin(is_valid)
        raise FileError(f"no x[{i}] lies between the bounds {lower[i]} and {upper[i]}")


def _check_contacts(friction: Dense, dim: int) -> None:
    if dim not in (2, 3):
        raise FileError(f"contacts must have the dimension 2 or 3, not {dim}")
    check_finite(friction, "mu")
