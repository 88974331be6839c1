"""The grid of slopes that inverse quantile regression tests, and the confidence sets read from it."""

import itertools
from typing import NamedTuple

import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._models.iv.run import stage_of
from eqrjax._results.saved import saved_as
from eqrjax.core._inference.sample import whitened

# The default grid joins two, each evenly spaced in an arc tangent, so that it reaches far and is finest at
# its middle. One is for strong instruments: half its points lie within two standard errors of the estimate.
_NEAR_POINTS = 61
_NEAR_SCALE = 2
# The other is for weak ones, and takes its scale from the data. Its ends, so many scales out, stand for ±∞.
_FAR_POINTS = 37
_INFINITY = 1000
# The statistic is jagged, which splits a set near its edges. A gap is closed unless it holds a value that is
# rejected at this share of the significance level. That can only add to the coverage.
_DEEP_GAP = 0.5
_LEAST_P_VALUE = 1e-30


@saved_as("inversion", values="K grid", statistics="K grid", p_values="K grid")
class Inversion(NamedTuple):
    values: np.ndarray  # increasing
    statistics: np.ndarray  # NaN where the fit did not converge
    p_values: np.ndarray


def _tangents(count: int) -> np.ndarray:
    return np.tan(np.pi * ((np.arange(count) + 0.5) / count - 0.5))


def default_grid(data: Dataset, estimates: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return (K, G) slopes to test, given each level's estimate and standard error."""
    (column,), weights = stage_of(data).explained, data.row_weights
    exogenous = whitened(np.delete(data.X, column, axis=1), weights)[0]
    y, d = (v - exogenous @ (weights * v @ exogenous) for v in (data.y, data.X[:, column]))
    middle = weights * d @ y / (weights @ d**2)
    scale = weights @ np.abs(y - middle * d) / (weights @ np.abs(d))
    far = middle + scale * np.array([-_INFINITY, *_tangents(_FAR_POINTS), _INFINITY])
    # Where a heap of responses holds the quantile, no slope but exactly zero may be accepted.
    far = np.append(far, 0)
    has_error = np.isfinite(estimates) & (errors > 0) & (errors < np.inf)
    centres, errors = np.where(has_error, estimates, middle), np.where(has_error, errors, scale)
    near = centres[:, None] + _NEAR_SCALE * errors[:, None] * _tangents(_NEAR_POINTS)
    return np.sort(np.column_stack([near, np.tile(far, (len(near), 1))]))


def pieces(values: np.ndarray, p_values: np.ndarray, confidence: float) -> list[tuple[float, float]]:
    """Return the intervals of one level's set. A value that could not be tested is not rejected."""
    from scipy.special import ndtri

    significance, p_values = 1 - confidence, np.nan_to_num(p_values, nan=1.0)
    # On this scale the evidence against a value is nearly linear in it.
    margins = ndtri(np.maximum(p_values, _LEAST_P_VALUE) / 2) - ndtri(significance / 2)
    accepted = np.flatnonzero(margins >= 0).tolist()
    if not accepted:
        return []
    gaps = [(a, b) for a, b in itertools.pairwise(accepted) if p_values[a:b].min() < _DEEP_GAP * significance]
    firsts, lasts = [accepted[0], *(b for _, b in gaps)], [*(a for a, _ in gaps), accepted[-1]]

    def edge(inside: int, step: int) -> float:
        if not 0 <= (outside := inside + step) < len(values):
            return step * np.inf
        return float(np.interp(0, margins[[outside, inside]], values[[outside, inside]]))

    return [(edge(first, -1), edge(last, 1)) for first, last in zip(firsts, lasts, strict=True)]


def written(found: list[tuple[float, float]]) -> str:
    each = (f"[{lower:.4g}, {upper:.4g}]" for lower, upper in found)
    return " ∪ ".join(each).replace("[-inf", "(-∞").replace("inf]", "∞)") or "empty"
