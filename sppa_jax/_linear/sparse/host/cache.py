"""The workspaces that outlive a callback, so that the next one finds its work done."""

import threading
from collections.abc import Callable

import numpy as np

from .assembly import Values
from .workspace import Request, Workspace

# The last two are always kept. Older ones go when all of them pass either limit.
_MOST_WORKSPACES, _MOST_ENTRIES = 16, 10**6

_idle: list[Workspace] = []
_lock = threading.Lock()


def run(request: Request, rhs: Values, task: Callable[[Workspace, Values], Values]) -> Values:
    """A `task` that is linear in `rhs`, on a workspace that no other thread sees meanwhile.

    The result has the dtype of `rhs`, and is NaN unless all the data are finite.
    """
    size = float(np.abs(rhs).max())
    if size == 0 or not np.isfinite(size):
        return np.full_like(rhs, 0 if size == 0 else np.nan)
    with np.errstate(all="ignore"):
        workspace = _take(request)
        if workspace.load(request):
            result = (task(workspace, rhs.astype(np.float64) / size) * size).astype(rhs.dtype)
        else:
            result = np.full_like(rhs, np.nan)
    _give_back(workspace)
    return result


def clear() -> None:
    """Forget all patterns, so that the next solve analyses its own afresh."""
    with _lock:
        _idle.clear()


def _take(request: Request) -> Workspace:
    with _lock:
        for index in reversed(range(len(_idle))):
            if _idle[index].fits(request):
                return _idle.pop(index)
    return Workspace(request)


def _give_back(workspace: Workspace) -> None:
    with _lock:
        _idle.append(workspace)
        while len(_idle) > 2 and (
            len(_idle) > _MOST_WORKSPACES
            or sum(len(each.indices) for each in _idle) > _MOST_ENTRIES
        ):
            del _idle[0]
