"""The warnings that any fit may need: that it has not converged, or that too few rows inform it."""

from collections.abc import Iterable

import numpy as np

from eqrjax._errors import ConvergenceWarning, listed, warn
from eqrjax._input.dataset import Dataset
from eqrjax.core._inference.sample import whitened

# With fewer rows than this beyond a level, intervals cover far too little if the tail is at all heavy.
_FEWEST_BEYOND = 8
# So that 80 × (1 − 0.9) counts as 8.
_COUNT_DECIMALS = 9
# A row decides a slope if, without it, that of least squares would have this many times the standard error.
_DECIDING = 5
DECIDING_LEVERAGE = 1 - _DECIDING**-2
# A heap is at least this many tied responses, which make up more than this share of a kernel density.
_FEWEST_IN_HEAP = 5
_HEAP_SHARE = 0.25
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


def warn_of_deciding_rows(data: Dataset) -> None:
    """Name any slope that rests on one observation. No standard error can be learnt from one."""
    data, weights = data.plain, data.row_weights
    matrix, transform = whitened(data.X, weights, data.intercept)
    shares = np.where(data.sampled | (weights < 2), weights, 1)
    leverage = shares * np.einsum("ij,ij->i", matrix, matrix)
    (rows,) = np.nonzero(leverage > DECIDING_LEVERAGE)
    # By Sherman and Morrison, leaving a row out adds its squared influence, over 1 − leverage, to a variance.
    added = shares[rows, None] * np.square(matrix[rows] @ transform[1:].T)
    left = np.maximum(1 - leverage[rows, None], np.finfo(float).eps ** 0.5)
    decides = added > (_DECIDING**2 - 1) * left * np.square(transform[1:]).sum(axis=1)
    if decides.any():
        names = [name for name, found in zip(data.names, decides.any(axis=0), strict=True) if found]
        warn(
            f"A single row decides the slope of {listed(names, 4)}: see position "
            f"{listed(data.kept[rows[decides.any(axis=1)]], 4)} of the data, counting from 0. "
            "Standard errors and tests of such a slope can be far too confident. "
            "Look for a mistyped value, or merge a category of one row with another."
        )


def heaps(
    data: Dataset,
    weights: np.ndarray,
    levels: np.ndarray,
    residuals: Iterable[np.ndarray],
    bandwidths: np.ndarray,
) -> str:
    """Name any levels at which one tied response makes up much of the residuals' kernel density at zero."""
    values, codes = np.unique(data.y, return_inverse=True)
    is_tied = np.bincount(codes, data.observations * (weights > 0)) >= _FEWEST_IN_HEAP
    found = {}
    for tau, residual, bandwidth in zip(levels, residuals, bandwidths, strict=True):
        with np.errstate(all="ignore"):
            kernel = np.where(residual == 0, 1, np.exp(-np.square(residual / bandwidth) / 2))
        parts = np.bincount(codes, weights * kernel)
        if (tied := parts * is_tied).max() > _HEAP_SHARE * parts.sum():
            found[tau] = tied.argmax()
    if not found:
        return ""
    shares, largest = np.bincount(codes, weights) / weights.sum(), list(dict.fromkeys(found.values()))[:3]
    where = ", and ".join(f"{shares[index]:.1%} of the responses are {values[index]:g}" for index in largest)
    return f"At tau = {listed(np.array([*found]))} the quantile lies on or near a heap: {where}."


def warn_unless_converged(levels: np.ndarray, converged: np.ndarray, remedy: str) -> None:
    if not converged.all():
        warn(f"The fit did not converge at tau = {listed(levels[~converged])}. {remedy}", ConvergenceWarning)
