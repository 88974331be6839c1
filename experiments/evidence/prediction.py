"""The prediction trial: which linear fit has the least check loss on new rows of real data?

Each data set is split at random. The training rows are 70% of all, but at most max(200, 3p) if n > p. Up to
2,000 of the rest are the test rows.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments import real_data
from experiments.evidence import rivals
from experiments.evidence.common import LEVELS, check_losses, estimates_of

SETS = (
    *("abalone", "ames", "ash", "bodyweight", "chemyield", "chicago", "college", "communities", "concrete"),
    *("diabetes", "fredmd", "ozone", "protein", "residential", "soil", "solubility", "wine", "yeast"),
    *("aquatox", "cookie", "eyedata", "fredqd", "glucose", "mice", "pac", "riboflavin"),
)
_TEST_ROWS = 2000
# A column is dependent if the earlier ones leave less than this share of its sd.
_DEPENDENT = 1e-9


def _ours(function: Callable[..., Any]) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    return lambda X, y: estimates_of(function(X, y, LEVELS))


def _plain(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Fit `eq.qr` without any column that the earlier ones determine in these rows."""
    remainders = np.abs(np.diag(np.linalg.qr((X - X.mean(axis=0)) / X.std(axis=0), "r")))
    is_used = remainders > _DEPENDENT * np.sqrt(len(y))
    estimates = np.zeros((len(LEVELS), 1 + X.shape[1]))
    estimates[:, np.append(True, is_used)] = estimates_of(eq.qr(X[:, is_used], y, LEVELS))
    return estimates


# Each returns (K, 1 + p) estimates.
MODELS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "qr": _plain,
    "auto": _ours(eq.auto_qr),
    "pls": _ours(eq.pls_qr),
    "ridge": _ours(partial(eq.penalized_qr, penalty="ridge")),
    "lasso": _ours(eq.penalized_qr),
    "conquer": rivals.conquer,
    "scikit-learn": rivals.scikit_learn,
    "fpqr": rivals.fpqr,
}


class Split(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    new_X: np.ndarray
    new_y: np.ndarray


def read(name: str, folder: Path | None) -> tuple[np.ndarray, np.ndarray]:
    """Read one of the papers' data sets, or a file whose first column is the response."""
    if name in real_data.RESPONSES:
        X, y = real_data.load(name, folder)
        return X.to_numpy(), y.to_numpy()
    values = pd.read_csv(real_data.find(name, folder)).to_numpy(float)
    return values[:, 1:], values[:, 0]


def splits(X: np.ndarray, y: np.ndarray, count: int, size: int | None = None) -> Iterator[Split]:
    n, p = X.shape
    size = size or (int(0.7 * n) if p >= n else min(int(0.7 * n), max(200, 3 * p)))
    for index in range(count):
        train, test = np.split(np.random.default_rng(index).permutation(n)[: size + _TEST_ROWS], [size])
        varies = np.ptp(X[train], axis=0) > 0
        yield Split(X[train][:, varies], y[train], X[test][:, varies], y[test])


def _scores(estimates: np.ndarray, split: Split) -> tuple[np.ndarray, float]:
    """Return the test loss at each level, and the share of test rows between the outer two."""
    lower, _, upper = estimates[:, :1] + estimates[:, 1:] @ split.new_X.T
    inside = (lower <= split.new_y) & (split.new_y <= upper)
    return check_losses(estimates, split.new_X, split.new_y, LEVELS) / len(inside), inside.mean()


def trial(
    replications: int,
    folder: Path | None,
    models: Sequence[str] = tuple(MODELS),
    populations: Sequence[str] = SETS,
) -> pd.DataFrame:
    """Return each model's test loss over that of `eq.qr` or, where p > n, of the cross-validated ridge.

    A figure is the mean ratio over levels and splits. A rival that is not installed is left out.
    """
    rows = []
    for name in populations:
        for split in splits(*read(name, folder), replications):
            baseline = "qr" if len(split.y) > split.X.shape[1] + 1 else "ridge"
            chosen = [model for model in models if model != "qr" and rivals.is_installed(model)]
            scores = {
                model: _scores(MODELS[model](split.X, split.y), split)
                for model in dict.fromkeys([baseline, *chosen])
            }
            for model, (losses, inside) in scores.items():
                ratio = (losses / scores[baseline][0]).mean()
                rows.append(
                    {"over": baseline, "data": name, "model": model, "ratio": ratio, "inside": inside}
                )
                print(name, model, *losses, inside, file=sys.stderr, flush=True)
    means = pd.DataFrame(rows).groupby(["over", "data", "model"], sort=False).mean()
    by_model = means.groupby(["over", "model"], sort=False)
    overall = {
        "geometric mean": by_model["ratio"].agg(lambda ratios: np.exp(np.log(ratios).mean())),
        "median": by_model["ratio"].median(),
        "worst": by_model["ratio"].max(),
        "inside the band": by_model["inside"].mean(),
    }
    totals = pd.concat(overall, names=["data"]).swaplevel(0, 1)
    return pd.concat([means["ratio"], totals]).unstack(sort=False)


_WITH_BANDS: dict[str, Callable[..., Any]] = {
    "qr": eq.qr,
    "smoothed": eq.smoothed_qr,
    "composite": eq.composite_qr,
    "reduced-rank": eq.reduced_rank_qr,
    "envelope": eq.envelope_qr,
    "lasso": eq.penalized_qr,
    "pls": eq.pls_qr,
    "auto": eq.auto_qr,
}


def bands(replications: int, _: Path | None, models: Sequence[str] = tuple(_WITH_BANDS)) -> pd.DataFrame:
    """Return the share of new rows inside 80% bands, from 100 rows whose quantiles are not linear.

    There are ten correlated predictors, and skewed errors whose spread varies.
    """
    rows = []
    for index in range(replications):
        generator = np.random.default_rng(index)
        X = generator.normal(size=(1100, 10)) + generator.normal(size=(1100, 1))
        y = X[:, :3].sum(axis=1) + np.abs(X[:, 3]) + np.exp(0.3 * X[:, 0]) * generator.exponential(size=1100)
        for model in models:
            fit = _WITH_BANDS[model](X[:100], y[:100], LEVELS)
            limits = {"fitted": fit.predict(X[100:])[:, [0, 2]], "calibrated": fit.predict_interval(X[100:])}
            shares = {
                name: ((band[:, 0] <= y[100:]) & (y[100:] <= band[:, 1])).mean()
                for name, band in limits.items()
            }
            rows.append({"model": model} | shares)
    return pd.DataFrame(rows).groupby("model", sort=False).agg(["mean", "sem"])
