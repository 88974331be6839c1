"""The package's errors and warnings."""

import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the remedy."""


class EqrjaxWarning(UserWarning):
    """A result needs care, or the data were changed on request."""


class ConvergenceWarning(EqrjaxWarning):
    """A solver stopped short of its tolerance, or chains disagree."""


def warn(message: str, category: type[Warning] = EqrjaxWarning) -> None:
    """Warn at the line of the caller's own code."""
    frame: FrameType | None = sys._getframe()
    level, package = 1, str(Path(__file__).parent)
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(items: Iterable[object], most: int = 8) -> str:
    """Join names or numbers for a message, cutting a long list short."""
    words = [
        f"{item:g}" if isinstance(item, float) else repr(str(item)) if isinstance(item, str) else str(item)
        for item in items
    ]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")
