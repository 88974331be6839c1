"""Lian, Zhao and Ma, Multiple quantile modeling via reduced-rank regression."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtri
from jax.scipy.stats import norm

import eqrjax as eq
from eqrjax import study
from eqrjax._input import options
from experiments import designs
from experiments.designs import LIAN_RANKS, NINE_LEVELS
from experiments.evidence.common import check_losses, estimates_of
from experiments.papers.context import Context, Products, measured, not_converged, sd, wide

__all__ = ["barro", "simulation"]

_TEST_ROWS = 500
_TRAINING_ROWS = 100


# The paper's names for the methods. A config's `rules` pairs a criterion with each.
_METHODS = {"naive": "check_loss", "GMM": "gmm", "OPT": "density_gmm"}


def _generate(key: jax.Array, n: int, example: int) -> dict[str, Any]:
    train_key, test_key = jax.random.split(key)
    data = designs.lian(train_key, n, example)
    test = designs.lian(test_key, _TEST_ROWS, example)
    X = data["X"]
    levels = jnp.asarray(NINE_LEVELS)
    spread = {
        1: jnp.ones((n, 9)),
        2: 0.3 + 0.6 * jnp.outer(X[:, :3].sum(axis=1), jnp.ones(9)),
        3: 1 + 2 * jnp.outer(X.sum(axis=1), levels < 0.49),
    }
    return data | {
        "test_X": test["X"],
        "test_y": test["y"],
        "densities": norm.pdf(ndtri(levels))[None, :] / spread[example],
    }


def _measures(data: dict[str, Any], estimates: Any) -> Any:
    """Return the paper's MSE, ISE and PE."""
    error = estimates - data["truth"]
    residual = data["test_y"][:, None] - estimates[:, 0] - data["test_X"] @ estimates[:, 1:].T
    squared = (error[:, 0] + data["X"] @ error[:, 1:].T) ** 2
    return (
        (error**2).sum(),
        squared.mean(axis=0).sum(),
        (residual * (np.array(NINE_LEVELS) - (residual < 0))).mean(axis=0).sum(),
    )


def _fit(_: jax.Array, data: dict[str, Any], method: str, reduced: bool) -> study.Estimate:
    X, y = data["X"], data["y"]
    rank = LIAN_RANKS[data["example"]] if reduced else X.shape[1]
    fit: eq.RegressionResult
    if method == "composite":
        fit = eq.composite_qr(X, y)
    elif method == "oracle":
        fit = eq.reduced_rank_qr(X, y, rank=rank, method="density_gmm", densities=data["densities"])
    else:
        fit = eq.reduced_rank_qr(X, y, rank=rank, method=method)
    return study.Estimate(np.array(_measures(data, estimates_of(fit))), converged=fit.converged, truth=0.0)


def _with_errors(_: jax.Array, data: dict[str, Any], kinds: tuple[str, ...]) -> study.Estimate:
    fit = eq.reduced_rank_qr(data["X"], data["y"], rank=LIAN_RANKS[data["example"]])
    values = np.stack([fit.coef, *map(fit.std_errors, kinds)])
    # Table 2 shows every other level, and the first and fourth slopes.
    shown = values[:, ::2, [0, 3]]
    return study.Estimate(shown, converged=fit.converged, truth=0.0)


def _finds_rank(key: jax.Array, data: dict[str, Any], method: str, rule: str) -> study.Estimate:
    fit = eq.reduced_rank_qr(data["X"], data["y"], method=method, rule=rule, ranks=[1, 2, 3], seed=key)
    return study.Estimate(np.array(fit.rank == LIAN_RANKS[data["example"]]), truth=0.0)


def _ratio_of_means(top: np.ndarray, bottom: np.ndarray) -> float:
    return top.mean() / bottom.mean()


def _error_rows(found: pd.DataFrame, names: Sequence[str]) -> list[dict[str, Any]]:
    separate = wide(found, names[0])[:, 0]
    rows = []
    for name in names:
        values = wide(found, name)
        row: dict[str, Any] = {"estimator": name}
        for term, column in zip(("MSE", "ISE", "PE"), values.T, strict=True):
            row |= measured(term, np.mean, column)
        rows.append(row | measured("MSE_share", _ratio_of_means, values[:, 0], separate))
    return rows


def _spread_rows(found: pd.DataFrame, kinds: Sequence[str]) -> list[dict[str, Any]]:
    values = wide(found, "errors")
    coef, *errors = values.reshape(len(values), 1 + len(kinds), -1).swapaxes(0, 1)
    rows = []
    for j, (tau, slope) in enumerate(itertools.product(NINE_LEVELS[::2], (1, 4))):
        row = {"tau": tau, "slope": slope} | measured("sd", sd, coef[:, j])
        for kind, of_kind in zip(kinds, errors, strict=True):
            row |= measured(kind, np.mean, of_kind[:, j])
        rows.append(row)
    return rows


def simulation(
    context: Context,
    examples: Sequence[int],
    replications: int,
    methods: Sequence[str],
    rules: dict[str, str],
    kinds: Sequence[str],
) -> Products:
    """Tables 1 to 3. ``MSE_share`` is relative to the first method at full rank."""
    known = _METHODS | {"ORACLE": "oracle"}
    named = {name: known[options.choice(name, "methods", list(known))] for name in methods}
    fits = {
        f"{name}{suffix}": partial(_fit, method=method, reduced=reduced)
        for reduced, suffix in ((False, ""), (True, ".RR"))
        for name, method in named.items()
    }
    fits["CQR"] = partial(_fit, method="composite", reduced=False)
    choices = {
        f"{name}, {rules[name]}": partial(_finds_rank, method=method, rule=rules[name])
        for name, method in _METHODS.items()
        if name in methods
    }
    choices["GMM.BIC"] = partial(_finds_rank, method="gmm", rule="bic_loss")
    with_errors = {"errors": partial(_with_errors, kinds=tuple(kinds))}
    estimators = {name: study.OnHost(function) for name, function in (fits | choices | with_errors).items()}
    found = study.replicate(
        _generate,
        estimators,
        {"n": 200, "example": examples},
        replications=replications,
        folder=context.chunks,
    )

    yield "not_converged", not_converged(found, "example")
    errors = []
    spreads = []
    ranks = []
    for example in examples:
        own = found[found["example"] == example]
        label = {"example": example, "replications": replications}
        errors += [label | row for row in _error_rows(own, list(fits))]
        spreads += [label | row for row in _spread_rows(own, kinds)]
        ranks += [
            label | {"estimator": name} | measured("true_rank", np.mean, wide(own, name)) for name in choices
        ]
    yield "table_1", pd.DataFrame(errors)
    yield "table_2", pd.DataFrame(spreads)
    yield "table_3", pd.DataFrame(ranks)


def barro(
    context: Context, replications: int, methods: Sequence[str], rules: dict[str, str], kind: str
) -> Products:
    """Table 4, and Figures 1 and 2. ``PE_share`` is relative to the first method at full rank."""
    methods = [options.choice(name, "methods", list(_METHODS)) for name in methods]
    X, y = context.standardised("barro")

    def split(key: jax.Array) -> dict[str, Any]:
        order = jax.random.permutation(key, len(y))
        return {"train": order[:_TRAINING_ROWS], "test": order[_TRAINING_ROWS:], "truth": 0.0}

    def predict(key: jax.Array, data: dict[str, Any], function: Any, **given: Any) -> study.Estimate:
        train, test = data["train"], data["test"]
        if "rule" in given:
            given["seed"] = key
        fit = function(X.iloc[train], y.iloc[train], NINE_LEVELS, **given)
        losses = check_losses(estimates_of(fit), X.to_numpy()[test], y.to_numpy()[test], fit.tau)
        # The paper's figures are of the size of a total over the test rows, averaged over the levels.
        return study.Estimate(np.array([losses.mean(), getattr(fit, "rank", 0)]), converged=fit.converged)

    fit_with = partial(predict, function=eq.reduced_rank_qr)
    estimators = {name: partial(fit_with, method=_METHODS[name], rank=9) for name in methods}
    estimators |= {
        f"{name}.RR": partial(fit_with, method=_METHODS[name], rule=rules[name]) for name in methods
    }
    estimators |= {
        "GMM.BIC": partial(fit_with, rule="bic_loss"),
        "CQR": partial(predict, function=eq.composite_qr),
    }
    found = study.replicate(
        split,
        {name: study.OnHost(f) for name, f in estimators.items()},
        replications=replications,
        folder=context.chunks,
    )
    yield "not_converged", not_converged(found)
    separate = wide(found, methods[0])[:, 0]
    rows = []
    for name in estimators:
        loss, rank = wide(found, name).T
        row: dict[str, Any] = {"estimator": name, "replications": replications}
        row |= measured("PE", np.mean, loss)
        row |= measured("PE_share", _ratio_of_means, loss, separate)
        if rank.any():
            row |= measured("rank", np.mean, rank)
        rows.append(row)
    yield "table_4", pd.DataFrame(rows)
    yield "figure_1", eq.qr(X, y, NINE_LEVELS).plot(kind=kind)
    fit = eq.reduced_rank_qr(X, y, rank=2)
    yield "figure_2", fit.plot(kind=kind)
    yield "loadings", fit.plot_loadings()
