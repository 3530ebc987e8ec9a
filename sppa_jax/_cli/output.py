"""What the commands write: files that appear whole or not at all, and errors in one line."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click
import numpy as np

from ..io._errors import printable
from . import interrupt


def note(message: str) -> None:
    """Print one line on standard error. A name in it cannot command the terminal."""
    with suppress(OSError):  # a closed pipe must not cost the result
        click.echo(printable(message), err=True)


def complain(error: Exception) -> str:
    """Print an error in one line, and return that line."""
    if isinstance(error, OSError) and error.filename:
        message = f"{error.filename}: {error.strerror}"
    else:
        message = " ".join(str(error).split()) or "out of memory"
    note(f"Error: {message}")
    return message


def check_target(flag: str, target: Path, size: int = 0) -> None:
    """Refuse, before the long solve, a file of `size` bytes that could not be written after it."""
    folder = target.resolve().parent
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"{flag} {target}: the folder does not exist, or cannot be written")
    if target.exists() and not target.is_file():
        raise ValueError(f"{flag} {target}: this is not a regular file")
    if size > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"{flag} {target}: the file needs {size / 1e9:.3g} GB, but the disk has "
            f"{free / 1e9:.3g} GB free"
        )
    # Permissions do not tell of a read-only mount, or of a name that is too long.
    with _draft(target) as draft:
        draft.touch()


def save_arrays(target: Path, arrays: dict[str, Any]) -> None:
    # Given a name, `savez` would add ".npz" to it.
    with replacing(target) as draft, draft.open("wb") as stream:
        np.savez(stream, **arrays)


def new_figure(flag: str, size: tuple[float, float] | None = None) -> Any:
    try:
        from matplotlib.figure import Figure
    except ImportError as error:
        raise ImportError(f"{flag} needs matplotlib: pip install 'sppa-jax[plot]'") from error
    return Figure(figsize=size, layout="constrained")


def check_image(flag: str, target: Path, hint: str = "") -> None:
    if target.suffix[1:].lower() not in new_figure(flag).canvas.get_supported_filetypes():
        raise ValueError(f"{flag} {target}: name an image (.png, .svg, .pdf){hint}")


def save_figure(target: Path, figure: Any) -> None:
    with replacing(target) as draft:
        figure.savefig(draft, dpi=150)


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `target` once it is complete."""
    with _draft(target) as draft:
        yield draft
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target.resolve())


@contextmanager
def _draft(target: Path) -> Iterator[Path]:
    # A rename is atomic only within one file system, hence a folder beside the target.
    beside = target.resolve().parent
    with interrupt.raises(), tempfile.TemporaryDirectory(prefix=".sppa-jax-", dir=beside) as folder:
        yield Path(folder, target.name)
