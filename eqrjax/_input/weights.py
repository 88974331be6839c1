"""What a caller's weights mean."""

from typing import Any

import numpy as np

from eqrjax._errors import warn
from eqrjax._input import options

WEIGHT_TYPES = (None, "frequency", "sampling")


def _effective(weights: np.ndarray) -> np.ndarray:
    """Scale sampling weights so that they add up to Kish's effective number of rows, (Σw)²/Σw²."""
    # Rounding their ratios to single precision makes every scale give the same bits, and so the same draws.
    relative = weights / weights.max()
    mantissa, exponent = np.frexp(relative)
    relative = np.ldexp(mantissa.astype(np.float32).astype(float), exponent)
    return relative * (relative.sum() / np.square(relative).sum())


def as_repeats(weights: np.ndarray | None, weight_type: Any) -> np.ndarray | None:
    """Return how many times a transform counts each row. Counts of too small a total are scaled up."""
    if weights is None:
        return None
    effective = _effective(weights)
    return effective if weight_type == "sampling" or weights.sum() < effective.sum() else weights


def by_type(weights: np.ndarray | None, weight_type: Any) -> np.ndarray | None:
    """Return checked weights on the scale at which their total is the number of observations."""
    options.choice(weight_type, "weight_type", WEIGHT_TYPES)
    if weights is None:
        return None
    if weight_type == "sampling":
        return _effective(weights)
    if weight_type is None and (weights % 1).any():
        warn(
            f"The weights are not whole numbers, but are read as counts: {weights.sum():,.6g} rows in all. "
            "Errors, bandwidths and posteriors then depend on their scale. "
            'For survey or inverse-probability weights pass weight_type="sampling"; '
            'if they do count rows, pass weight_type="frequency".'
        )
    return weights
