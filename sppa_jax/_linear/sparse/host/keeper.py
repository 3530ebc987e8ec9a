"""A thread that makes an object and later drops it.

SciPy's SuperLU frees a factorisation only on the thread that allocated it, and leaks it on any
other. XLA runs callbacks on whichever of its threads is free.
"""

import atexit
import threading
import weakref
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

_queues: weakref.WeakKeyDictionary[threading.Thread, SimpleQueue] = weakref.WeakKeyDictionary()


class Keeper:
    """Holds one object, as `value`. Other threads may use it, but must not keep a reference."""

    def __init__(self) -> None:
        self._held: list[Any] = []
        self._jobs, self._errors = SimpleQueue(), SimpleQueue()
        shared = self._held, self._jobs, self._errors
        thread = threading.Thread(target=_serve, args=shared, name="sppa_jax LU", daemon=True)
        thread.start()
        weakref.finalize(self, self._jobs.put, None).atexit = False
        _queues[thread] = self._jobs

    @property
    def value(self) -> Any:
        return self._held[0]

    def replace(self, make: Callable[[], Any]) -> None:
        """Drop the object, and hold `make()` instead."""
        self._jobs.put(make)
        if (error := self._errors.get()) is not None:
            raise error


@atexit.register
def _stop_all() -> None:
    """SciPy raises a stray TypeError if the interpreter ends while a thread holds factors."""
    for thread, jobs in list(_queues.items()):
        jobs.put(None)
        thread.join(timeout=1)


def _serve(held: list[Any], jobs: SimpleQueue, errors: SimpleQueue) -> None:
    while (make := jobs.get()) is not None:
        held.clear()
        try:
            held.append(make())
        except Exception as error:
            errors.put(error)
        else:
            errors.put(None)
    held.clear()
