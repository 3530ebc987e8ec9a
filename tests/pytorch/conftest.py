import jax
import pytest


@pytest.fixture(autouse=True)
def default_settings():
    """A user of PyTorch has set nothing in JAX."""
    with jax.enable_x64(False):
        yield
        assert not jax.enable_x64.value
