"""How a bad file is reported, and the limits that keep a bad header from filling memory."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

MAX_SIZE = 10_000_000
"""The most rows or columns of a matrix. Sparse storage can claim any number in a few bytes."""

MAX_BYTES = 2**30
"""The most bytes that compressed data may unpack to."""


class FileError(ValueError):
    """The content of a file is not a problem that can be read."""

    def __init__(self, message: str) -> None:
        super().__init__(printable(message))


def fail(line: int, message: str) -> NoReturn:
    raise FileError(f"line {line}: {message}")


def printable(text: object) -> str:
    """Text with its control characters and undecodable bytes spelled as in Python: `\\x1b`."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def attempt(read: Callable[..., Any], *args: Any) -> Any:
    """What `read` returns, or the `FileError` that it raises, to be raised if it matters."""
    try:
        return read(*args)
    except FileError as error:
        return error


def check_size(size: int, what: str) -> None:
    if not 0 <= size <= MAX_SIZE:
        raise FileError(f"{what} has size {size:,}; the limit is {MAX_SIZE:,}")


def check_bytes(count: int, what: str) -> None:
    if count > MAX_BYTES:
        limit = f"{MAX_BYTES // 2**20:,} MiB"
        raise FileError(f"{what} unpacks to more than the limit of {limit}; save it uncompressed")


@contextmanager
def within(place: object) -> Iterator[None]:
    """Put `place` in front of the message of a `FileError`."""
    try:
        yield
    except FileError as error:
        raise FileError(f"{place}: {error}") from error.__cause__


@contextmanager
def decoding(what: str) -> Iterator[None]:
    """Report the failure of another library's decoder as a fault of the file.

    On damaged bytes these decoders raise nearly every built-in exception, so no list would do.
    """
    try:
        yield
    except FileError:
        raise
    except Exception as error:
        reason = str(error) or type(error).__name__
        raise FileError(f"{what} is damaged or cut short ({reason})") from error
