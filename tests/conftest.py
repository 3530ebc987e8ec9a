import gc
import os
from pathlib import Path

import jax
import pytest
from hypothesis import settings

# Tiny problems spend nearly all their time in the compiler.
QUICK = "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true"
if jax.__version_info__ < (0, 11):
    QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", QUICK)
gc.set_threshold(100_000)  # tracing makes many objects, and the caches keep them
# Workers fill the cores already, and LAPACK's threads would spin beside them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# The command line would keep its programs in the user's folder, and share them between tests.
os.environ.setdefault("JAX_ENABLE_COMPILATION_CACHE", "0")
jax.config.update("jax_enable_compilation_cache", False)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    """The folder of public problem files, which the repository does not hold."""
    folder = os.environ.get("SPPA_JAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("SPPA_JAX_DATA does not name the folder of problem files")
    return Path(folder)
