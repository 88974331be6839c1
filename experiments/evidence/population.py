"""The population trial: do the default estimates and intervals hold on real data?

A large data set is the population, and its exact quantile regression gives the true slopes. Each sample is
some of its rows, drawn with replacement. Every standardised slope is scored, at three levels.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments import real_data
from experiments.evidence.common import LEVELS

POPULATIONS = ("diabetes", "wine", "abalone", "concrete", "college", "solubility")
# The units in which a model gets the predictors, and the number of rows.
DESIGNS = {f"{units}-{rows}": (units, rows) for units in ("standard", "own") for rows in (200, 800)}
_REPLICATES = 200


class Slopes(NamedTuple):
    estimate: np.ndarray  # (K, p)
    limits: np.ndarray  # (K, p, 2)
    converged: bool


def _slopes(fit: eq.RegressionResult, kind: str | None = None) -> Slopes:
    return Slopes(fit.coef, fit.conf_int(kind=kind), bool(fit.converged.all()))


def _directional(X: np.ndarray, y: np.ndarray, method: str) -> Slopes:
    """With the first predictor as a second response, the direction along y gives the same regression."""
    responses = np.column_stack([y, X[:, 0]])
    fit = eq.directional_qr(responses, X[:, 1:], tau=LEVELS, directions=[[1, 0]], method=method)
    table = fit.summary()[["estimate", "lower", "upper"]].to_numpy().reshape(len(LEVELS), -1, 3)
    across = -table[:, 2:3, [0, 2, 1]]
    table = np.concatenate([across, table[:, 3:]], axis=1)
    return Slopes(table[..., 0], table[..., 1:], bool(fit.converged.all()))


MODELS: dict[str, Callable[[np.ndarray, np.ndarray], Slopes]] = {
    "qr": lambda X, y: _slopes(eq.qr(X, y, LEVELS)),
    "qr-nid": lambda X, y: _slopes(eq.qr(X, y, LEVELS), "nid"),
    "qr-kernel": lambda X, y: _slopes(eq.qr(X, y, LEVELS), "kernel"),
    "qr-rank": lambda X, y: _slopes(eq.qr(X, y, LEVELS), "rank"),
    "smoothed": lambda X, y: _slopes(eq.smoothed_qr(X, y, LEVELS)),
    "reduced-rank": lambda X, y: _slopes(eq.reduced_rank_qr(X, y, LEVELS)),
    "composite": lambda X, y: _slopes(eq.composite_qr(X, y, LEVELS)),
    "composite-robust": lambda X, y: _slopes(eq.composite_qr(X, y, LEVELS), "robust"),
    "envelope": lambda X, y: _slopes(eq.envelope_qr(X, y, LEVELS)),
    "envelope-standardised": lambda X, y: _slopes(eq.envelope_qr(X, y, LEVELS, standardize=True)),
    "bayes": lambda X, y: _slopes(eq.bayes_qr(X, y, LEVELS)),
    "bayes-jackknife": lambda X, y: _slopes(eq.bayes_qr(X, y, LEVELS), "jackknife"),
    "bayes-envelope": lambda X, y: _slopes(eq.bayes_envelope_qr(X, y, LEVELS)),
    "bayes-envelope-standardised": lambda X, y: _slopes(eq.bayes_envelope_qr(X, y, LEVELS, standardize=True)),
    "pls": lambda X, y: _slopes(eq.pls_qr(X, y, LEVELS)),
    "lasso": lambda X, y: _slopes(eq.penalized_qr(X, y, LEVELS)),
    "auto": lambda X, y: _slopes(eq.auto_qr(X, y, LEVELS)),
    "directional": lambda X, y: _directional(X, y, "exact"),
    "directional-bayes": lambda X, y: _directional(X, y, "bayes"),
}


def read_population(name: str, folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Read a file whose first column is the response."""
    values = pd.read_csv(real_data.find(name, folder)).to_numpy(float)
    values = (values - values.mean(axis=0)) / values.std(axis=0)
    return values[:, 1:], values[:, 0]


def _own_units(name: str, folder: Path | None) -> np.ndarray:
    return pd.read_csv(real_data.find(name, folder)).to_numpy(float)[:, 1:].std(axis=0)


def _samples(
    X: np.ndarray, y: np.ndarray, size: int, count: int
) -> Iterator[tuple[np.ndarray, np.ndarray, Slopes]]:
    """Yield samples with `eq.qr` and its bootstrap. One with dependent columns is skipped."""
    generator = np.random.default_rng(0)
    done = 0
    while done < count:
        rows = generator.integers(len(y), size=size)
        try:
            plain = eq.qr(X[rows], y[rows], LEVELS)
        except eq.InputError:
            continue
        done += 1
        yield X[rows], y[rows], _slopes(plain.bootstrap(_REPLICATES, method="multiplier"))


def _scores(found: Slopes, truth: np.ndarray, plain: Slopes, plain_truth: np.ndarray) -> dict[str, float]:
    lower, upper = np.moveaxis(found.limits, -1, 0)
    is_finite = np.isfinite(upper - lower)
    return {
        "covers": ((lower <= truth) & (truth <= upper)).mean(),
        "nan": np.isnan(upper - lower).mean(),
        "width": ((upper - lower) / np.diff(plain.limits)[..., 0])[is_finite].mean()
        if is_finite.any()
        else np.nan,
        "mse": np.square(found.estimate - truth).mean(),
        "plain_mse": np.square(plain.estimate - plain_truth).mean(),
        "converged": found.converged,
    }


def trial(
    replications: int,
    folder: Path | None,
    models: Sequence[str] = tuple(MODELS),
    populations: Sequence[str] = POPULATIONS,
    designs: Sequence[str] = ("standard-200",),
) -> pd.DataFrame:
    """Return each model's figures in each population, and their mean.

    ``width`` is over that of `eq.qr`'s multiplier bootstrap, and ``mse`` over that of `eq.qr`. A NaN interval
    does not cover. ``composite`` is scored on the population's own composite fit, which is what it estimates.
    """
    rows = []
    for design, name in itertools.product(designs, populations):
        units, size = DESIGNS[design]
        X, y = read_population(name, folder)
        sds = _own_units(name, folder) if units == "own" else np.ones(X.shape[1])
        truth = eq.qr(X, y, LEVELS).coef
        truths = {"composite": eq.composite_qr(X, y, LEVELS).coef} if "composite" in models else {}
        for sample_X, sample_y, plain in _samples(X, y, size, replications):
            fits = {"qr-bootstrap": plain}
            for model in models:
                estimate, limits, converged = MODELS[model](sample_X * sds, sample_y)
                fits[model] = Slopes(estimate * sds, limits * sds[:, None], converged)
            for model, found in fits.items():
                scores = _scores(found, truths.get(model, truth), plain, truth)
                rows.append({"design": design, "model": model, "population": name} | scores)
    table = pd.DataFrame(rows).groupby(["design", "model", "population"], sort=False).mean()
    table["mse"] /= table.pop("plain_mse")
    overall = table.groupby(["design", "model"], sort=False).mean().assign(population="all")
    return pd.concat([table, overall.set_index("population", append=True)]).sort_index()
