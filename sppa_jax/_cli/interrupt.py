"""Ctrl-C. Python acts on it only between bytecodes, and a compiled solve is one long call."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any


def kills() -> AbstractContextManager[None]:
    """Within this, Ctrl-C ends the process at once."""
    return _replaced(signal.default_int_handler, signal.SIG_DFL)


def raises() -> AbstractContextManager[None]:
    """Within this, Ctrl-C raises `KeyboardInterrupt` again, so that there is time to tidy up."""
    return _replaced(signal.SIG_DFL, signal.default_int_handler)


@contextmanager
def _replaced(old: Any, new: Any) -> Iterator[None]:
    # A background job ignores the signal, and a program that calls us may have its own handler.
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not old:
        yield
        return
    signal.signal(signal.SIGINT, new)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, old)
