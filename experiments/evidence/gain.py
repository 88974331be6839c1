"""What the default, averaged fits gain where an envelope exists, and what they lose where one nearly does."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

import eqrjax as eq
from experiments.designs import ding, draw, lee
from experiments.evidence.common import LEVELS

# The weights were tuned on data sets of lower numbers.
_FIRST_SEED = 1000
_MODELS: dict[str, Callable[..., Any]] = {
    "envelope": eq.envelope_qr,
    "envelope-standardised": partial(eq.envelope_qr, standardize=True),
    "bayes-envelope": eq.bayes_envelope_qr,
    "pls": eq.pls_qr,
    "auto": eq.auto_qr,
}


class _Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    truth: np.ndarray  # (K, p)


def _of_paper(design: Any, n: int, index: int) -> _Case:
    data = draw(design, index, n=n, tau=0.5)
    return _Case(data["X"], data["y"], np.array([draw(design, 0, n=1, tau=tau)["truth"] for tau in LEVELS]))


def _near_miss(index: int) -> _Case:
    """Ten predictors share one factor, which holds the slopes but for one that is 2.5 standard errors off.

    That is too little for any rule to notice reliably, and enough to bias an envelope.
    """
    generator = np.random.default_rng(index)
    X = generator.normal(size=(200, 10)) + 2 * generator.normal(size=(200, 1))
    coef = np.ones(10)
    coef[0] += 2.5 * np.sqrt(np.pi / 2 / 200)
    return _Case(X, X @ coef + generator.normal(size=200), np.tile(coef, (len(LEVELS), 1)))


def _with_outliers(index: int) -> _Case:
    """Ding's design, with a twentieth of the responses far too high and a twentieth far too low.

    The median's slopes stay as they were. The other two levels' change by less than 0.04.
    """
    X, y, truth = _of_paper(ding, 200, index)
    return _Case(X, y + np.pad(np.resize([1e4, -1e4], 20), (0, 180)), truth)


def _two_blocks(n: int, index: int) -> _Case:
    """Nine predictors in two correlated blocks, in units from 0.01 to 100, with t(3) errors.

    Within a block the standardised slopes are equal. So the dimension is 2, in standard units only.
    """
    generator = np.random.default_rng(index)
    block, units = np.repeat([0, 1], [5, 4]), np.geomspace(0.01, 100, 9)
    shared = np.array([0.7, 0.5])[block]
    Z = shared**0.5 * generator.normal(size=(n, 2))[:, block] + (1 - shared) ** 0.5 * generator.normal(
        size=(n, 9)
    )
    coef = np.array([0.5, -0.4])[block]
    return _Case(Z * units, Z @ coef + generator.standard_t(3, n), np.tile(coef / units, (len(LEVELS), 1)))


def _spectrum(n: int, index: int) -> _Case:
    """Twelve neighbouring channels of growing variance, with skewed errors whose spread varies.

    The slopes lie along the first and third principal directions. So the dimension is 2, in the given units.
    """
    generator = np.random.default_rng(index)
    sds = np.linspace(1, 4, 12)
    variances, axes = np.linalg.eigh(linalg.toeplitz(0.8 ** np.arange(12)) * np.outer(sds, sds))
    X = generator.normal(size=(n, 12)) * variances**0.5 @ axes.T
    coef, spread, errors = axes[:, [-1, -3]] @ [0.5, 0.8], 0.03 * axes[:, -1], stats.gamma(4, -2, 0.5)
    y = X @ coef + (2 + X @ spread) * errors.rvs(n, random_state=generator)
    return _Case(X, y, coef + np.outer(errors.ppf(LEVELS), spread))


def _one_factor(n: int, index: int) -> _Case:
    """Six predictors that are not normal load unequally on one factor, with Laplace errors.

    The slopes follow the loadings. So the dimension is 1, in the given units.
    """
    generator = np.random.default_rng(index)
    loadings = np.array([3, 2.5, 2, 1, 0.5, 0.25])
    X = generator.uniform(-2, 2, (n, 1)) * loadings + generator.uniform(-2, 2, (n, 6))
    return _Case(X, X @ loadings / 10 + generator.laplace(size=n), np.tile(loadings / 10, (len(LEVELS), 1)))


_AT_TWO_SIZES: dict[str, Callable[[int, int], _Case]] = {
    "lee": partial(_of_paper, lee),
    "two-blocks": _two_blocks,
    "spectrum": _spectrum,
    "one-factor": _one_factor,
}
_DESIGNS: dict[str, Callable[[int], _Case]] = {
    "ding": partial(_of_paper, ding, 50),
    **{f"{name}-{n}": partial(make, n) for name, make in _AT_TWO_SIZES.items() for n in (150, 600)},
    "near-miss": _near_miss,
    "outliers": _with_outliers,
}


def on_designs(
    replications: int,
    _: Path | None,
    models: Sequence[str] = tuple(_MODELS),
    designs: Sequence[str] = tuple(_DESIGNS),
) -> pd.DataFrame:
    """Return `eq.qr`'s MSE of the standardised slopes over each model's, and their coverage, over all levels.

    For an envelope, ``over_full`` is the gain over `eq.smoothed_qr`, and ``printed`` is the fit's own
    estimate.
    """
    rows = []
    for model, name, index in itertools.product(models, designs, range(replications)):
        X, y, truth = _DESIGNS[name](_FIRST_SEED + index)
        fit = _MODELS[model](X, y, LEVELS, seed=index)
        fits = {"mse": fit, "gain": eq.qr(X, y, LEVELS), "over_full": eq.smoothed_qr(X, y, LEVELS)}
        row = {key: np.square((each.coef - truth) * X.std(axis=0)).mean() for key, each in fits.items()}
        covers = (fit.conf_int() - truth[..., None]).prod(axis=2) <= 0
        row |= {
            "covers": covers.mean(),
            "first_covers": covers[:, 0].mean(),
            "converged": fit.converged.mean(),
        }
        if findings := getattr(fit, "_findings", None):
            row["printed"] = np.mean([1 / gain for gain in findings.gains().values()])
        rows.append({"model": model, "design": name} | row)
    table = pd.DataFrame(rows).groupby(["model", "design"], sort=False).mean()
    table[["gain", "over_full"]] = table[["gain", "over_full"]].div(table.pop("mse"), axis=0)
    return table.assign(printed=1 / table.get("printed", np.nan))
