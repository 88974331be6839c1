"""The grid of slopes that inverse quantile regression tests, and the confidence sets read from it."""

import itertools
from collections.abc import Callable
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
# Every third slope of the default grid is tested first. Those between two that both have a p-value below the
# second number are then skipped. The jumps in the statistic are far too small to bring one into a set.
_STRIDE = 3
_FIRMLY_REJECTED = 1e-5
# The statistic is jagged, which splits a set near its edges. A gap is closed unless it holds a value that is
# rejected at this share of the significance level. That can only add to the coverage.
_DEEP_GAP = 0.5
_LEAST_P_VALUE = 1e-30


@saved_as("inversion", values="K grid", statistics="K grid", p_values="K grid")
class Inversion(NamedTuple):
    values: np.ndarray  # increasing
    statistics: np.ndarray  # NaN where the fit did not converge, and infinite where the slope was skipped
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


def _worth_testing(statistics: np.ndarray, p_values: np.ndarray, is_tested: np.ndarray) -> np.ndarray:
    """Return which untested slopes of a level lie next to its best, or to one not firmly rejected."""
    tested = np.flatnonzero(is_tested)
    is_open = ~(p_values < _FIRMLY_REJECTED)
    is_open[np.nan_to_num(statistics, nan=np.inf).argmin()] = True
    above = np.searchsorted(tested, np.arange(len(is_tested)))
    return ~is_tested & (is_open[tested[above]] | is_open[tested[above - 1]])


def invert(
    test: Callable, levels: np.ndarray, values: np.ndarray, may_skip: bool
) -> tuple[Inversion, np.ndarray, np.ndarray]:
    """Apply ``test(levels, slopes)`` to a (K, G) grid. Add each level's least statistic, and its fit."""
    found = Inversion(values, np.full(values.shape, np.inf), np.zeros(values.shape))
    estimates: dict[tuple, np.ndarray] = {}

    def test_at(chosen: np.ndarray) -> None:
        rows, columns = np.nonzero(chosen)
        found.statistics[chosen], found.p_values[chosen], fits = test(levels[rows], values[chosen])
        estimates.update(zip(zip(rows, columns, strict=True), fits, strict=True))

    is_first = values == 0
    is_first[:, :: _STRIDE if may_skip else 1] = is_first[:, -1] = True
    test_at(is_first)
    is_second = np.array([*map(_worth_testing, found.statistics, found.p_values, is_first)])
    if is_second.any():
        test_at(is_second)
    statistics = np.nan_to_num(found.statistics, nan=np.inf, posinf=np.inf)
    return (
        found,
        statistics.min(axis=1),
        np.array([estimates[at] for at in enumerate(statistics.argmin(axis=1))]),
    )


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
