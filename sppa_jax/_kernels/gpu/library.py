"""Finding out whether the kernels work here."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._compat import outside_contexts
from ..base import Kernels, SolveBy
from . import emulator, nvrtc
from .calls import GpuKernels
from .launch import Launcher, Source

# Teams that share a warp, and teams of two warps. The last block of the first is not full.
_TRIALS, _TRIAL_MEMBERS = ((5, np.dtype("f8")), (37, np.dtype("f4"))), 7
_TRIAL_ERROR = 1000  # in roundings. The kernels leave about twenty.


@functools.cache
def load() -> Kernels:
    """The kernels for this host's cards."""
    try:
        cards = jax.local_devices(backend="cuda")
    except RuntimeError:
        return Kernels("JAX has no CUDA device")
    capability = min(round(10 * float(card.compute_capability)) for card in cards)
    compiler = functools.partial(nvrtc.compile_for, capability)
    # The first array on a card reserves most of its memory, so this keeps to the one in use.
    card = chosen if (chosen := jax.default_device.value) in cards else cards[0]
    return after_trial(lambda: f"by NVRTC {nvrtc.version()}", compiler, card)


@functools.cache
def emulated() -> Kernels:
    device = jax.local_devices(backend="cpu")[0]
    return after_trial(lambda: "a GPU's, emulated", emulator.compile_source, device)


def after_trial(
    describe: Callable[[], str], compiler: Callable[[Source], Launcher], device: Any
) -> Kernels:
    """The kernels, if they compile and solve a few known systems on `device`."""
    try:
        trial = GpuKernels(describe(), compiler, optional=False)
        errors = outside_contexts(lambda: [_error(trial, *each, device) for each in _TRIALS])
    except RuntimeError as error:
        return Kernels(str(error).partition("\n")[0])
    if not np.max(errors) < _TRIAL_ERROR:
        return Kernels(f"they solved known systems with an error of {np.max(errors):.0e} eps")
    return GpuKernels(trial.description, compiler)


def _error(kernels: Kernels, n: int, dtype: np.dtype, device: Any) -> float:
    """The largest error, in roundings, for systems of size n that need pivoting."""
    rng = np.random.default_rng(0)
    matrices = np.linalg.qr(rng.normal(size=(_TRIAL_MEMBERS, n, n)))[0]
    x = rng.normal(size=(_TRIAL_MEMBERS, n))
    identity = np.r_[np.zeros(n), 1, 1, 1]
    parts = np.r_[identity, identity, np.ones(2 * n + 1)].astype(dtype)

    def solve(matrix: Array, rhs: Array) -> list[Array]:
        system = kernels.system([n], dtype, SolveBy.EQUILIBRATED)
        factors = kernels.factors(n, dtype, definite=False)
        assert system and factors
        whole = system(matrix - np.eye(n, dtype=dtype), jnp.asarray(parts), rhs)[0]
        return [whole, factors.substitute(factors.factorise(matrix)[0], rhs)]

    with jax.enable_x64(True), jax.transfer_guard("allow"):
        data = matrices.astype(dtype), (matrices @ x[..., None])[..., 0].astype(dtype)
        found = np.array(jax.jit(jax.vmap(solve))(*jax.device_put(data, device)))
    return np.max(np.abs(found - x)) / np.finfo(dtype).eps
