"""Reading and checking what a user passes: arrays, matrices, numbers and options."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO, BCSR, JAXSparse
from jaxtyping import Array

from .._compat import bcoo_of_any_arrays
from .arrays import is_concrete, whole


def is_tensor(value: Any) -> bool:
    """Whether it is one of PyTorch, which this package must not import."""
    return hasattr(value, "requires_grad")


def as_data(name: str, value: Any, on_host: bool = False) -> Any:
    """An array-like as a real JAX array.

    None and Python integers pass through, so that a problem can also spell out its `in_axes`.
    With `on_host` NumPy floats do too: for a single use, `jit` copies them over much faster.
    """
    if value is None or type(value) is int:
        return value
    if on_host and type(value) is np.ndarray and value.dtype.char in "fd":
        return value
    if getattr(value, "requires_grad", False):
        raise TypeError(
            f"`{name}` is a tensor that requires a gradient, but here it would be a constant. "
            "Pass it to sppa_jax.torch.solve or a function of sppa_jax.torch.wrap, or detach it."
        )
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`{name}` must be an array of real numbers, but got a {type(value).__name__}: {error}"
        ) from None
    if jnp.iscomplexobj(array):
        raise TypeError(f"`{name}` must be real, but its dtype is {array.dtype}.")
    return array


def as_matrix(name: str, matrix: Any, on_host: bool = False) -> Any:
    """`as_data`, except that a JAX or SciPy sparse matrix becomes a BCOO."""
    if scipy.sparse.issparse(matrix):
        coo: Any = matrix.tocoo(copy=False)
        indices = np.column_stack(coo.coords).astype(np.int32)
        leaves = as_data(name, coo.data, on_host), indices if on_host else jnp.asarray(indices)
        return bcoo_of_any_arrays(*leaves, coo.shape)
    if isinstance(matrix, BCSR):
        return matrix.to_bcoo()
    if isinstance(matrix, JAXSparse) and not isinstance(matrix, BCOO):
        raise TypeError(f"`{name}` is a {type(matrix).__name__}. Use BCOO, BCSR or SciPy sparse.")
    return matrix if isinstance(matrix, BCOO) else as_data(name, matrix, on_host)


def float_dtype(tree: Any, widen: bool = False) -> np.dtype | None:
    """The widest float dtype among the arrays of `tree`, if any has one of its own.

    One below float32 is refused, or with `widen` gives float32.
    """
    dtypes = {
        jax.dtypes.canonicalize_dtype(leaf.dtype)
        for leaf in jax.tree.leaves(tree)
        if eqx.is_inexact_array(leaf) and not getattr(leaf, "weak_type", False)
    }
    widest = max(dtypes, key=lambda dtype: dtype.itemsize, default=None)
    if widest is not None and widest.kind == "c":
        return float_dtype([np.zeros((), jnp.finfo(dtype).dtype) for dtype in dtypes])
    if widest is not None and widest.itemsize < 4:
        if widen:
            return np.dtype(np.float32)
        raise TypeError(
            f"The data are {widest}, too coarse for a Newton method. Cast them to float32."
        )
    return widest


def read(matrices: dict[str, Any], vectors: dict[str, Any], on_host: bool = False) -> list[Any]:
    """The named matrices and vectors of a model, in one float dtype. None stays None."""
    data = [as_matrix(name, value, on_host) for name, value in matrices.items()]
    data += [as_data(name, value, on_host) for name, value in vectors.items()]
    # A list of Python numbers has no dtype of its own, so it must not force float64.
    given = zip(data, (matrices | vectors).values(), strict=True)
    dtype = float_dtype([new for new, old in given if hasattr(old, "dtype")])
    dtype = dtype or jnp.result_type(float)
    data = [jnp.asarray(each) if type(each) is int else each for each in whole(data)]
    return [each if each is None or each.dtype == dtype else each.astype(dtype) for each in data]


def check_vector(name: str, value: Any) -> None:
    if value.ndim != 1:
        raise ValueError(
            f"`{name}` must be a vector, but has shape {value.shape}. "
            "Flatten it, or use jax.vmap or map_batch for a batch of problems."
        )


def check_shape(name: str, value: Any, shape: tuple[int, ...], reason: str | None = None) -> None:
    """Raise unless an array or a BCOO has this shape. By default the set's size is the reason."""
    actual = getattr(value, "shape", ())
    if actual != shape:
        fix = "Check the sizes." if reason else "Check the cone sizes, or the length of the bounds."
        if actual[1:] == shape:
            fix = f"For a batch of problems, use {'map' if reason else 'solve'}_batch or jax.vmap."
        elif actual[::-1] == shape:
            fix = "Transpose it."
        reason = reason or f"the cone covers {shape[0]} variables"
        raise ValueError(
            f"`{name}` has shape {actual} but {reason}, so it needs shape {shape}. {fix}"
        )
    if isinstance(value, BCOO) and value.n_sparse != len(shape):
        raise ValueError(
            f"`{name}` is a BCOO with {value.n_sparse} sparse axes, but needs {len(shape)}. "
            f"Convert it with {name}.update_layout(n_batch=0, n_dense=0)."
        )


def check_between(
    name: str, value: Any, low: float, high: float = math.inf, *, or_low: bool = False
) -> None:
    """Raise unless `value` is a scalar with low < value < high. A traced value is not compared."""
    if isinstance(value, bool) or not (isinstance(value, numbers.Real) or eqx.is_array(value)):
        raise TypeError(f"`{name}` must be a number, but got {value!r}.")
    if (shape := getattr(value, "shape", ())) != ():
        raise ValueError(
            f"`{name}` must be a scalar, but has shape {shape}. Use jax.vmap to try several values."
        )
    if not (isinstance(value, numbers.Real) or is_concrete(value)):
        return
    if not (low < float(value) < high or (or_low and float(value) == low)):
        above = "positive" if low == 0 else f"above {low}"
        needed = f"{above} and finite" if high == math.inf else f"between {low} and {high}"
        first = f"{low or 'zero'} or " if or_low else ""
        raise ValueError(f"`{name}` must be {first}{needed}, but got {value}.")


def check_count(name: str, value: Any, least: int) -> int:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"`{name}` must be a Python integer, but got {value!r}.")
    if int(value) < least:
        raise ValueError(f"`{name}` must be at least {least}, but got {value}.")
    return int(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"`{name}` must be True or False, but got {value!r}.")
    return bool(value)


def check_args(args: Any) -> None:
    if not isinstance(args, tuple | list):
        raise TypeError(
            f"`args` must be a tuple, but got {type(args).__name__}. Write args=(value,)."
        )


def check_options(taker: str, options: dict[str, Any], known: Sequence[str], fix: str = "") -> None:
    if unknown := sorted(set(options) - set(known)):
        message = f"{taker} takes the options {', '.join(known)}, but got {', '.join(unknown)}."
        raise TypeError(f"{message} {fix}".strip())


def positive_scalar(name: str, value: Any, dtype: np.dtype, *, or_zero: bool = False) -> Array:
    """A tolerance or a smoothing as an array. It may be traced, and is then not checked."""
    check_between(name, value, 0, or_low=or_zero)
    return jnp.asarray(value, dtype)
