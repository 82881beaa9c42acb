"""The library's errors. Each is also the built-in exception that fits it."""

from typing import Any


class Error(Exception):
    """The base of all. `result` holds what the run found, if it came to an end."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class InvalidInput(Error, ValueError):
    """An option, formula, array or file that cannot be used."""


class MemoryExceeded(InvalidInput, MemoryError):
    """What was asked for cannot fit in the memory budget."""


class ComputationFailed(Error, RuntimeError):
    """Valid input gave no usable answer."""


class MemoryRanOut(ComputationFailed, MemoryError):
    """An allocation failed, although the plan allowed it."""


class WriteFailed(Error, OSError):
    """A file could not be written."""


class Infeasible(Error):
    """No control within the bounds meets the constraints. `result` holds the nearest."""


class ResultWarning(UserWarning):
    """A doubt about a problem or its result."""
