"""Choosing a size by cross-validated check loss. Folds are weights, so they run as one batch."""

from typing import Any

import numpy as np

from eqrjax._fit import selection
from eqrjax._inference.held_out import checked_folds
from eqrjax._inference.loo import total_and_error
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds


def folds_to_choose(
    argument: str, data: Dataset, folds: Any, generator: np.random.Generator, columns: Any = slice(None)
) -> Folds:
    refusal = f"Cross-validation cannot choose {argument}. {{}} Or give {argument}."
    return checked_folds(data, folds, generator, refusal, columns)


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
