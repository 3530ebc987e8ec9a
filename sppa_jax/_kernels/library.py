"""Loading the kernels, when a program is first lowered for a CPU."""

import ctypes
import functools
import os
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from . import build, calls

_SWITCH = "SPPA_JAX_KERNELS"


class Library(NamedTuple):
    """The instruction set of the kernels in use, or else why there are none."""

    instruction_set: str | None
    reason: str | None = None

    def __bool__(self) -> bool:
        return self.instruction_set is not None


def library() -> Library:
    return Library(None, f"{_SWITCH} is 0") if check_switch() == "0" else _load()


def check_switch() -> str:
    """0 turns the kernels off, and an instruction set is the best that they may use."""
    choice = os.environ.get(_SWITCH) or "1"
    if choice not in (choices := ["0", "1", *build.INSTRUCTION_SETS]):
        raise ValueError(f"{_SWITCH} must be one of {', '.join(choices)}, but it is {choice!r}.")
    return choice


@functools.cache
def _load() -> Library:
    if (record := build.read_record()) is None:
        return Library(None, "they were not built, as `pip install` would do")
    if record["failure"]:
        return Library(None, f"when sppa-jax was installed, {record['failure']}")
    if record["sources"] != build.fingerprint():
        return Library(None, "their sources have changed, so install sppa-jax again")
    try:
        names = list(build.INSTRUCTION_SETS)[: _open("baseline").sppa_jax_instruction_set() + 1]
        name = choice if (choice := check_switch()) in names else names[-1]
        handlers = _open(name)
        for target in calls.TARGETS:
            jax.ffi.register_ffi_target(target, jax.ffi.pycapsule(getattr(handlers, target)))
        # JAX's contexts, such as the caller's mesh, belong to a thread.
        with ThreadPoolExecutor(1) as thread:
            thread.submit(_compile_a_call).result()
    except (OSError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        return Library(None, f"those built with jaxlib {record['jaxlib']} do not load: {cause}")
    return Library(name)


def _compile_a_call() -> None:
    """A runtime that rejects the kernels' interface says so only when it compiles a call."""
    matrix = jax.ShapeDtypeStruct((1, 1), np.float32)
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        jax.jit(functools.partial(calls.factorise, definite=True)).lower(matrix).compile()


def _open(name: str) -> ctypes.CDLL:
    return ctypes.CDLL(str(build.BUILT / f"{name}.so"))
