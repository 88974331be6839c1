"""Ridge regression by Huber's loss, with the penalty that best predicts each row from the others."""

from typing import NamedTuple

import numpy as np

from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.loss import middle_and_deviation

# The penalties that are tried, as shares of the features' total variance over the number of rows.
_PENALTIES = np.geomspace(1e3, 1e-4, 22)
# Residuals are clipped at this many median deviations, in this many rounds.
_CLIP = 3.0
_ROUNDS = 4
# At first the response is clipped at this many times the range of its middle 80%, beyond that range.
_FENCE = 3.0
_ROWS_AT_ONCE = 8192


class Rows(NamedTuple):
    """Rows whose weights are all positive."""

    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray


def in_chunks(n: int) -> list[slice]:
    return [slice(first, first + _ROWS_AT_ONCE) for first in range(0, max(n, 1), _ROWS_AT_ONCE)]


class Axes(NamedTuple):
    """Principal components, the largest first: scores = (features − center) @ loadings, of variance one."""

    center: np.ndarray
    loadings: np.ndarray
    variance: np.ndarray  # as shares of the total

    @classmethod
    def of(cls, features: np.ndarray, weights: np.ndarray) -> "Axes":
        """This centres the features, and then overwrites their first columns with the scores."""
        center = weights @ features / weights.sum()
        features -= center
        values, vectors = np.linalg.eigh(gram(features, weights / weights.sum()))
        kept = np.flatnonzero(values > len(values) * np.finfo(float).eps * max(values[-1], 1))[::-1]
        loadings = vectors[:, kept] / np.sqrt(values[kept])
        for rows in in_chunks(len(features)):
            features[rows, : len(kept)] = features[rows] @ loadings
        return cls(center, loadings, values[kept] / values[kept].sum())


class Ridge(NamedTuple):
    axes: Axes
    scores: np.ndarray
    mean: float
    coef: np.ndarray  # of the features
    left_out: np.ndarray  # each row's prediction from the others


def fit(features: np.ndarray, rows: Rows) -> Ridge:
    """Fit the rows' responses. The features are overwritten."""
    _, y, weights = rows
    axes, count = Axes.of(features, weights), weights.sum()
    scores = features[:, : len(axes.variance)]
    retained = axes.variance[:, None] / (axes.variance[:, None] + _PENALTIES / count)
    leverage = 1 + np.concatenate([np.square(scores[part]) @ retained for part in in_chunks(len(y))])
    freedom = np.maximum(1 - leverage * weights[:, None] / count, np.finfo(float).eps ** 0.5)
    low, high = np.quantile(y, [0.1, 0.9], weights=weights, method="inverted_cdf")
    reach = _FENCE * (high - low) or np.inf
    left_out, residual = np.zeros_like(y), np.clip(y, low - reach, high + reach)
    for _ in range(_ROUNDS):
        response = left_out + residual
        mean = weights @ response / count
        coef = retained * ((weights * response) @ scores / count)[:, None]
        each = response[:, None] - (response[:, None] - mean - scores @ coef) / freedom
        best = np.argmin(weights @ np.abs(np.clip(y, low - reach, high + reach)[:, None] - each))
        left_out = each[:, best]
        middle, deviation = middle_and_deviation(y - left_out, weights)
        residual = np.clip(y - left_out, middle - _CLIP * deviation, middle + _CLIP * deviation)
    return Ridge(axes, scores, mean, axes.loadings @ coef[:, best], left_out)
