"""Exact fits against a linear program, and the Bayesian envelope against reference posteriors."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import eqrjax as eq
from experiments import real_data
from experiments.evidence.common import check_losses, estimates_of

_LEVELS = np.array([0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
_SEEDS = 5
# A fit must not depend on the units of y.
_UNIT_FACTORS = (1, 1e-8, 1e8)


def _least_loss(X: np.ndarray, y: np.ndarray, tau: float) -> float:
    design = np.column_stack([np.ones(len(y)), X - X.mean(axis=0)])
    basis = np.linalg.qr(design).Q * np.sqrt(len(y))
    dual = linprog(
        -y / y.std(), A_eq=basis.T, b_eq=(1 - tau) * basis.sum(axis=0), bounds=(0, 1), method="highs"
    )
    residual = y + y.std() * basis @ dual.eqlin.marginals
    return float(residual @ (tau - (residual < 0)))


def linear_program(_: int, folder: Path | None) -> pd.DataFrame:
    """Return the largest relative excess of the check loss over HiGHS's, in parts in 10⁹."""
    rows = {}
    for name in real_data.RESPONSES:
        X, y = (part.to_numpy() for part in real_data.load(name, folder, as_in_papers=False))
        if len(y) > X.shape[1] + 1:
            best = np.array([_least_loss(X, y, tau) for tau in _LEVELS])
            losses = {
                factor: check_losses(estimates_of(eq.qr(X, factor * y, _LEVELS)) / factor, X, y, _LEVELS)
                for factor in _UNIT_FACTORS
            }
            rows[name] = {
                f"y times {factor:g}": 1e9 * (loss / best - 1).max() for factor, loss in losses.items()
            }
    return pd.DataFrame(rows).T


def reference_posteriors(_: int, folder: Path | None) -> pd.DataFrame:
    """Compare default fits with the long runs in envelope_posterior.csv (data, tau, dim, term, mean, sd)."""
    rows = []
    reference = pd.read_csv(real_data.find("envelope_posterior", folder))
    for (name, tau, dim), expected in reference.groupby(["data", "tau", "dim"]):
        X, y = ((part - part.mean()) / part.std() for part in real_data.load(name, folder))
        for seed in range(_SEEDS):
            fit = eq.bayes_envelope_qr(X[expected["term"]], y, tau, dim=dim, seed=seed)
            errors = {
                "mean_error_in_sd": (fit.coef - expected["mean"]) / expected["sd"],
                "sd_error": fit.std_errors("posterior") / expected["sd"] - 1,
            }
            largest = {measure: values.abs().max() for measure, values in errors.items()}
            rows.append({"data": name, "tau": tau, "rhat": fit.rhat.max()} | largest)
    return pd.DataFrame(rows).groupby(["data", "tau"]).max()
