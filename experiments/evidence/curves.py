"""Additive fits to simulated curves: their error beside qgam's and rqss's, and their coverage."""

import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import eqrjax as eq
from experiments.benchmark import measure

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
SIZES = 300, 2000
# The peers are slow, so they get only the first samples.
_PEER_SAMPLES = 8
_PEER_SECONDS = 3600
_POINTS = 100


class Design(NamedTuple):
    """The quantile of rank u at (n, curves) predictors between 0 and 1. A group adds one to it."""

    quantile: Callable[[np.ndarray, np.ndarray], np.ndarray]
    curves: int = 1


def _three_curves(X: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Gu and Wahba's functions."""
    a, b, c = X.T
    bump = 0.2 * c**11 * (10 * (1 - c)) ** 6 + 10 * (10 * c) ** 3 * (1 - c) ** 10
    return 2 * np.sin(np.pi * a) + np.exp(2 * b) + bump + 2 * stats.t.ppf(u, 5)


DESIGNS = {
    "wave": Design(lambda X, u: np.sin(3 * np.pi * X[:, 0]) * (1 + X[:, 0]) + 0.6 * stats.norm.ppf(u)),
    "fan": Design(lambda X, u: np.log(0.05 + X[:, 0]) + (0.2 + X[:, 0] ** 2) * stats.logistic.ppf(u)),
    "skewed": Design(
        lambda X, u: 4 * (2 * X[:, 0] - 1) ** 2 + (1 + np.cos(6 * X[:, 0]) / 2) * stats.expon.ppf(u)
    ),
    "changing": Design(lambda X, u: np.cos(5 * X[:, 0]) + stats.skewnorm.ppf(u, 8 * X[:, 0] - 4)),
    "straight": Design(lambda X, u: X[:, 0] + stats.t.ppf(u, 3)),
    "three": Design(_three_curves, 3),
}


def _frame(X: np.ndarray, group: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({f"x{j}": x for j, x in enumerate(X.T)} | {"group": group})


def sample(design: Design, n: int, index: int) -> pd.DataFrame:
    generator = np.random.default_rng([n, index])
    X, group = generator.uniform(size=(n, design.curves)), generator.integers(0, 2, n)
    return _frame(X, group).assign(y=design.quantile(X, generator.uniform(size=n)) + group)


def _formula(design: Design) -> str:
    return "y ~ group" + "".join(f" + s(x{j})" for j in range(design.curves))


def _new_rows(design: Design) -> tuple[pd.DataFrame, np.ndarray]:
    """Return rows within the range of any sample, and their true quantiles."""
    generator = np.random.default_rng(0)
    X = np.column_stack(
        [generator.permutation(np.linspace(0.03, 0.97, _POINTS)) for _ in range(design.curves)]
    )
    group = np.arange(_POINTS) % 2
    return _frame(X, group), np.column_stack(
        [design.quantile(X, np.full(_POINTS, u)) + group for u in LEVELS]
    )


def trial(design: Design, n: int, replications: int) -> dict[str, np.ndarray]:
    """Return each sample's squared errors and coverage at each level, and its fit's seconds."""
    new, truth = _new_rows(design)
    rows = []
    for index in range(replications):
        frame, start = sample(design, n, index), time.process_time()
        fit = eq.additive_qr(_formula(design), frame, LEVELS)
        table = fit.predict_frame(new)
        seconds = time.process_time() - start
        estimate, lower, upper = (
            table[name].to_numpy().reshape(truth.shape) for name in ("estimate", "lower", "upper")
        )
        covered = (lower <= truth) & (truth <= upper)
        rows.append(
            (np.square(estimate - truth).mean(axis=0), covered.mean(axis=0), seconds, fit.converged.all())
        )
    return dict(
        zip(
            ("squares", "covered", "seconds", "converged"),
            map(np.array, zip(*rows, strict=True)),
            strict=True,
        )
    )


def _peer(name: str, design: Design, n: int, count: int) -> tuple[np.ndarray, float]:
    new, truth = _new_rows(design)
    with tempfile.TemporaryDirectory() as folder:
        new.to_csv(Path(folder) / "new.csv", index=False)
        for index in range(count):
            sample(design, n, index).to_csv(Path(folder) / f"sample{index:03}.csv", index=False)
        script = Path(__file__).with_name("curves.R")
        measure.run_r(script, folder, name, design.curves, *LEVELS, seconds=_PEER_SECONDS)
        found = np.fromfile(Path(folder) / "found").reshape(count, -1)
    return np.square(found[:, 1:].reshape(count, *truth.shape) - truth).mean(axis=1), float(
        np.median(found[:, 0])
    )


def against_peers(
    replications: int,
    _: Path | None,
    models: Sequence[str] = ("qgam", "rqss"),
    designs: Sequence[str] = tuple(DESIGNS),
) -> pd.DataFrame:
    """Return the coverage, and the mean and the worst level's error over each peer's."""
    rows = {}
    for name, n in ((name, n) for name in designs for n in SIZES):
        own, count = trial(DESIGNS[name], n, replications), min(replications, _PEER_SAMPLES)
        row = {"coverage": own["covered"].mean(), "least": own["covered"].mean(axis=0).min()}
        row |= {"converged": own["converged"].mean(), "seconds": np.median(own["seconds"])}
        for peer in models:
            try:
                squares, seconds = _peer(peer, DESIGNS[name], n, count)
            except measure.NotTimed:
                continue
            ratios = np.sqrt(own["squares"][:count].mean(axis=0) / squares.mean(axis=0))
            row |= {
                f"over {peer}": ratios.mean(),
                f"worst over {peer}": ratios.max(),
                f"{peer} seconds": seconds,
            }
        rows[name, n] = row
    return pd.DataFrame(rows).T


def linear_terms(replications: int, _: Path | None, designs: Sequence[str] = tuple(DESIGNS)) -> pd.DataFrame:
    """Return how often the group's interval covers at each level, and its equal slopes are rejected."""
    rows = {}
    for name, n in ((name, n) for name in designs for n in SIZES):
        found = []
        for index in range(replications):
            fit = eq.additive_qr(_formula(DESIGNS[name]), sample(DESIGNS[name], n, index), LEVELS)
            lower, upper = fit.conf_int()[:, 0].T
            found.append([*((lower <= 1) & (upper >= 1)), fit.equal_slopes_test()["p_value"].item() < 0.05])
        rows[name, n] = np.mean(found, axis=0)
    return pd.DataFrame(rows, [*LEVELS, "rejected"]).T
