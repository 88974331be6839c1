"""Bias, coverage and the size of tests under censoring, and top-coded wages beside the true ones."""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats

import eqrjax as eq
from experiments import real_data
from experiments.evidence.common import covered, estimates_of

_SIZES = 500, 2000
_LAWS = {"normal": stats.norm(), "heavy": stats.t(3), "skewed": stats.gamma(2, -(2**0.5), 2**-0.5)}
# Six predictors that are correlated by a half, and matter through their sum: an envelope of dimension 1.
_ENVELOPED = 6


class Drawn(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    censoring: dict[str, Any]
    levels: list[float]  # the last is scored, and the others serve reduced rank
    truth: np.ndarray


def _predictors(generator: np.random.Generator, n: int, p: int) -> tuple[np.ndarray, np.ndarray]:
    """Return predictors, and slopes whose index has a variance of one."""
    X = (generator.normal(size=(n, p)) + generator.normal(size=(n, 1))) / 2**0.5
    return X, np.full(p, (2 / (p * (p + 1))) ** 0.5)


def top_coded(generator: np.random.Generator, n: int, law: str = "normal", p: int = 1) -> Drawn:
    X, coef = _predictors(generator, n, p)
    latent = X @ coef + _LAWS[law].rvs(n, random_state=generator)
    top = np.quantile(latent, 0.85)
    truth = np.append(_LAWS[law].ppf(0.9), coef)
    return Drawn(X, np.minimum(latent, top), {"censor": (None, top)}, [0.5, 0.7, 0.9], truth)


def _followed_up(X: np.ndarray, times: np.ndarray, ends: np.ndarray, truth: np.ndarray) -> Drawn:
    return Drawn(X, np.minimum(times, ends), {"event": times <= ends}, [0.1, 0.3, 0.5], truth)


def two_arms(generator: np.random.Generator, n: int, law: str = "normal", leak: float = 0.0) -> Drawn:
    """About 40% are censored. With ``leak``, follow-up depends on the error, which the model rules out."""
    arm, errors = generator.integers(0, 2, n) * 1.0, _LAWS[law].rvs(n, random_state=generator)
    ends = generator.normal(1, 2, n) + leak * errors
    truth = np.array([0, 1]) + _LAWS[law].median() * np.array([0.5, 1.5])
    return _followed_up(arm[:, None], arm + (0.5 + 1.5 * arm) * errors, ends, truth)


def survival(generator: np.random.Generator, n: int, p: int = 1, bend: float = 0.0) -> Drawn:
    """Follow-up depends on a predictor. With ``bend``, only the median is linear."""
    X, coef = _predictors(generator, n, p)
    times = X @ coef + (1 + bend * X[:, 0] ** 2) * generator.normal(size=n)
    return _followed_up(X, times, generator.normal(0.7, 2, n) + X[:, 0] / 2, np.append(0, coef))


DESIGNS: dict[str, Callable[..., Drawn]] = {
    **{f"top-{law}": partial(top_coded, law=law) for law in _LAWS},
    **{f"arms-{law}": partial(two_arms, law=law) for law in _LAWS},
    "top-envelope": partial(top_coded, p=_ENVELOPED),
    "survival-envelope": partial(survival, p=_ENVELOPED),
    "survival-bent": partial(survival, bend=1.0),
    "arms-dependent": partial(two_arms, leak=1.0),
}
MODELS: dict[str, Callable[..., Any]] = {
    "censored": eq.censored_qr,
    "envelope": eq.envelope_qr,
    "reduced-rank": eq.reduced_rank_qr,
    "bayes": eq.bayes_qr,
    "bayes-envelope": eq.bayes_envelope_qr,
    "tobit": partial(eq.bayes_qr, censoring="tobit"),
    "envelope-1": partial(eq.envelope_qr, dim=1),
    "rank-1": partial(eq.reduced_rank_qr, rank=1),
    "bayes-envelope-1": partial(eq.bayes_envelope_qr, dim=1),
}


def trial(design: str, n: int, model: str, replications: int) -> dict[str, float]:
    """Return the bias in standard deviations and the coverage, of the intercept and of the mean slope."""
    errors, held, se = [], [], []
    for index in range(replications):
        X, y, censoring, levels, truth = DESIGNS[design](np.random.default_rng([n, index]), n)
        try:
            fit = MODELS[model](X, y, levels if "rank" in model else levels[-1:], seed=index, **censoring)
        except eq.InputError:
            continue
        if len(table := fit.summary().query("tau == @levels[-1]")):
            errors.append(table["estimate"].to_numpy() - truth)
            held.append((table["lower"] <= truth) & (truth <= table["upper"]))
            se.append(table["se"])
    sd, coverage = np.std(errors, axis=0), np.mean(held, axis=0)
    bias, ratio = np.mean(errors, axis=0) / sd, np.mean(se, axis=0) / sd
    return {
        "estimable": len(errors) / replications,
        "intercept_bias": bias[0],
        "slope_bias": bias[1:].mean(),
        "intercept_coverage": coverage[0],
        "slope_coverage": coverage[1:].mean(),
        "intercept_se/sd": ratio[0],
        "slope_se/sd": ratio[1:].mean(),
        "slope_rmse": np.sqrt(np.square(errors)[:, 1:].mean()),
    }


def bias_and_coverage(
    replications: int, _: Path | None, models: Sequence[str] = ("censored",), designs: Sequence[str] = ()
) -> pd.DataFrame:
    cells = [(model, design, n) for model in models for design in designs or DESIGNS for n in _SIZES]
    rows = [trial(design, n, model, replications) for model, design, n in cells]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(cells, names=["model", "design", "n"]))


def _rejections(design: str, n: int, index: int) -> dict[str, float]:
    generator = np.random.default_rng([n, index])
    X, y, censoring, levels, truth = DESIGNS[design](generator, n)
    fit = eq.censored_qr(X, y, levels, **censoring)
    band = fit.conf_int(uniform=True)
    # Each row appears three times, which only the clusters allow for.
    rows = np.arange(n // 3).repeat(3)
    again = {name: value[rows] if name == "event" else value for name, value in censoring.items()}
    clustered = eq.censored_qr(X[rows], y[rows], levels[0], cluster=rows, **again).conf_int()
    return {
        "all slopes": fit.wald_test(np.eye(len(truth) - 1), truth[1:])["p_value"].iloc[-1] < 0.05,
        "equal slopes": fit.equal_slopes_test()["p_value"].item() < 0.05,
        "uniform band": ((band[..., 0] > truth[1:]) | (band[..., 1] < truth[1:])).any(axis=0).mean(),
        "clustered": ((clustered[:, 0] > truth[1:]) | (clustered[:, 1] < truth[1:])).mean(),
    }


def sizes(replications: int, _: Path | None) -> pd.DataFrame:
    """Return how often tests at 5% reject what is true, and 95% bands miss it."""
    return pd.DataFrame(
        {
            (design, n): pd.DataFrame([_rejections(design, n, index) for index in range(replications)]).mean()
            for design in ("top-envelope", "survival-envelope")
            for n in _SIZES
        }
    ).T


def wages(_: int, folder: Path | None) -> pd.DataFrame:
    """Top-code the highest 15% of the 1988 Current Population Survey's weekly wages."""
    data = pd.read_csv(real_data.find("cps1988", folder))
    data["pay"] = np.log(data["wage"])
    top = data["pay"].quantile(0.85)
    coded, levels = data.assign(pay=data["pay"].clip(upper=top)), [0.5, 0.75, 0.9]
    formula = "pay ~ education + experience + I(experience**2 / 100) + ethnicity + parttime"
    fit = eq.censored_qr(formula, coded, levels, censor=(None, top))
    others: dict[str, list[eq.RegressionResult]] = {
        "uncensored": [eq.qr(formula, data, levels)],
        "uncensored, same rows": [
            eq.qr(formula, data, [tau], weights=shares)
            for tau, shares in zip(levels, fit.shares.T, strict=True)
        ],
        "ignoring the limit": [eq.qr(formula, coded, levels)],
        "tobit": [eq.bayes_qr(formula, coded, levels, censor=(None, top), censoring="tobit")],
    }
    table = fit.summary().set_index(["tau", "term"])[["estimate", "se"]]
    columns = {name: np.ravel([estimates_of(each) for each in fits]) for name, fits in others.items()}
    return table.assign(rows=fit.shares.sum(axis=0).repeat(len(table) // len(levels)), **columns)


def _population(name: str, kind: str, replications: int, folder: Path | None) -> dict[str, float]:
    X = pd.read_csv(real_data.find(name, folder))
    y, X = X.pop("y").to_numpy(float), X.to_numpy(float)
    generator = np.random.default_rng(0)
    # Follow-up is another row's response, put off by half the responses' interquartile range.
    ends = np.full(len(y), np.quantile(y, 0.8))
    if kind == "event":
        ends = generator.permutation(y) + stats.iqr(y) / 2

    def fit(rows: np.ndarray) -> eq.CensoredResult:
        censoring: dict[str, Any] = {kind: (y <= ends)[rows] if kind == "event" else (None, ends[0])}
        return eq.censored_qr(X[rows], np.minimum(y, ends)[rows], [0.25, 0.5], **censoring)

    truth, found = fit(np.arange(len(y))).coef, []
    for _ in range(replications):
        with contextlib.suppress(eq.InputError):
            sample = fit(generator.integers(len(y), size=_SIZES[0]))
            found += list(covered(sample, truth)[sample.converged])
    return {"estimable": len(found) / (2 * replications), "coverage": np.mean(found)}


def on_populations(replications: int, folder: Path | None) -> pd.DataFrame:
    """Sample real data sets, whose quantiles are not linear. The truth is the fit to all the rows."""
    cells = [
        (name, kind) for name in ("abalone", "concrete", "wine", "protein") for kind in ("censor", "event")
    ]
    rows = [_population(*cell, replications, folder) for cell in cells]
    return pd.DataFrame(rows, pd.MultiIndex.from_tuples(cells))
