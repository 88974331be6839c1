"""The panel trial: do the intervals of each estimator cover, and does the default warn where they do not?"""

import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import eqrjax as eq

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
# Units and periods.
SHAPES = (50, 4), (500, 4), (100, 6), (500, 10), (200, 20), (100, 40)
LARGE_SHAPES = (5000, 4), (500, 40), (5000, 16), (5000, 40)


class Drawn(NamedTuple):
    frame: pd.DataFrame
    formula: str
    truth: np.ndarray  # the slope of x at each level


def _series(generator: np.random.Generator, shape: tuple[int, int], correlation: float) -> np.ndarray:
    """Return a stationary normal autoregression for each unit."""
    values = generator.normal(size=shape)
    for t in range(1, shape[1]):
        values[:, t] = correlation * values[:, t - 1] + (1 - correlation**2) ** 0.5 * values[:, t]
    return values


def _panel(
    generator: np.random.Generator, shape: tuple[int, int], correlation: float
) -> tuple[np.ndarray, ...]:
    """Return the effects, a predictor between 0 and 2 that goes with them, and the errors' ranks."""
    effect = generator.normal(size=(shape[0], 1))
    x = 2 * stats.norm.cdf((effect + 2 * _series(generator, shape, correlation)) / 5**0.5)
    return effect, x, stats.norm.cdf(_series(generator, shape, correlation))


def _frame(**columns: np.ndarray) -> pd.DataFrame:
    unit, year = np.indices(columns["y"].shape)
    return pd.DataFrame(
        {name: values.ravel() for name, values in (columns | {"unit": unit, "year": year}).items()}
    )


def shift(generator: np.random.Generator, shape: tuple[int, int]) -> Drawn:
    """Heavy tails, and one slope at all levels."""
    effect, x, rank = _panel(generator, shape, 0.0)
    return Drawn(_frame(y=effect + x + stats.t.ppf(rank, 3), x=x), "y ~ x | unit", np.ones(len(LEVELS)))


def scale(generator: np.random.Generator, shape: tuple[int, int]) -> Drawn:
    """Skewed errors, whose scale varies with the unit and the predictor."""
    effect, x, rank = _panel(generator, shape, 0.3)
    law = stats.gamma(2, -(2**0.5), 2**-0.5)
    y = effect + x + (np.exp(effect / 3) + 0.4 * x) * law.ppf(rank)
    return Drawn(_frame(y=y, x=x), "y ~ x | unit", 1 + 0.4 * law.ppf(LEVELS))


def serial(generator: np.random.Generator, shape: tuple[int, int]) -> Drawn:
    """A location–scale model whose errors and predictor both persist."""
    effect, x, rank = _panel(generator, shape, 0.7)
    y = effect + x + (1 + x / 2) * stats.norm.ppf(rank)
    return Drawn(_frame(y=y, x=x), "y ~ x | unit", 1 + stats.norm.ppf(LEVELS) / 2)


def shape_change(generator: np.random.Generator, shape: tuple[int, int]) -> Drawn:
    """The predictor stretches the upper tail alone, which no location–scale model does."""
    effect, x, rank = _panel(generator, shape, 0.4)
    y = effect + stats.norm.ppf(rank) + x * 2 * rank**3
    return Drawn(_frame(y=y, x=x), "y ~ x | unit", 2 * LEVELS**3)


def uneven(generator: np.random.Generator, shape: tuple[int, int]) -> Drawn:
    """A binary predictor, year effects, and spells from half to one and a half times the mean length."""
    units, periods = shape
    effect, x, rank = _panel(generator, (units, periods + periods // 2), 0.4)
    x = (x > 1) * 1.0
    y = effect + generator.normal(size=x.shape[1]) + x + (1 + x / 2) * stats.logistic.ppf(rank)
    # Lengths come in pairs about the mean, so every sample has the same number of rows.
    spare = generator.integers(0, periods // 2 + 1, units // 2)
    lengths = periods + np.concatenate([spare, -spare])
    starts = generator.integers(0, x.shape[1] - lengths + 1)
    frame = _frame(y=y, x=x)
    since = frame["year"] - starts[frame["unit"]]
    frame = frame[(since >= 0) & (since < lengths[frame["unit"]])]
    return Drawn(frame, "y ~ x | unit + year", 1 + stats.logistic.ppf(LEVELS) / 2)


def corner(generator: np.random.Generator, shape: tuple[int, int]) -> Drawn:
    """The slope is level up to the median, and then rises."""
    effect, x, rank = _panel(generator, shape, 0.5)
    y = effect + stats.norm.ppf(rank) + x * 3 * np.maximum(rank - 0.5, 0)
    return Drawn(_frame(y=y, x=x), "y ~ x | unit", 3 * np.maximum(LEVELS - 0.5, 0))


DESIGNS: dict[str, Callable[..., Drawn]] = {
    "shift": shift,
    "scale": scale,
    "serial": serial,
    "shape": shape_change,
    "uneven": uneven,
    "corner": corner,
}
MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "exact": {"jackknife": False},
    "moments": {"method": "moments", "jackknife": False},
    "moments-jackknife": {"method": "moments"},
}


def trial(design: str, shape: tuple[int, int], model: str, replications: int) -> pd.DataFrame:
    """Return a row for each level. ``short`` and ``rejected`` are the shares of fits with those warnings."""
    found = []
    for index in range(replications):
        frame, formula, truth = DESIGNS[design](np.random.default_rng([*shape, index]), shape)
        with warnings.catch_warnings(record=True, action="always") as caught:
            fit = eq.panel_qr(formula, frame, LEVELS, **MODELS[model])
            lower, upper = fit.conf_int()[:, 0].T
        said = [str(each.message) for each in caught or ()]
        short = next((text.split(":")[0] + "," for text in said if "too short" in text), "")
        is_short = [f" {tau:g}," in short for tau in LEVELS]
        is_rejected = np.full(len(LEVELS), any("reject" in text for text in said))
        found.append(
            [fit.coef[:, 0] - truth, fit.se[:, 0], (lower <= truth) & (truth <= upper), is_short, is_rejected]
        )
    errors, *others = np.array(found).swapaxes(0, 1)
    se, coverage, short, rejected = np.mean(others, axis=1)
    sd = errors.std(axis=0)
    columns = {
        "coverage": coverage,
        "short": short,
        "rejected": rejected,
        "bias/sd": errors.mean(axis=0) / sd,
    }
    return pd.DataFrame(columns | {"se/sd": se / sd, "sd": sd}, pd.Index(LEVELS, name="tau"))


def coverage(
    replications: int,
    _: Path | None,
    models: Sequence[str] = ("default",),
    designs: Sequence[str] = tuple(DESIGNS),
    shapes: Sequence[tuple[int, int]] = SHAPES,
) -> pd.DataFrame:
    cells = {
        (model, design, *shape): trial(design, shape, model, replications)
        for model in models
        for design in designs
        for shape in shapes
    }
    return pd.concat(cells, names=["model", "design", "units", "periods"])


def _rejections(design: str, shape: tuple[int, int], index: int) -> dict[str, float]:
    frame, formula, truth = DESIGNS[design](np.random.default_rng([*shape, index]), shape)
    fit, truth = eq.panel_qr(formula, frame, LEVELS[1:-1]), truth[1:-1]

    def misses(limits: np.ndarray) -> np.ndarray:
        return (limits[:, 0, 0] > truth) | (limits[:, 0, 1] < truth)

    return {
        "equal slopes": fit.equal_slopes_test()["p_value"].item() < 0.05,
        "location-scale": (fit.location_scale_test()["p_value"] < 0.05).mean(),
        "uniform band": misses(fit.conf_int(uniform=True)).any(),
        "interval": misses(fit.conf_int()).mean(),
        "bootstrap interval": misses(fit.bootstrap(30, seed=index).conf_int()).mean(),
    }


def sizes(
    replications: int, _: Path | None, designs: Sequence[str] = ("shift", "serial", "shape")
) -> pd.DataFrame:
    """Return how often each 5% test rejects, or each 95% band misses, on 100 units of 10 rows."""
    each = {
        name: pd.DataFrame(_rejections(name, (100, 10), i) for i in range(replications)).mean()
        for name in designs
    }
    return pd.DataFrame(each).T
