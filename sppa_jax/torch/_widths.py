"""The widths to which batches are padded, so that few of them need a program."""

# A size that comes so often with no full batch between is no last batch of an epoch.
_BORROWINGS = 3


class Widths:
    """Those that one function has been compiled for."""

    def __init__(self) -> None:
        self._known: set[int] = set()
        self._borrowed = 0

    def choose(self, size: int) -> int:
        """The first size itself. Later, a known width that holds it, or else a power of two."""
        nearest = min((width for width in self._known if width >= size), default=None)
        if nearest is not None and (nearest < 2 * size or self._borrowed < _BORROWINGS):
            return nearest
        return 1 << (size - 1).bit_length() if self._known else size

    def note(self, size: int, width: int) -> None:
        """Count a call that has returned."""
        self._known.add(width)
        self._borrowed = 0 if width < 2 * size else self._borrowed + 1
