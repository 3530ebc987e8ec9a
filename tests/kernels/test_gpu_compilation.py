"""The GPU's kernels and programs, compiled with no card. It needs the group `gpu-compiler`."""

import re
import subprocess

import numpy as np
import pytest

from sppa_jax._kernels import SolveBy
from sppa_jax._kernels.gpu import calls, nvrtc
from sppa_jax._solvers.compiled import proposer_settings

pytestmark = pytest.mark.slow

pathfinder = pytest.importorskip("cuda.pathfinder")
pytest.importorskip("jax_plugins.xla_cuda13")
h100 = pytest.importorskip("h100")


def sources(sizes, dtype):
    """Those of the kernels for these cones that need the most registers."""
    found, n, dtype = [], sum(sizes), np.dtype(dtype)
    kernels = calls.GpuKernels("listed", lambda source: found.append(source))
    for psd in (True, False):
        settings = proposer_settings(np.zeros(n, dtype), max_steps=600)
        kernels.proposer(sizes, dtype, psd, judged=not psd, **settings)
    kernels.system(sizes, dtype, SolveBy.EQUILIBRATED_TRANSPOSED)
    kernels.factors(n, dtype, definite=False)
    return found


def spilled_bytes(source, capability):
    """`ptxas` also refuses whatever is newer than the version that the PTX names."""
    command = pathfinder.find_nvidia_binary_utility("ptxas"), "-v", f"-arch=sm_{capability}"
    text = nvrtc.ptx(source, capability)
    done = subprocess.run(
        [*command, "-o", "/dev/null", "-"], input=text, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return int(re.search(r"(\d+) bytes spill stores", done.stderr)[1])


@pytest.mark.parametrize(
    ("sizes", "dtype"),
    [([8], "f8"), ([32], "f8"), ([3] * 10, "f8"), ([3] * 10, "f4"), ([3] * 20 + [4], "f8")],
)
def test_no_kernel_up_to_64_rows_spills_on_an_h100(sizes, dtype):
    assert [source.name for source in sources(sizes, dtype) if spilled_bytes(source, 90)] == []


@pytest.mark.parametrize(("which", "sizes"), [(min, [1, 3, 1]), (min, [125, 3]), (max, [30, 3])])
def test_the_oldest_and_the_newest_card(which, sizes):
    capability = which(nvrtc._bindings().nvrtcGetSupportedArchs()[1])
    assert [spilled_bytes(source, capability) for source in sources(sizes, "f4")] == [0] * 5


def test_a_card_that_is_too_old_is_named():
    with pytest.raises(RuntimeError, match="needs compute capability"):
        nvrtc.ptx(sources([3], "f4")[0], 30)


@pytest.mark.parametrize("name", ["tol", "tol, nonsymmetric"])
def test_a_batch_that_the_kernel_solves_takes_15_launches_and_one_wait(name):
    text = h100.compiled(*h100.PROGRAMS[name]()).as_text()
    whole, _ = h100.costs(text)
    assert "sppa_affine" in text and 0 < whole.launches <= 15 and whole.waits == 1


def test_a_nonlinear_step_calls_no_library():
    text = h100.compiled(*h100.PROGRAMS["nonlinear"]()).as_text()
    _, step = h100.costs(text)
    assert "sppa_system" in text and step.launches > 0 and not step.library


def test_a_million_problems_need_under_2_gb_beside_their_data():
    assert h100.working_bytes(h100.compiled(*h100.PROGRAMS["million"]())) < 2e9
