"""The false rejections and the power of the joint tests, and coverage at extreme levels."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import eqrjax as eq
from experiments.evidence.common import LEVELS, covered

_SIGNIFICANCE = 0.05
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


def rejects(table: pd.DataFrame) -> np.ndarray:
    return table["p_value"].to_numpy() < _SIGNIFICANCE


def _joint_tests(model: str, n: int, levels: np.ndarray, index: int, skewed: bool) -> dict[str, float]:
    generator = np.random.default_rng([n, index])
    X = generator.exponential(size=(n, 5)) - 1 if skewed else generator.normal(size=(n, 5))
    noise = generator.standard_t(3, n) if skewed else generator.normal(size=n)
    fit = MODELS[model](X, X.sum(axis=1) + noise, levels)
    true_slopes = rejects(fit.wald_test(list(fit.names), 1.0))
    # Both alternatives shrink with n, so that power stays away from one.
    spread = np.maximum(1 + 1.5 * X.sum(axis=1) / np.sqrt(n), 0)
    unequal = MODELS[model](X, X.sum(axis=1) + spread * noise, levels)
    return {
        "equal": rejects(fit.equal_slopes_test()).item(),
        "slopes_tails": true_slopes[[0, -1]].mean(),
        "slopes_middle": true_slopes[len(levels) // 2],
        "equal_power": rejects(unequal.equal_slopes_test()).item(),
        "slopes_power": rejects(fit.wald_test(list(fit.names), 1 + 2 / np.sqrt(n)))[len(levels) // 2],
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


# The predictors' and the errors' distributions, for a test of equal slopes.
EQUAL_SLOPES: dict[str, tuple[Any, Any]] = {
    "t(3) errors": (stats.norm, stats.t(3)),
    "t(5) errors, uniform predictors": (stats.uniform, stats.t(5)),
    "t(4) errors, t(4) predictors": (stats.t(4), stats.t(4)),
    "Laplace errors, binary predictors": (stats.bernoulli(0.25), stats.laplace),
    "exponential errors, lognormal predictors": (stats.lognorm(0.8), stats.expon),
}


def equal_slopes_p_value(design: str, index: int, n: int = 220, levels: int = 7) -> float:
    """Return the default test's p-value, where six predictors only shift the response."""
    generator, (predictors, errors) = np.random.default_rng([n, levels, index]), EQUAL_SLOPES[design]
    X = predictors.rvs(size=(n, 6), random_state=generator)
    y = X.sum(axis=1) + errors.rvs(size=n, random_state=generator)
    return eq.qr(X, y, np.linspace(0.1, 0.9, levels)).equal_slopes_test()["p_value"].item()


def equal_slopes(replications: int, _: Path | None) -> pd.DataFrame:
    """Return the rate of false rejections by the default test of equal slopes."""
    return pd.DataFrame(
        {
            (n, levels): {
                design: np.mean(
                    [equal_slopes_p_value(design, i, n, levels) < _SIGNIFICANCE for i in range(replications)]
                )
                for design in EQUAL_SLOPES
            }
            for n, levels in ((220, 7), (220, 3), (100, 7))
        }
    ).rename_axis(columns=["n", "levels"])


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
