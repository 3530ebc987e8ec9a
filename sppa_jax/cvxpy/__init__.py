"""CVXPY's convex problems: a `Solver`, and a `Layer` for JAX.

Both take linear and quadratic programs, and second-order, semidefinite, exponential and power
cones.
"""

try:
    from ._layer import Layer, LayerSolution
    from ._solver import Solver
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'sppa_jax.cvxpy needs CVXPY 1.10. Install the extra: pip install "sppa-jax[cvxpy]".',
        name=error.name,
    ) from error

__all__ = ["Layer", "LayerSolution", "Solver"]
