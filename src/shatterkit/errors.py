"""The exceptions and the warning that shatterkit raises on purpose."""

import sys
import warnings

__all__ = [
    "FileError",
    "InputError",
    "MissingExtraError",
    "ShatterkitError",
    "ShatterkitWarning",
    "SimulationError",
    "TooLargeError",
]


class ShatterkitError(Exception):
    """Base of every error whose message is written for the user."""


class InputError(ShatterkitError, ValueError):
    """Data or an option that has no meaning for the requested computation."""


class FileError(ShatterkitError, OSError):
    """A file that cannot be read or written."""


class TooLargeError(ShatterkitError, MemoryError):
    """A request that cannot fit in memory, or a count that cannot fit in its type."""


class SimulationError(ShatterkitError, ArithmeticError):
    """A simulation that cannot go on."""


class MissingExtraError(ShatterkitError, ImportError):
    """An optional dependency that is not installed."""


class ShatterkitWarning(UserWarning):
    """Something that the user should know, although the computation went ahead."""


def caller_level() -> int:
    """The `stacklevel` at which a warning names the user's line, however deep it is raised."""
    frame, level = sys._getframe(1), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("shatterkit."):
        frame, level = frame.f_back, level + 1
    return level


def warn(message: str) -> None:
    """Issue a ShatterkitWarning at the user's line."""
    warnings.warn(message, ShatterkitWarning, stacklevel=caller_level())
