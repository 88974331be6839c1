"""The trial against trees: does `auto_qr` with curves predict as well as a quantile forest or LightGBM?

It needs the packages quantile-forest and lightgbm. The training rows are 70% of a data set, but at most 500
or 5,000. Up to 2,000 of the rest are the test rows.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments.evidence import prediction
from experiments.evidence.common import LEVELS
from experiments.evidence.prediction import Split

# The curves were designed on the first of these halves, and the other was run afterwards.
HALVES = {
    "design": ("abalone", "ash", "chemyield", "college", "concrete", "fredmd", "protein", "soil", "wine"),
    "other": (
        "ames",
        "bodyweight",
        "chicago",
        "communities",
        "diabetes",
        "ozone",
        "residential",
        "solubility",
        "yeast",
    ),
}
SIZES = 500, 5000
_LEAVES = 4, 16, 64
_ROWS_IN_LEAF = 5, 20
_INNER_FOLDS = 3


def forest(split: Split) -> np.ndarray:
    from quantile_forest import RandomForestQuantileRegressor

    model = RandomForestQuantileRegressor(200, min_samples_leaf=5, max_features=1 / 3, random_state=0)
    return model.fit(split.X, split.y).predict(split.new_X, quantiles=list(LEVELS))


def _boosted(split: Split, tune: Callable[[dict[str, Any]], tuple[dict[str, Any], int]]) -> np.ndarray:
    import lightgbm

    def at(tau: float) -> np.ndarray:
        settings, rounds = tune({"objective": "quantile", "alpha": tau, "verbose": -1, "num_threads": 1})
        return lightgbm.train(settings, lightgbm.Dataset(split.X, split.y), rounds).predict(split.new_X)

    return np.column_stack([at(tau) for tau in LEVELS])


def boosting(split: Split) -> np.ndarray:
    return _boosted(split, lambda settings: (settings, 100))


def tuned_boosting(split: Split) -> np.ndarray:
    """Choose the trees' size and number at each level, by cross-validation."""
    import lightgbm

    def tune(settings: dict[str, Any]) -> tuple[dict[str, Any], int]:
        tried = []
        for leaves, rows in ((leaves, rows) for leaves in _LEAVES for rows in _ROWS_IN_LEAF):
            own = settings | {"num_leaves": leaves, "min_data_in_leaf": rows, "feature_fraction": 0.5}
            stop = [lightgbm.early_stopping(20, verbose=False)]
            data = lightgbm.Dataset(split.X, split.y)
            found = lightgbm.cv(own, data, 1000, nfold=_INNER_FOLDS, stratified=False, callbacks=stop)
            losses = found["valid quantile-mean"]
            tried.append((losses[-1], own, len(losses)))
        return min(tried, key=lambda each: each[0])[1:]

    return _boosted(split, tune)


TREES = {"forest": forest, "lightgbm": boosting, "tuned lightgbm": tuned_boosting}


def splits(name: str, folder: Path | None, count: int) -> Iterator[tuple[tuple[int, ...], int, Split]]:
    """Yield each split after the sizes that it stands for, which may be both, and its number."""
    X, y = prediction.read(name, folder)
    rows = [min(int(0.7 * len(y)), size) for size in SIZES]
    for own in dict.fromkeys(rows):
        sizes = tuple(size for size, each in zip(SIZES, rows, strict=True) if each == own)
        for index, split in enumerate(prediction.splits(X, y, count, own)):
            yield sizes, index, split


def losses(quantiles: np.ndarray, y: np.ndarray) -> np.ndarray:
    residual = y[:, None] - quantiles
    return (residual * (LEVELS - (residual < 0))).mean(axis=0)


def ours(split: Split) -> tuple[dict[str, np.ndarray], float]:
    """Return the losses with and without curves, and the share of test rows in the former's 80% band."""
    fit: Any = eq.auto_qr(split.X, split.y, LEVELS, curves=True)
    lower, upper = fit.predict_interval(split.new_X).T
    found = {
        name: losses(each.predict(split.new_X), split.new_y)
        for name, each in (("curves", fit), ("linear", fit.linear))
    }
    return found, float(np.mean((lower <= split.new_y) & (split.new_y <= upper)))


def summarised(rows: pd.DataFrame) -> pd.DataFrame:
    """Average each set's ratios, and take the geometric mean of each half. The better tree is set by set."""
    table = rows.groupby(["size", "half", "data"]).mean()
    table.insert(0, "better tree", table[["forest", "lightgbm"]].max(axis=1))
    means = table.apply(np.log).groupby(["size", "half"]).mean().apply(np.exp)
    return pd.concat(
        [table, pd.concat({"(geometric mean)": means}, names=["data"]).reorder_levels([1, 2, 0])]
    ).sort_index()


def trial(
    replications: int, folder: Path | None, populations: Sequence[str] = sum(HALVES.values(), ())
) -> pd.DataFrame:
    """Return the test loss with curves over that of each other model, as the mean over levels and splits."""
    rows = []
    for name in populations:
        for sizes, _, split in splits(name, folder, replications):
            found, inside = ours(split)
            found |= {model: losses(fit(split), split.new_y) for model, fit in TREES.items()}
            ratios = {
                model: (found["curves"] / own).mean() for model, own in found.items() if model != "curves"
            }
            half = "design" if name in HALVES["design"] else "other"
            rows += [{"size": size, "half": half, "data": name, "inside": inside} | ratios for size in sizes]
            print(rows[-1], file=sys.stderr, flush=True)
    return summarised(pd.DataFrame(rows))
