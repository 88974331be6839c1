"""What the default, averaged fits gain where an envelope exists, and what they lose where one nearly does."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments.designs import ding, draw, lee
from experiments.evidence.common import LEVELS

_MODELS: dict[str, Callable[..., Any]] = {
    "envelope": eq.envelope_qr,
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


_DESIGNS: dict[str, tuple[Callable[[int], _Case], dict[str, Any]]] = {
    "ding": (partial(_of_paper, ding, 50), {}),
    "lee": (partial(_of_paper, lee, 200), {"standardize": False}),
    "lee-standardised": (partial(_of_paper, lee, 200), {}),
    "near-miss": (_near_miss, {}),
    "outliers": (_with_outliers, {}),
}


def on_designs(
    replications: int,
    _: Path | None,
    models: Sequence[str] = tuple(_MODELS),
    designs: Sequence[str] = tuple(_DESIGNS),
) -> pd.DataFrame:
    """Return `eq.qr`'s MSE over each model's, and the coverage of all slopes and of the first."""
    tables = []
    for model in models:
        for name in designs:
            make, options = _DESIGNS[name]
            if options and model == "auto":
                continue  # it always standardises
            for index in range(replications):
                X, y, truth = make(index)
                fit = _MODELS[model](X, y, LEVELS, seed=index, **options)
                lower, upper = np.moveaxis(fit.conf_int(), -1, 0)
                covers = (lower <= truth) & (truth <= upper)
                columns = {
                    "mse": np.square(fit.coef - truth).mean(axis=1),
                    "gain": np.square(eq.qr(X, y, LEVELS).coef - truth).mean(axis=1),
                    "covers": covers.mean(axis=1),
                    "first_covers": covers[:, 0],
                    "converged": fit.converged,
                }
                tables.append(pd.DataFrame({"model": model, "design": name, "tau": LEVELS} | columns))
    table = pd.concat(tables).groupby(["model", "design", "tau"], sort=False).mean()
    table["gain"] /= table.pop("mse")
    return table
