"""Tensors as arrays for JAX and back. They share their memory, and DLPack orders CUDA streams."""

import contextlib
import functools
import os
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.dlpack
import jax.numpy as jnp
import numpy as np
import torch
from jaxtyping import Array
from torch import Tensor

# JAX would take 75% of the card when it starts, and leave PyTorch the rest.
if torch.backends.cuda.is_built():
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

_DOUBLE = torch.float64, torch.complex128


def to_jax(tensor: Tensor) -> Array | np.ndarray:
    """It is copied only if XLA cannot take its layout or alignment."""
    # A compiled call takes a NumPy view 60 µs sooner. NumPy lacks most of the narrower floats.
    if tensor.is_cpu and (tensor.element_size() >= 4 or not tensor.is_floating_point()):
        return tensor.numpy(force=True)
    return jax.dlpack.from_dlpack(tensor.detach().resolve_conj().resolve_neg().contiguous())


def type_of(tensor: Tensor) -> jax.ShapeDtypeStruct:
    """That of `to_jax(tensor)`. It reads no data, which a tensor of `torch.func` does not have."""
    return jax.ShapeDtypeStruct(tuple(tensor.shape), jax_dtype(tensor.dtype))


def jax_dtype(dtype: torch.dtype) -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.dtype(str(dtype).removeprefix("torch.")))


def to_torch(array: Array) -> Tensor:
    return torch.from_dlpack(array)


def listed(value: Any) -> Any:
    """A list of numbers is one array, and not a pytree."""
    if not isinstance(value, list | tuple):
        return value
    if any(isinstance(entry, Tensor) for entry in jax.tree.leaves(value)):
        raise TypeError("A list holds tensors. Stack them, or pass each as an argument of its own.")
    return np.array(value, float)


def as_option(name: str, value: Any) -> Any:
    """An option that users anneal is data, so that a new value compiles nothing. One that is off
    or wrong stays a number, for JAX to see."""
    varies = name in ("tol", "grad_smoothing") and type(value) is float and 0 < value < np.inf
    return np.array(value) if varies else value


def as_tensors(values: Sequence[Any]) -> list[Tensor]:
    """Tensors and arrays on one device. An array takes the device and precision of the tensors."""
    tensors = [value for value in values if isinstance(value, Tensor)]
    device, double = device_of(tensors), is_double(tensors)
    if not any(tensor.is_floating_point() or tensor.is_complex() for tensor in tensors):
        double = any(str(value.dtype) in ("float64", "complex128") for value in values)
    for tensor in tensors:
        if tensor.layout != torch.strided:
            raise TypeError(
                f"A tensor has the layout {tensor.layout}, but must be dense. Pass its values and "
                "indices to a function of `wrap`, and build a BCOO there."
            )

    def convert(value: Any) -> Tensor:
        if isinstance(value, Tensor):
            return value if value.device == device else value.to(device)
        if jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            raise TypeError("PyTorch has no random keys. Pass the seed, and make the key inside.")
        with jax.enable_x64(double):
            dtype = jax.dtypes.canonicalize_dtype(value.dtype)
        return torch.from_numpy(np.array(value, dtype)).to(device)

    return list(map(convert, values))


def device_of(tensors: Sequence[Tensor]) -> torch.device:
    """As in PyTorch's own operations, a scalar on the CPU goes with any device."""
    devices = {tensor.device for tensor in tensors if tensor.ndim or not tensor.is_cpu}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise ValueError(
            f"The tensors must share a device, but are on {names}. Move them by .to()."
        )
    return devices.pop() if devices else torch.device("cpu")


def is_double(tensors: Sequence[Tensor]) -> bool:
    return any(tensor.dtype in _DOUBLE for tensor in tensors)


@contextlib.contextmanager
def settings(device: torch.device, double: bool) -> Iterator[None]:
    """JAX's device and precision for one call. Both belong to the thread, and end with the call."""
    with jax.default_device(jax_device(device)), jax.enable_x64(double):
        yield


@functools.cache
def jax_device(device: torch.device) -> Any:
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"A tensor is on {device}, which JAX cannot share. Move it by .cpu().")
    try:
        return jax.local_devices(backend=device.type)[device.index or 0]
    except (RuntimeError, IndexError) as error:
        raise RuntimeError(
            f"A tensor is on {device}, but JAX has no such device. For a GPU, install its CUDA "
            'build: pip install "sppa-jax[cuda]", or [cuda12] to match PyTorch\'s. Check that '
            "JAX_PLATFORMS does not leave the device out, or move the tensors by .to()."
        ) from error
