"""Ding, Su, Zhu and Wang, Envelope quantile regression."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqrjax as eq
from eqrjax import study
from experiments import designs, real_data
from experiments.papers.context import (
    Context,
    Products,
    compared,
    curves,
    errors_of,
    mse,
    not_converged,
    variance,
)

__all__ = ["real", "simulation"]

_LEVELS = (0.5, 0.9)


def _generate(key: jax.Array, n: int) -> dict[str, Any]:
    return designs.ding(key, n, 0.5) | {
        "truth": jnp.stack([designs.ding(key, 1, tau)["truth"] for tau in _LEVELS])
    }


def _at_levels(_: jax.Array, data: dict[str, Any], dim: int) -> eq.core.EnvelopeFit:
    return jax.vmap(lambda tau: eq.core.envelope_qr(data["X"], data["y"], tau, dim=dim))(jnp.asarray(_LEVELS))


def _selected(key: jax.Array, data: dict[str, Any]) -> study.Estimate:
    """Return the slopes under the paper's rule, with the chosen dimension as one more term."""
    fit = eq.envelope_qr(
        data["X"], data["y"], _LEVELS, standardize=False, rule="1se", dims=[1, 2, 3, 4, 10], seed=key
    )
    return study.Estimate(
        np.column_stack([fit.coef, fit.dim]),
        converged=fit.converged,
        truth=np.pad(data["truth"], ((0, 0), (0, 1))),
    )


def simulation(context: Context, sizes: Sequence[int], replications: int, resamples: int) -> Products:
    """Figures 1 to 6, for the first slope, and Table 1. Dimensions 1 to 4 and 10 are tried."""
    estimators = {
        "qr": partial(_at_levels, dim=10),
        "true_dim": partial(_at_levels, dim=2),
        "selected": study.OnHost(_selected),
    }
    found, rows = (
        study.replicate(
            _generate, estimators, {"n": sizes}, replications=replications, folder=context.chunks
        ),
        [],
    )
    yield "not_converged", not_converged(found, "n")
    for n in sizes:
        errors = {
            name: errors_of(found[found["n"] == n], name).reshape(replications, len(_LEVELS), -1)
            for name in estimators
        }
        data = designs.draw(designs.ding, 0, n=n, tau=0.5)
        resampled = {
            name: eq.envelope_qr(data["X"], data["y"], _LEVELS, dim=dim, standardize=False)
            .bootstrap(resamples)
            .se
            for name, dim in (("qr", 10), ("true_dim", 2))
        }
        for k, tau in enumerate(_LEVELS):
            dims = errors["selected"][:, k, 10]
            row = {"n": n, "tau": tau, "replications": replications} | {
                f"dim_{dim}": (dims == dim).mean() for dim in (1, 2)
            }
            for name in "true_dim", "selected":
                row |= compared(
                    f"{name}_sd_share",
                    errors[name][:, k, :10],
                    errors["qr"][:, k],
                    lambda e: np.sqrt(variance(e)),
                )
                row |= compared(f"{name}_mse_share", errors[name][:, k, :10], errors["qr"][:, k], mse)
            for name, values in errors.items():
                row |= {f"{name}_sd": np.sqrt(variance(values[:, k])[0]), f"{name}_mse": mse(values[:, k])[0]}
            rows.append(row | {f"{name}_bootstrap": se[k, 0] for name, se in resampled.items()})
    table = pd.DataFrame(rows)
    yield "table", table
    yield (
        "figures_1_2",
        curves(table, ["qr_sd", "qr_bootstrap", "true_dim_sd", "true_dim_bootstrap"], "standard deviation"),
    )
    yield "figures_3_4", curves(table, ["qr_sd", "true_dim_sd", "selected_sd"], "standard deviation")
    yield "figures_5_6", curves(table, ["qr_mse", "true_dim_mse", "selected_mse"], "mean squared error")


def real(
    context: Context,
    name: str,
    levels: Sequence[float],
    paper_dims: Sequence[int],
    resamples: int,
    keep: Sequence[str] = (),
) -> Products:
    """Baseball and Boston: plain quantile regression's bootstrap sds over the envelope's."""
    X, y = real_data.load(name, context.data)
    plain, chosen = (
        eq.qr(X, y, levels).bootstrap(resamples),
        eq.envelope_qr(X, y, levels, keep=keep, rule="1se"),
    )
    tables = []
    for source, fit in ("chosen", chosen), ("paper", eq.envelope_qr(X, y, levels, keep=keep, dim=paper_dims)):
        ratios = plain.se / fit.bootstrap(resamples).se
        columns = {statistic: getattr(ratios, statistic)(axis=1) for statistic in ("min", "mean", "max")}
        tables.append(pd.DataFrame({"dim_from": source, "tau": levels, "dim": fit.dim} | columns))
    yield "sd_ratios", pd.concat(tables)
    yield "estimates", chosen.summary()
    yield "selection", chosen.plot_selection()
