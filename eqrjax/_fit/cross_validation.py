"""Choosing a size by cross-validated check loss. Folds are weights, so they run as one batch."""

from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._fit import selection
from eqrjax._inference.loo import total_and_error
from eqrjax._input import checks, options
from eqrjax._input.dataset import Dataset
from eqrjax._input.frames import Table
from eqrjax._run.resampling import fold_weights

# How many times the folds are dealt before giving up on finding ones that can all be fitted.
_DEALS = 10
# A row with more leverage than this determines a coefficient alone.
_FULL_LEVERAGE = 1 - 1e-8


def held_out_weights(data: Dataset, folds: Any, generator: np.random.Generator, argument: str) -> np.ndarray:
    """Return (folds, n) held-out weights that leave every training set of full rank.

    A row that alone determines a coefficient, such as the only member of a category, is never held out.
    """
    weights = data.row_weights
    folds = options.whole(folds, "folds", 2, int(data.count))
    centered = np.column_stack([np.ones(len(weights)), data.X - data.X.mean(axis=0)])
    leverage = np.square(np.linalg.qr(centered * np.sqrt(weights)[:, None]).Q).sum(axis=1)
    for _ in range(_DEALS):
        held = fold_weights(weights, data.y, folds, generator) * (leverage < _FULL_LEVERAGE)
        try:
            for fold in held:
                checks.columns(Table(data.X, data.names, True), weights - fold, " in a training fold")
        except InputError as error:
            failure = error
        else:
            return held
    raise InputError(
        f"Cross-validation cannot choose {argument}. {failure} Or give {argument}, or more folds."
    )


def row_losses(data: Dataset, held: np.ndarray, levels: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """Return each row's mean held-out check loss, as (fits, n), from (folds, fits, 1 + p) estimates.

    A fold whose fit is not finite is charged as if it had predicted with the response's own quantile.
    """
    design = data.design
    total = np.zeros((len(levels), len(data.y)))
    for fold, fitted in zip(held, estimates, strict=True):
        rows = np.flatnonzero(fold)
        residual = data.y[rows] - np.where(
            np.isfinite(fitted).all(axis=1)[:, None],
            fitted @ design[rows].T,
            np.quantile(data.y, levels)[:, None],
        )
        total[:, rows] += fold[rows] * residual * (levels[:, None] - (residual < 0))
    return total / np.where(held.any(axis=0), held.sum(axis=0), 1)


def loss_table(losses: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Return the mean loss of each candidate, its distance from the best, and the standard error of each."""
    total, error = total_and_error(losses, weights)
    difference, difference_error = selection.differences(-losses, weights)
    totals = {"loss": total, "se": error, "loss_diff": np.abs(difference), "se_diff": difference_error}
    return {name: values / weights.sum() for name, values in totals.items()}
