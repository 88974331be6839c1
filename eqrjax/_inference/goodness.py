"""How closely a fit follows the rows: its residuals, its loss, and the share of them below it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from eqrjax._inference.fitted import Fitted
from eqrjax._input.dataset import Dataset

if TYPE_CHECKING:
    import pandas as pd


def _recorded_residuals(data: Dataset, quantiles: np.ndarray) -> np.ndarray:
    """A censored response is compared with censored quantiles, as in Powell (1986)."""
    if data.lower is not None and data.upper is not None:
        quantiles = np.clip(quantiles, data.lower[:, None], data.upper[:, None])
    return data.y[:, None] - quantiles


def _total_loss(residuals: np.ndarray, fitted: Fitted) -> np.ndarray:
    weights = fitted.data.row_weights
    # A row of no weight has no residual if its effect is unknown.
    return weights @ np.where(weights[:, None] > 0, residuals * (fitted.levels - (residuals < 0)), 0)


def residuals(fitted: Fitted) -> np.ndarray:
    """Return y less each fitted quantile, as (n, K)."""
    return _recorded_residuals(fitted.data, fitted.quantiles)


def loss(fitted: Fitted) -> np.ndarray:
    return _total_loss(residuals(fitted), fitted)


def pseudo_r2(fitted: Fitted) -> np.ndarray:
    """Return R¹ of Koenker and Machado (1999), or NaN where the model with no predictor has no loss.

    Under random censoring no loss of the recorded response is least at the true quantile, so it is NaN too.
    """
    data = fitted.data
    if data.is_randomly_censored:
        return np.full(len(fitted.levels), np.nan)
    constant = np.zeros(len(fitted.levels))
    if data.intercept or data.effects:
        constant = np.quantile(data.y, fitted.levels, weights=data.row_weights, method="inverted_cdf")
    without_predictors = _total_loss(_recorded_residuals(data, constant), fitted)
    return 1 - loss(fitted) / np.where(without_predictors > 0, without_predictors, np.nan)


def share_below(
    heights: np.ndarray, tau: float, weights: np.ndarray, variance_weights: np.ndarray, resolution: Any
) -> tuple[Any, float]:
    """Return the share of rows whose heights above a quantile are negative, and its standard error.

    A row on the quantile may count on either side, so the share is the nearest to τ that such rows allow.
    """
    count = weights.sum() or np.nan
    fewest, most = (weights @ is_below / count for is_below in (heights < -resolution, heights <= resolution))
    return np.clip(tau, fewest, most), np.sqrt(tau * (1 - tau) * variance_weights.sum()) / count


def calibration(fitted: Fitted, quantiles: np.ndarray, bins: int) -> "pd.DataFrame":
    """Tabulate the share of rows below the (n, K) quantiles: overall as bin 0, and then along the fit."""
    import pandas as pd

    rows = []
    for tau, quantile in zip(fitted.levels, quantiles.T, strict=True):
        data = fitted.data.at_level(tau)
        telling = data.row_weights > 0
        if data.lower is not None and data.upper is not None:
            telling &= (quantile > data.lower) & (quantile < data.upper)
        order = np.flatnonzero(telling)[np.argsort(quantile[telling], kind="stable")]
        for number, part in enumerate([order, *np.array_split(order, bins)]):
            if len(part) or number == 0:
                weights = data.row_weights[part]
                heights = data.y[part] - quantile[part]
                below, error = share_below(
                    heights, tau, weights, data.variance_weights[part], fitted.units.resolution
                )
                center = weights @ quantile[part] / (weights.sum() or np.nan)
                rows.append((tau, number, center, weights.sum(), below, error))
    return pd.DataFrame(rows, columns=["tau", "bin", "fitted", "rows", "below", "se"])
