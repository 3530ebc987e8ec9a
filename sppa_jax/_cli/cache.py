"""Keeping compiled programs from one run of the command to the next."""

import os
import warnings

import jax
import platformdirs


def folder() -> str | None:
    return jax.config.values["jax_compilation_cache_dir"] if _is_enabled() else None


def turn_on() -> None:
    """Use the user's cache folder, unless JAX's own settings say otherwise or it is unwritable."""
    if not _is_enabled() or folder():
        return
    try:
        path = platformdirs.user_cache_dir("sppa-jax", appauthor=False, ensure_exists=True)
    except OSError:
        return
    if os.access(path, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", path)
        # A damaged entry or a full disk only costs a compilation.
        warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _is_enabled() -> bool:
    return jax.config.values["jax_enable_compilation_cache"]
