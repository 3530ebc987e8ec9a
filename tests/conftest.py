import gc
import os
import shutil
import sys
from pathlib import Path

import jax
import pytest
from hypothesis import settings
from tools import quick_flags

from sppa_jax._kernels import kernels_for

os.environ.setdefault("XLA_FLAGS", quick_flags())
gc.set_threshold(100_000)  # tracing makes many objects, and the caches keep them
# Workers fill the cores already, and LAPACK's threads would spin beside them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # they share a card too
# A command in a process of its own would keep its programs in the user's folder.
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "0")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_traceback_in_locations_limit", 0)  # XLA would copy them through each pass

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_configure(config):
    """Workers and later runs share their compiled programs, until `--cache-clear`."""
    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("xla")))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def pytest_sessionfinish():
    gc.freeze()  # pytest and Python would search JAX's caches for cycles several times over


@pytest.fixture
def cpu_kernels():
    if not (kernels := kernels_for("cpu")):
        pytest.skip(f"the kernels are {kernels}")
    with jax.default_device(jax.devices("cpu")[0]):
        yield kernels


@pytest.fixture
def gpu_kernels(monkeypatch):
    """Those of the card, if there is one. Otherwise the CPU gets a GPU's programs and kernels."""
    if jax.default_backend() == "cpu":
        if sys.platform != "linux" or not shutil.which(os.environ.get("CXX", "c++")):
            pytest.skip("the emulator needs GCC on Linux")
        monkeypatch.setenv("SPPA_JAX_KERNELS", "emulated")
    kernels = kernels_for("cpu" if jax.default_backend() == "cpu" else "cuda")
    assert kernels, kernels
    return kernels


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public problem files, which the repository does not hold."""
    folder = os.environ.get("SPPA_JAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SPPA_JAX_DATA does not name the folder of problem files")
    return Path(folder)
