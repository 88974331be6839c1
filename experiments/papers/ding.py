"""Ding, Su, Zhu and Wang, Envelope quantile regression."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import chi2

import eqrjax as eq
from eqrjax import study
from experiments import designs, real_data
from experiments.papers.context import (
    Context,
    Products,
    compared,
    curves,
    dimension_shares,
    errors_of,
    measured,
    mse,
    not_converged,
    sd,
    wide,
)

__all__ = ["real", "simulation"]

_LEVELS = (0.5, 0.9)
_PREDICTORS = 10
_TRUE_DIM = 2
_TESTED_DIMS = (1, 2)


def _generate(key: jax.Array, n: int) -> dict[str, Any]:
    data = designs.ding(key, n, 0.5)
    return data | {"truth": jnp.stack([designs.ding(key, 1, tau)["truth"] for tau in _LEVELS])}


def _at_levels(_: jax.Array, data: dict[str, Any], dim: int) -> eq.core.EnvelopeFit:
    return jax.vmap(lambda tau: eq.core.envelope_qr(data["X"], data["y"], tau, dim=dim))(jnp.asarray(_LEVELS))


def _selected(key: jax.Array, data: dict[str, Any], rule: str) -> study.Estimate:
    """Return the slopes under a rule, with the chosen dimension as one more term."""
    fit = eq.envelope_qr(
        data["X"], data["y"], _LEVELS, standardize=False, rule=rule, dims=[1, 2, 3, 4, 10], seed=key
    )
    return study.Estimate(
        np.column_stack([fit.coef, fit.dim]),
        converged=fit.converged,
        truth=np.pad(data["truth"], ((0, 0), (0, 1))),
    )


def _test_statistic(_: jax.Array, data: dict[str, Any], dim: int) -> study.Estimate:
    """Return the over-identification statistic. The paper has no such test; it explains our Table 1."""

    def at(tau: jax.Array) -> jax.Array:
        fit = eq.core.envelope_qr(data["X"], data["y"], tau, dim=dim)
        return eq.core.envelope_inference(fit, data["X"], data["y"], tau).statistic

    return study.Estimate(jax.vmap(at)(jnp.asarray(_LEVELS)), truth=0.0)


def _bootstrap_errors(n: int, resamples: int) -> dict[str, np.ndarray]:
    """Return the slopes' bootstrap standard errors on one data set."""
    data = designs.draw(designs.ding, 0, n=n, tau=0.5)
    errors = {}
    for name, dim in ("qr", _PREDICTORS), ("true_dim", _TRUE_DIM):
        fit = eq.envelope_qr(data["X"], data["y"], _LEVELS, dim=dim, standardize=False)
        errors[name] = fit.bootstrap(resamples).se
    return errors


def _measures(errors: dict[str, np.ndarray], statistics: dict[int, np.ndarray]) -> dict[str, float]:
    """Summarise the replications of one size and level. ``statistics`` are those of each tested dimension."""
    row = dimension_shares(errors["selected"][:, _PREDICTORS], _TRUE_DIM)
    for dim, values in statistics.items():
        row |= measured(f"test_rejects_dim_{dim}", np.mean, values > chi2.ppf(0.95, _PREDICTORS - dim))
    for name in "true_dim", "selected":
        slopes = errors[name][:, :_PREDICTORS]
        row |= compared(f"{name}_sd_share", slopes, errors["qr"], sd)
        row |= compared(f"{name}_mse_share", slopes, errors["qr"], mse)
    for name, values in errors.items():
        row |= {f"{name}_sd": sd(values)[0], f"{name}_mse": mse(values)[0]}
    return row


def simulation(
    context: Context, sizes: Sequence[int], replications: int, resamples: int, rule: str
) -> Products:
    """Figures 1 to 6, for the first slope, and Table 1. Dimensions 1 to 4 and 10 are tried."""
    estimators = {
        "qr": partial(_at_levels, dim=_PREDICTORS),
        "true_dim": partial(_at_levels, dim=_TRUE_DIM),
        "selected": study.OnHost(partial(_selected, rule=rule)),
    }
    found = study.replicate(
        _generate, estimators, {"n": sizes}, replications=replications, folder=context.chunks
    )
    tests = study.replicate(
        _generate,
        {f"dim_{dim}": partial(_test_statistic, dim=dim) for dim in _TESTED_DIMS},
        {"n": sizes},
        replications=replications,
        folder=context.folder / "test_chunks",
    )
    yield "not_converged", not_converged(found, "n")
    rows = []
    for n in sizes:
        errors = {
            name: errors_of(found[found["n"] == n], name).reshape(replications, len(_LEVELS), -1)
            for name in estimators
        }
        resampled = _bootstrap_errors(n, resamples)
        for k, tau in enumerate(_LEVELS):
            statistics = {dim: wide(tests[tests["n"] == n], f"dim_{dim}")[:, k] for dim in _TESTED_DIMS}
            row = {"n": n, "tau": tau, "replications": replications}
            row |= _measures({name: values[:, k] for name, values in errors.items()}, statistics)
            rows.append(row | {f"{name}_bootstrap": se[k, 0] for name, se in resampled.items()})
    table = pd.DataFrame(rows)
    yield "table", table
    beside_bootstrap = ["qr_sd", "qr_bootstrap", "true_dim_sd", "true_dim_bootstrap"]
    yield "figures_1_2", curves(table, beside_bootstrap, "standard deviation")
    yield "figures_3_4", curves(table, ["qr_sd", "true_dim_sd", "selected_sd"], "standard deviation")
    yield "figures_5_6", curves(table, ["qr_mse", "true_dim_mse", "selected_mse"], "mean squared error")


def _mean_sd_ratio(replicates: np.ndarray, se: np.ndarray) -> float:
    return np.mean(sd(replicates) / se)


def real(
    context: Context,
    name: str,
    levels: Sequence[float],
    paper_dims: Sequence[int],
    resamples: int,
    rule: str,
    kind: str,
    keep: Sequence[str] = (),
) -> Products:
    """Baseball and Boston: plain quantile regression's bootstrap sds over the envelope's."""
    X, y = real_data.load(name, context.data)
    chosen = eq.envelope_qr(X, y, levels, keep=keep, rule=rule)
    plain = eq.qr(X, y, levels).bootstrap(resamples).replicates
    rows = []
    for source, fit in ("chosen", chosen), ("paper", eq.envelope_qr(X, y, levels, keep=keep, dim=paper_dims)):
        reduced = fit.bootstrap(resamples).replicates
        assert plain is not None and reduced is not None
        # A replicate that did not converge is left out, with a warning.
        count = min(len(plain), len(reduced))
        for k, (tau, dim) in enumerate(zip(levels, np.atleast_1d(fit.dim), strict=True)):
            row: dict[str, Any] = {"dim_from": source, "tau": tau, "dim": dim, "resamples": count}
            row |= compared("sd_ratio", plain[:count, k, 1:], reduced[:count, k, 1:], sd)
            # The sandwich sees only the minimum that was found, where a resample can move to another.
            row |= measured(
                "local_ratio_mean", partial(_mean_sd_ratio, se=fit.std_errors(kind)[k]), plain[:, k, 1:]
            )
            rows.append(row)
    yield "sd_ratios", pd.DataFrame(rows)
    yield "estimates", chosen.summary(kind=kind)
    yield "selection", chosen.plot_selection()
