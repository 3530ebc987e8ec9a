"""Loading the libraries that `build` made."""

import ctypes
import functools
from collections.abc import Sequence

import jax
import numpy as np

from ..._compat import outside_contexts
from ..base import Factorisation, Kernels, SolveBy, SolveSystem
from . import build, calls

_LARGEST_LINEAR = 400  # beyond this size LAPACK is as quick as the kernels, and has threads


class CpuKernels(Kernels):
    """Their description is their instruction set. With them, all of `calls` can be used."""

    def system(self, sizes: Sequence[int], dtype: np.dtype, method: SolveBy) -> SolveSystem | None:
        if sum(sizes) > _LARGEST_LINEAR:
            return None
        return functools.partial(calls.system, sizes=sizes, method=method)

    def factors(self, n: int, dtype: np.dtype, definite: bool) -> Factorisation | None:
        if n > _LARGEST_LINEAR:
            return None
        return Factorisation(
            functools.partial(calls.factorise, definite=definite),
            functools.partial(calls.substitute, definite=definite),
        )


_loaded: list[Kernels] = []


def load(best: str) -> Kernels:
    """The kernels for the instruction set `best`, or the best at hand. The first call decides."""
    if not _loaded:
        _loaded.append(_load(best))
    return _loaded[0]


def _load(best: str) -> Kernels:
    if (record := build.read_record()) is None:
        return Kernels("they were not built, as `pip install` would do")
    if record["failure"]:
        return Kernels(f"when sppa-jax was installed, {record['failure']}")
    if record["sources"] != build.fingerprint():
        return Kernels("their sources have changed, so install sppa-jax again")
    try:
        names = list(build.INSTRUCTION_SETS)[: _open("baseline").sppa_jax_instruction_set() + 1]
        name = best if best in names else names[-1]
        handlers = _open(name)
        for target in calls.TARGETS:
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(handlers, target)))
        outside_contexts(_compile_a_call)
    except (OSError, RuntimeError, AttributeError) as error:  # the last is a hidden symbol's
        cause = str(error).partition("\n")[0]
        return Kernels(f"those built with jaxlib {record['jaxlib']} do not load: {cause}")
    return CpuKernels(name)


def _compile_a_call() -> None:
    """A runtime that rejects the kernels' interface says so only when it compiles a call."""
    matrix = jax.ShapeDtypeStruct((1, 1), np.float32)
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        jax.jit(functools.partial(calls.factorise, definite=True)).lower(matrix).compile()


def _open(name: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(build.BUILT / f"{name}.so"))
