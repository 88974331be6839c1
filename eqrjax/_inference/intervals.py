"""Intervals, with their two limits on the last axis."""

import numpy as np

from eqrjax._input import options


def _tails(confidence: float) -> np.ndarray:
    tail = (1 - options.probability(confidence, "level")) / 2
    return np.array([tail, 1 - tail])


def student(
    estimates: np.ndarray, errors: np.ndarray, dof: np.ndarray | float, confidence: float
) -> np.ndarray:
    from scipy.special import stdtrit

    half = errors * stdtrit(dof, _tails(confidence)[1])
    return np.stack([estimates - half, estimates + half], axis=-1)


def implied_errors(limits: np.ndarray, dof: float, confidence: float) -> np.ndarray:
    """Return the standard errors whose Student intervals are as long as these."""
    from scipy.special import stdtrit

    return (limits[..., 1] - limits[..., 0]) / (2 * stdtrit(dof, _tails(confidence)[1]))


def credible(draws: np.ndarray, confidence: float) -> np.ndarray:
    """Return the equal-tailed intervals of (..., chains, draws, terms) values."""
    return np.moveaxis(np.quantile(draws, _tails(confidence), axis=(-3, -2)), 0, -1)
