"""The warnings that any fit may need: that it has not converged, or that a level is too extreme."""

import numpy as np

from eqrjax._errors import ConvergenceWarning, listed, warn

# With fewer rows than this beyond a level, intervals cover far too little if the tail is at all heavy.
_FEWEST_BEYOND = 8
# So that 80 × (1 − 0.9) counts as 8.
_COUNT_DECIMALS = 9
EXACT_REMEDY = 'Look for nearly dependent columns or extreme weights, and use dtype="float64".'


def extreme_levels(levels: np.ndarray, count: float) -> str:
    """Name any levels beyond which too few rows lie for an interval to hold."""
    beyond = (count * np.minimum(levels, 1 - levels)).round(_COUNT_DECIMALS)
    extreme = beyond < _FEWEST_BEYOND
    if not extreme.any():
        return ""
    return (
        f"At tau = {listed(levels[extreme])}, too few rows lie beyond the level for intervals to hold: "
        f"about {beyond.min():.2g}, where {_FEWEST_BEYOND} are needed. "
        "Intervals and tests there can be far too confident. Use a level nearer the middle, or more rows."
    )


def warn_if_extreme(levels: np.ndarray, count: float) -> None:
    if message := extreme_levels(levels, count):
        warn(message)


def warn_unless_converged(levels: np.ndarray, converged: np.ndarray, remedy: str) -> None:
    if not converged.all():
        warn(f"The fit did not converge at tau = {listed(levels[~converged])}. {remedy}", ConvergenceWarning)
