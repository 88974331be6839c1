"""Rounding sizes up to a few, so that data sets of about one size share their compiled programs.

A padded row is a copy of a real one with a weight of zero, which every model ignores.
"""

from typing import Any

import numpy as np

from eqrjax.core._panel.effects import Effects

# Up to 128 rows go in steps of 32, and up to 1,024 in steps of 64. From there a step is at most an eighth.
_FEW_ROWS = 128
_FINEST_STEP = 32
_STEPS_A_DOUBLING = 8


def padded_size(n: int) -> int:
    if n <= _FEW_ROWS:
        return n + -n % _FINEST_STEP
    power_below = 2 ** ((n - 1).bit_length() - 1)
    return n + -n % max(power_below // _STEPS_A_DOUBLING, 2 * _FINEST_STEP)


def with_zeros(values: Any, axis: int = -1) -> np.ndarray:
    """Pad the axis of the rows with zeros, as for weights."""
    widths = [(0, 0)] * values.ndim
    widths[axis] = 0, padded_size(values.shape[axis]) - values.shape[axis]
    return np.pad(values, widths)


def with_copies(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Pad the first axis with a row that has weight, in the first row of the (..., n) weights."""
    n = len(values)
    padded = np.empty((padded_size(n), *values.shape[1:]), values.dtype)
    padded[:n] = values
    padded[n:] = values[weights.reshape(-1, n)[0].argmax()]
    return padded


def effects(arranged: Effects, weights: np.ndarray) -> Effects:
    """Pad the rows, and the levels of the largest set."""
    counts = list(arranged.counts)
    counts[np.argmax(counts)] = padded_size(max(counts))
    return Effects(with_copies(arranged.codes.T, weights).T, tuple(counts))
