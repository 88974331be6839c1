"""What the measurements share."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments import real_data

LEVELS = np.array([0.1, 0.5, 0.9])
FOLDS = 5


def covered(fit: eq.RegressionResult, truth: np.ndarray, kind: str | None = None) -> np.ndarray:
    """Return the share of slopes whose 95% interval holds the truth, for each level."""
    limits = fit.conf_int(kind=kind)
    return ((limits[..., 0] <= truth) & (truth <= limits[..., 1])).mean(axis=-1)


def by_level(levels: Any, **columns: Any) -> pd.DataFrame:
    return pd.DataFrame({"tau": levels} | columns)


def check_losses(estimates: np.ndarray, X: np.ndarray, y: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the total check loss of (K, 1 + p) estimates at each level."""
    residual = y[:, None] - estimates[:, 0] - X @ estimates[:, 1:].T
    return (residual * (levels - (residual < 0))).sum(axis=0)


def estimates_of(fit: eq.RegressionResult) -> np.ndarray:
    return np.column_stack([fit.intercept, fit.coef])


def held_out_ratios(
    folder: Path | None, estimators: Callable[..., Iterator[tuple[str, np.ndarray]]]
) -> pd.DataFrame:
    """Return each estimator's five-fold check loss over that of `eq.qr`, averaged over levels.

    ``estimators(name, X, y, weights)`` yields a label and (K, 1 + p) estimates for each.
    """
    ratios = {}
    for name in "lpga2009", "baseball", "barro", "boston", "fat":
        X, y = real_data.load(name, folder)
        fold = np.random.default_rng(0).permutation(len(y)) % FOLDS
        totals: dict[str, Any] = {}
        for held in fold == np.arange(FOLDS)[:, None]:
            plain = "qr", estimates_of(eq.qr(X, y, LEVELS, weights=~held))
            for label, estimates in plain, *estimators(name, X, y, ~held):
                losses = check_losses(estimates, X.to_numpy()[held], y.to_numpy()[held], LEVELS)
                totals[label] = totals.get(label, 0) + losses
        ratios[name] = {
            label: (total / totals["qr"]).mean() for label, total in totals.items() if label != "qr"
        }
    return pd.DataFrame(ratios)
