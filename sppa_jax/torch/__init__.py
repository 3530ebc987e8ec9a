"""The solver for PyTorch: `solve`, two layers, and `wrap` for any JAX function."""

try:
    from ._layers import Layer, MonotoneLayer
    from ._solve import solve
    from ._wrap import wrap
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'sppa_jax.torch needs PyTorch. Install the extra: pip install "sppa-jax[torch]".',
        name=error.name,
    ) from error

# A saved model names them here, whichever file defines them.
Layer.__module__ = MonotoneLayer.__module__ = __name__

__all__ = ["Layer", "MonotoneLayer", "solve", "wrap"]
