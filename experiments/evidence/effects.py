"""Instruments, unconditional quantiles and treatments: bias and coverage, each study in one ``vmap``."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy import optimize, stats
from scipy.special import expit

from eqrjax import core

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
SIZES = 1000, 5000
_CLUSTER_ROWS = 10
_POPULATION = 2_000_000
_SAMPLES_AT_ONCE = 100

Rows = dict[str, np.ndarray]


class Design(NamedTuple):
    draw: Callable[[np.random.Generator, int], Rows]
    truth: Callable[[], np.ndarray]  # at each level, the last of the estimates
    options: dict[str, Any] | None = None


def _shared(generator: np.random.Generator, n: int, share: float = 0.3) -> np.ndarray:
    """Return standard normal values, of whose variance a cluster's rows have this share in common."""
    common = np.repeat(generator.normal(size=n // _CLUSTER_ROWS), _CLUSTER_ROWS)
    return share**0.5 * common + (1 - share) ** 0.5 * generator.normal(size=n)


def _clusters(n: int) -> np.ndarray:
    return np.arange(n) // _CLUSTER_ROWS


def _surveyed(draw: Callable[[np.random.Generator, int], Rows]) -> Callable[..., Rows]:
    """Sample the rows with a large response three times as often as the others, and weight them back."""

    def sample(generator: np.random.Generator, n: int) -> Rows:
        rows = draw(generator, 4 * n)
        chance = np.where(rows["y"] > 1, 1, 1 / 3)
        kept = np.flatnonzero(generator.uniform(size=4 * n) < chance)[:n]
        return {name: values[kept] for name, values in (rows | {"weights": 1 / chance}).items()}

    return sample


# Instruments. The endogenous columns come last.


def take_up(generator: np.random.Generator, n: int, strength: float = 1.5, clustered: bool = False) -> Rows:
    """An offer raises the take-up of a programme, which those who would do well anyway like best."""
    x, noise = generator.normal(size=(2, n))
    ability, offer = (_shared(generator, n, 0.3 * clustered) for _ in range(2))
    d = strength * (offer > 0) - 0.75 + 0.6 * ability + 0.8 * noise > 0
    y = x + ability + d * (1 + ability / 2)
    rows = {"X": np.column_stack([x, d]), "y": y, "instruments": 1.0 * (offer > 0)}
    return rows | ({"cluster": _clusters(n)} if clustered else {})


def price(generator: np.random.Generator, n: int, strength: float = 0.7) -> Rows:
    """A continuous endogenous column, skewed errors whose spread it raises, and three instruments."""
    x, demand, noise, *costs = generator.normal(size=(6, n))
    d = 2 * expit(strength * sum(costs) + x / 2 + 0.6 * demand + 0.8 * noise)
    y = x - d + (1 + d / 2) * stats.gamma.ppf(stats.norm.cdf(demand), 2)
    return {"X": np.column_stack([x, d]), "y": y, "instruments": np.column_stack(costs)}


def two_endogenous(generator: np.random.Generator, n: int) -> Rows:
    """Two endogenous columns, heavy tails, and five controls of which one is a rare category."""
    hidden, first, second, *others = generator.normal(size=(9, n))
    controls = np.column_stack([*others[2:], generator.uniform(size=n) < 0.05])
    a = first + second / 2 + (hidden + others[0]) / 2
    b = 2 * expit(1.5 * second - first / 2 + (hidden + others[1]) / 2)
    y = controls.sum(axis=1) + a + b + (1 + b / 2) * stats.t.ppf(stats.norm.cdf(hidden), 3)
    return {"X": np.column_stack([controls, a, b]), "y": y, "instruments": np.column_stack([first, second])}


def _take_up_effect() -> np.ndarray:
    return 1 + stats.norm.ppf(LEVELS) / 2


def _price_effect() -> np.ndarray:
    return stats.gamma.ppf(LEVELS, 2) / 2 - 1


INSTRUMENTED = {
    "take-up": Design(take_up, _take_up_effect),
    "price": Design(price, _price_effect),
    "two": Design(two_endogenous, lambda: 1 + stats.t.ppf(LEVELS, 3) / 2, {"endogenous": (-2, -1)}),
    "clustered": Design(lambda g, n: take_up(g, n, clustered=True), _take_up_effect),
    "surveyed": Design(_surveyed(take_up), _take_up_effect),
}
WEAK = {
    "useless take-up": Design(lambda g, n: take_up(g, n, 0.0), _take_up_effect),
    "useless price": Design(lambda g, n: price(g, n, 0.0), _price_effect),
    "useless clustered": Design(lambda g, n: take_up(g, n, 0.0, clustered=True), _take_up_effect),
    "useless surveyed": Design(_surveyed(lambda g, n: take_up(g, n, 0.0)), _take_up_effect),
    "weak take-up": Design(lambda g, n: take_up(g, n, 6 / n**0.5), _take_up_effect),
    "take-up": INSTRUMENTED["take-up"],
    "price": INSTRUMENTED["price"],
}


# Unconditional quantiles. Given the rest, the response or its logarithm is normal.


def _unconditional(parts: Callable[..., tuple], is_log: bool = False, is_panel: bool = False) -> Design:
    """``parts`` draws the predictors, and each row's mean and sd."""

    def draw(generator: np.random.Generator, n: int) -> Rows:
        X, mean, sd = parts(generator, n)
        y = mean + sd * _shared(generator, n, 0.3 * is_panel)
        return {"X": X, "y": np.exp(y) if is_log else y} | ({"effects": _clusters(n)} if is_panel else {})

    def truth() -> np.ndarray:
        X, mean, sd = parts(np.random.default_rng(0), _POPULATION)
        groups = X.reshape(-1, _CLUSTER_ROWS if is_panel else len(X), X.shape[1])
        slope = np.linalg.pinv((groups - groups.mean(axis=1, keepdims=True)).reshape(X.shape))[-1]
        law = stats.norm(mean, sd)
        quantiles = [optimize.brentq(lambda q, tau=tau: law.cdf(q).mean() - tau, -20, 20) for tau in LEVELS]
        return np.array([slope @ law.sf(q) / law.pdf(q).mean() * np.exp(q * is_log) for q in quantiles])

    return Design(draw, truth)


def _union(generator: np.random.Generator, n: int) -> tuple:
    x = generator.normal(size=n)
    member = generator.uniform(size=n) < expit(x / 2 - 0.5)
    return np.column_stack([x, member]), (x + member) / 2, 1 - 0.4 * member


def _strong(generator: np.random.Generator, n: int) -> tuple:
    """The predictor explains most of the response, so the density's noise makes up much of the error."""
    x = generator.uniform(0, 2, size=n)
    return x[:, None], 2 * x, 0.3 + x / 3


def _units(generator: np.random.Generator, n: int) -> tuple:
    effect = _shared(generator, n, 1.0)
    x = 2 * expit(effect + 2 * generator.normal(size=n))
    return x[:, None], effect + x, 0.5 + x / 2


UNCONDITIONAL = {
    "union": _unconditional(_union),
    "skewed": _unconditional(_union, is_log=True),
    "strong": _unconditional(_strong),
    "panel": _unconditional(_units, is_panel=True),
    "surveyed": Design(_surveyed(_unconditional(_union).draw), _unconditional(_union).truth),
}


# Treatments.


def _outcomes(generator: np.random.Generator, n: int, kind: str) -> tuple[np.ndarray, ...]:
    """Return the covariates, the treatment, and the response without and with it."""
    X = np.column_stack([generator.normal(size=n), generator.uniform(-1, 1, n), generator.integers(0, 2, n)])
    log_odds = 0 if kind == "experiment" else X @ [0.6, 0.6, -0.5] + (kind == "curved") * X[:, 1] ** 2 * 2
    draw, noise = (_shared(generator, n, 0.3 * (kind == "clustered")) for _ in range(2))
    untreated = X @ [0.7, 0.5, 0.3] + noise + (kind == "curved") * X[:, 1] ** 2 * 2
    both = np.stack([untreated, 1 + 1.5 * untreated + X[:, 1] / 2])
    return X, stats.norm.cdf(draw) < expit(log_odds), np.exp(both / 2) if kind == "skewed" else both


def _treated(kind: str, target: str = "all") -> Design:
    def draw(generator: np.random.Generator, n: int) -> Rows:
        X, d, both = _outcomes(generator, n, kind)
        rows = {"X": X[:, :0] if kind == "experiment" else X, "y": np.where(d, *both[::-1]), "treatment": d}
        return rows | ({"cluster": _clusters(n)} if kind == "clustered" else {})

    def truth() -> np.ndarray:
        _, d, both = _outcomes(np.random.default_rng(0), _POPULATION, kind)
        return np.diff(np.quantile(both[:, d | (target == "all")], LEVELS, axis=1))[:, 0]

    return Design(draw, truth, {"target": target})


TREATED = {
    "experiment": _treated("experiment"),
    "everyone": _treated("plain"),
    "treated": _treated("plain", "treated"),
    "skewed": _treated("skewed"),
    "clustered": _treated("clustered"),
    "surveyed": _treated("plain")._replace(draw=_surveyed(_treated("plain").draw)),
    # The logit lacks a square that the treatment and the response both have.
    "wrong logit": _treated("curved"),
}
MODELS: dict[str, tuple[Callable[..., Any], dict[str, Design]]] = {
    "iv": (core.iv_qr, INSTRUMENTED),
    "unconditional": (core.unconditional_qr, UNCONDITIONAL),
    "treatment": (core.treatment_effects, TREATED),
}


def _run(of_level: Callable[..., Any], design: Design, n: int, replications: int) -> np.ndarray:
    """Return (figures, replications, levels) outcomes of a function of a sample, a level and its truth."""
    study = jax.jit(jax.vmap(jax.vmap(of_level, (None, 0, 0)), (0, None, None)))
    truth, found = design.truth(), []
    with jax.enable_x64(True):
        for first in range(0, replications, _SAMPLES_AT_ONCE):
            indexes = range(first, min(first + _SAMPLES_AT_ONCE, replications))
            samples = [design.draw(np.random.default_rng([n, index]), n) for index in indexes]
            found.append(np.array(study(jax.tree.map(lambda *each: np.stack(each), *samples), LEVELS, truth)))
    return np.concatenate(found, axis=1)


def trial(estimator: Callable[..., Any], design: Design, n: int, replications: int) -> pd.DataFrame:
    def of_level(rows: Rows, tau: Any, truth: Any) -> tuple:
        shared = {"X": rows["X"], "y": rows["y"], "tau": tau, "weights": rows.get("weights")}
        own = {name: rows[name] for name in rows.keys() - {"cluster", *shared}}
        fit = estimator(**shared, **own, **design.options or {}, weight_type="sampling")
        found = core.inference(fit, **shared, cluster=rows.get("cluster"), weight_type="sampling")
        lower, upper = found.lower[-1], found.upper[-1]
        return (lower + upper) / 2 - truth, found.se[-1], (lower <= truth) & (truth <= upper), fit.converged

    errors, se, covered, converged = _run(of_level, design, n, replications)
    sd = errors.std(axis=0)
    columns = {"coverage": covered.mean(axis=0), "bias/sd": errors.mean(axis=0) / sd}
    columns |= {"se/sd": np.median(se, axis=0) / sd, "sd": sd, "converged": converged.mean(axis=0)}
    return pd.DataFrame(columns, pd.Index(LEVELS, name="tau"))


def coverage(
    replications: int, _: Path | None, models: Sequence[str] = tuple(MODELS), designs: Sequence[str] = ()
) -> pd.DataFrame:
    cells = {
        (model, name, n): trial(MODELS[model][0], design, n, replications)
        for model in models
        for name, design in MODELS[model][1].items()
        if name in designs or not designs
        for n in SIZES
    }
    return pd.concat(cells, names=["model", "design", "n"])


def set_coverage(design: Design, n: int, replications: int) -> np.ndarray:
    """Return how often the test of inverse quantile regression accepts the true slope, at each level."""

    def of_level(rows: Any, tau: Any, truth: Any) -> tuple:
        return (core.iv_test(**rows, tau=tau, value=truth, weight_type="sampling").p_value > 0.05,)

    return _run(of_level, design, n, replications)[0].mean(axis=0)


def weak_instruments(replications: int, _: Path | None, designs: Sequence[str] = tuple(WEAK)) -> pd.DataFrame:
    rows = {(name, n): set_coverage(WEAK[name], n, replications) for name in designs for n in SIZES}
    return pd.DataFrame(rows, LEVELS).T
