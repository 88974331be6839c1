"""The size and power of the joint tests, and coverage under weights, dependence and extreme levels."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import signal, stats

import eqrjax as eq
from experiments.evidence.common import LEVELS, covered

_SIGNIFICANCE = 0.05
_REPLICATES = 200
# About a fifth of the responses lie below this.
_LIMIT = -2.0
_NINE_LEVELS = np.arange(1, 10) / 10

MODELS: dict[str, Callable[..., Any]] = {
    "qr": eq.qr,
    "smoothed": eq.smoothed_qr,
    "reduced-rank": eq.reduced_rank_qr,
    "rank-1": partial(eq.reduced_rank_qr, rank=1),
    "composite": eq.composite_qr,
    "envelope": eq.envelope_qr,
    "envelope-1": partial(eq.envelope_qr, dim=1),
    "bayes": eq.bayes_qr,
    "bayes-censored": lambda X, y, tau: eq.bayes_qr(X, np.maximum(y, _LIMIT), tau, censor=(_LIMIT, None)),
    "bayes-envelope": eq.bayes_envelope_qr,
    "bayes-envelope-1": partial(eq.bayes_envelope_qr, dim=1),
}


def _rejects(table: pd.DataFrame) -> np.ndarray:
    return table["p_value"].to_numpy() < _SIGNIFICANCE


def _joint_tests(model: str, n: int, levels: np.ndarray, index: int, skewed: bool) -> dict[str, float]:
    generator = np.random.default_rng([n, index])
    X = generator.exponential(size=(n, 5)) - 1 if skewed else generator.normal(size=(n, 5))
    noise = generator.standard_t(3, n) if skewed else generator.normal(size=n)
    fit = MODELS[model](X, X.sum(axis=1) + noise, levels)
    true_slopes = _rejects(fit.wald_test(list(fit.names), 1.0))
    # Both alternatives shrink with n, so that power stays away from one.
    spread = np.maximum(1 + 1.5 * X.sum(axis=1) / np.sqrt(n), 0)
    unequal = MODELS[model](X, X.sum(axis=1) + spread * noise, levels)
    return {
        "equal": _rejects(fit.equal_slopes_test()).item(),
        "slopes_tails": true_slopes[[0, -1]].mean(),
        "slopes_middle": true_slopes[len(levels) // 2],
        "equal_power": _rejects(unequal.equal_slopes_test()).item(),
        "slopes_power": _rejects(fit.wald_test(list(fit.names), 1 + 2 / np.sqrt(n)))[len(levels) // 2],
    }


def joint_tests(
    replications: int, _: Path | None, models: Sequence[str] = tuple(MODELS), skewed: bool = False
) -> pd.DataFrame:
    """Return how often the default tests reject at 5%, with five predictors whose slopes are all one."""
    rows = [
        {"model": model, "n": n, "levels": len(levels)} | _joint_tests(model, n, levels, index, skewed)
        for model in models
        for n in (200, 1000)
        for levels in (LEVELS, _NINE_LEVELS)
        for index in range(replications)
    ]
    return pd.DataFrame(rows).groupby(["model", "n", "levels"], sort=False).mean()


class Sample(NamedTuple):
    """Data whose first three slopes are one at every level, and how to fit and resample them."""

    X: np.ndarray
    noise: np.ndarray
    fitting: dict[str, Any]
    dependence: dict[str, Any]


def _weighted(generator: np.random.Generator) -> Sample:
    X = generator.normal(size=(400, 3))
    weights = 1000 * generator.lognormal(size=400)
    return Sample(X, generator.normal(size=400), {"weights": weights, "weight_type": "sampling"}, {})


def _with_shocks(generator: np.random.Generator, *labels: np.ndarray) -> np.ndarray:
    """Return three predictors and an error, each a row's own part plus one for each of its clusters."""
    shocks = (generator.normal(size=(codes.max() + 1, 4))[codes] for codes in labels)
    return sum(shocks, generator.normal(size=(len(labels[0]), 4)))


def _clustered(generator: np.random.Generator, fixed_effects: bool = False) -> Sample:
    cluster = np.arange(400) // 20
    values = _with_shocks(generator, cluster)
    X = np.column_stack([values[:, :3], np.eye(20)[cluster, 1:]]) if fixed_effects else values[:, :3]
    return Sample(X, values[:, 3], {}, {"cluster": cluster})


def _two_way(generator: np.random.Generator) -> Sample:
    clusters = np.divmod(np.arange(400), 20)
    values = _with_shocks(generator, *clusters)
    return Sample(values[:, :3], values[:, 3], {}, {"cluster": clusters})


def _autoregressive(generator: np.random.Generator) -> Sample:
    values = signal.lfilter([1], [1, -0.8], generator.normal(size=(500, 4)), axis=0)[100:]
    return Sample(values[:, :3], values[:, 3], {}, {"block": 20})


_SAMPLES: dict[str, Callable[[np.random.Generator], Sample]] = {
    "lognormal weights": _weighted,
    "20 clusters": _clustered,
    "20 clusters, fixed effects": partial(_clustered, fixed_effects=True),
    "20 by 20 clusters": _two_way,
    "AR(0.8), blocks of 20": _autoregressive,
}


def _first_three_covered(fit: eq.RegressionResult) -> float:
    limits = fit.conf_int()[:, :3]
    return ((limits[..., 0] <= 1) & (limits[..., 1] >= 1)).mean()


def dependent_rows(
    replications: int, _: Path | None, models: Sequence[str] = ("qr", "bayes")
) -> pd.DataFrame:
    """Return the coverage of 95% intervals on 400 rows, allowing for the design and ignoring it."""
    rows = []
    for name, make in _SAMPLES.items():
        for model in models:
            for index in range(replications):
                sample = make(np.random.default_rng(index))
                y = sample.X[:, :3].sum(axis=1) + sample.noise
                fit = adjusted = MODELS[model](sample.X, y, LEVELS, **sample.fitting)
                if sample.dependence and isinstance(fit, eq.BayesResult):
                    adjusted = fit.jackknife(**sample.dependence)
                elif sample.dependence:
                    adjusted = fit.bootstrap(_REPLICATES, **sample.dependence)
                coverage = {"covers": _first_three_covered(adjusted), "unadjusted": _first_three_covered(fit)}
                coverage["joint_test_rejects"] = _rejects(adjusted.wald_test(list(fit.names[:3]), 1.0)).mean()
                rows.append({"design": name, "model": model} | coverage)
    return pd.DataFrame(rows).groupby(["design", "model"], sort=False).mean()


def extreme_levels(replications: int, _: Path | None) -> pd.DataFrame:
    """Return the coverage of `eq.qr`'s default intervals on 200 rows, by how many lie beyond the level."""
    beyond = np.array([1, 3, 5, 8, 12, 20])
    rows = []
    for errors, law in ("normal", stats.norm), ("t(3)", stats.t(3)):
        for p in 2, 10, 20:
            for index in range(replications):
                generator = np.random.default_rng(index)
                X = generator.normal(size=(200, p))
                fit = eq.qr(X, law.rvs(size=200, random_state=generator), beyond / 200)
                rows.append(
                    {"errors": errors, "p": p} | dict(zip(beyond, covered(fit, np.zeros(p)), strict=True))
                )
    return pd.DataFrame(rows).groupby(["errors", "p"], sort=False).mean()
