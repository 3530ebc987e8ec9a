"""Writing a file so that it appears whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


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
    with tempfile.TemporaryDirectory(prefix=".sppa-jax-", dir=target.resolve().parent) as folder:
        yield Path(folder, target.name)
