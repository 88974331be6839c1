"""Other packages' tuned quantile regressions, on standardised data. Each returns (K, 1 + p) estimates."""

import importlib.util
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

import numpy as np

from experiments.evidence.common import FOLDS, LEVELS

Fit = Callable[[np.ndarray, np.ndarray], np.ndarray]

_ALPHAS = np.geomspace(0.1, 1e-4, 7)
_COMPONENTS = 1, 2, 3, 5, 8, 12, 20
_CONQUER = f"""
arguments <- commandArgs(TRUE); set.seed(0)
values <- as.matrix(read.table(arguments[1]))
fit <- function(tau) conquer::conquer.cv.reg(values[, -1], values[, 1], tau = tau)$coeff.min
estimates <- t(sapply(c({", ".join(map(str, LEVELS))}), fit))
write.table(estimates, arguments[1], row.names = FALSE, col.names = FALSE)
"""


@cache
def is_installed(model: str) -> bool:
    if model == "conquer":
        command = ["Rscript", "-e", "library(conquer)"]
        return bool(shutil.which("Rscript")) and subprocess.run(command, capture_output=True).returncode == 0
    return model != "fpqr" or importlib.util.find_spec("fpqr") is not None


def _standardised(fit: Fit) -> Fit:
    @wraps(fit)
    def in_callers_units(X: np.ndarray, y: np.ndarray) -> np.ndarray:
        found = fit((X - X.mean(axis=0)) / X.std(axis=0), (y - y.mean()) / y.std())
        slopes = found[:, 1:] * y.std() / X.std(axis=0)
        return np.column_stack([y.mean() + y.std() * found[:, 0] - slopes @ X.mean(axis=0), slopes])

    return in_callers_units


@_standardised
def conquer(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """R's cross-validated smoothed lasso, at its defaults."""
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "values", Path(folder) / "fit.R"
        np.savetxt(path, np.column_stack([y, X]))
        script.write_text(_CONQUER)
        subprocess.run(["Rscript", str(script), str(path)], check=True)
        return np.loadtxt(path)


def _tuned(make: Callable[[float], Any], grid: dict[str, Any], X: np.ndarray, y: np.ndarray) -> np.ndarray:
    from sklearn.metrics import make_scorer, mean_pinball_loss
    from sklearn.model_selection import GridSearchCV

    # Predictions at these rows give the coefficients of any linear model.
    corners = np.eye(X.shape[1] + 1)[:, 1:]
    estimates = []
    for tau in LEVELS:
        scorer = make_scorer(mean_pinball_loss, alpha=tau, greater_is_better=False)
        intercept, *moved = (
            GridSearchCV(make(tau), grid, scoring=scorer, cv=FOLDS).fit(X, y).predict(corners).ravel()
        )
        estimates.append([intercept, *(np.array(moved) - intercept)])
    return np.array(estimates)


@_standardised
def scikit_learn(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    from sklearn.linear_model import QuantileRegressor

    return _tuned(lambda tau: QuantileRegressor(quantile=tau), {"alpha": _ALPHAS}, X, y)


@_standardised
def fpqr(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    from fpqr import FPQRegression

    sizes = [size for size in _COMPONENTS if size <= min(X.shape[1], len(y) // 2)]
    return _tuned(lambda tau: FPQRegression(quantile=tau), {"n_components": sizes}, X, y)
