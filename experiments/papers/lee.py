"""Lee, Chakraborty and Su, A Bayesian approach to envelope quantile regression."""

import inspect
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import eqrjax as eq
from eqrjax import study
from eqrjax._input.options import choice
from eqrjax._results.plots.figure import BLUE, ORANGE, add_legend, panels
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
    variance,
    wide,
)

__all__ = ["lpga", "lpga_curves", "mroz", "selected_dimension", "true_dimension"]

# The paper's figures show the second slope.
_SHOWN = 1
_DESIGNS: dict[str, Any] = {"5.1": designs.lee, "S7.5": designs.lee_tobit}
_SUMMARIES: dict[str, Any] = {"min": np.min, "median": np.median, "mean": np.mean, "max": np.max}
_TRUE_DIMS = {"5.1": 2, "S7.5": 3}


def _generate(
    key: jax.Array, n: int, levels: tuple[float, ...], design: str, **variant: Any
) -> dict[str, Any]:
    """Stack one data set for each level. They differ only where the errors depend on the level."""
    function = _DESIGNS[design]
    data_sets = [function(key, n, tau, **variant) for tau in levels]
    return jax.tree.map(lambda *values: jnp.stack(values), *data_sets)


def _posterior_mean(
    key: jax.Array, data: dict[str, Any], dim: int | None, draws: int, warmup: int
) -> study.Estimate:
    def one(
        key: jax.Array, X: jax.Array, y: jax.Array, tau: jax.Array, lower: jax.Array | None
    ) -> eq.core.Draws:
        options: dict[str, Any] = {
            "draws": draws,
            "warmup": warmup,
            "censor": None if lower is None else (lower, None),
        }
        if dim is None:
            return eq.core.bayes_qr(key, X, y, tau, **options)
        return eq.core.bayes_envelope_qr(key, X, y, tau, dim=dim, **options)

    levels = jnp.asarray(data["levels"])
    found = jax.vmap(one)(jax.random.split(key, len(levels)), data["X"], data["y"], levels, data.get("lower"))
    return study.Estimate(found.coef.mean(axis=1), converged=found.converged)


def _gmm(_: jax.Array, data: dict[str, Any], dim: int) -> eq.core.EnvelopeFit:
    return jax.vmap(partial(eq.core.envelope_qr, dim=dim))(data["X"], data["y"], jnp.asarray(data["levels"]))


def _selected(key: jax.Array, data: dict[str, Any], draws: int, warmup: int, rule: str) -> study.Estimate:
    """Return the slopes under a rule, with the chosen dimension as one more term."""
    censor = (data["lower"][0], None) if "lower" in data else None
    options: dict[str, Any] = {
        "standardize": False,
        "censor": censor,
        "censoring": "tobit",
        "chains": 2,
        "draws": draws,
        "warmup": warmup,
        "seed": key,
    }
    fit = eq.bayes_envelope_qr(
        data["X"][0],
        data["y"][0],
        data["levels"],
        rule=rule,
        dims=[1, 2, 3, 4, data["X"].shape[2]],
        **options,
    )
    return study.Estimate(
        np.column_stack([fit.coef, fit.dim]),
        converged=fit.converged,
        truth=np.pad(data["truth"], ((0, 0), (0, 1))),
    )


def _compare(
    context: Context, estimators: dict[str, Any], settings: list[dict[str, Any]], replications: int
) -> pd.DataFrame:
    found = study.replicate(
        _generate, estimators, settings, replications=replications, folder=context.chunks, chunk=8
    )
    rows = []
    for values, part in found.groupby(list(settings[0]), sort=False):
        setting = dict(zip(settings[0], values, strict=True))
        levels: Any = setting.pop("levels")
        errors = {name: errors_of(part, name).reshape(replications, len(levels), -1) for name in estimators}
        p = errors["full"].shape[2]
        for k, tau in enumerate(levels):
            full = errors["full"][:, k]
            reduced = errors["envelope"][:, k, :p]
            row = setting | {
                "tau": tau,
                "replications": replications,
                "not_converged": wide(part, "envelope", "failed")[:, 0].mean(),
            }
            row |= compared("variance_ratio", full, reduced, variance)
            row |= compared("mse_ratio", full, reduced, mse)
            for name, values in errors.items():
                row |= measured(f"{name}_variance", variance, values[:, k, _SHOWN])
                row |= measured(f"{name}_squared_bias", lambda e: e.mean() ** 2, values[:, k, _SHOWN])
            if errors["envelope"].shape[2] > p:
                row |= dimension_shares(errors["envelope"][:, k, p], _TRUE_DIMS[str(setting["design"])])
            rows.append(row)
    return pd.DataFrame(rows)


def _products(table: pd.DataFrame, variants: list[dict[str, Any]]) -> Products:
    yield "table", table
    for number, variant in enumerate(variants, 1):
        rows = table[(table[list(variant)] == pd.Series(variant)).all(axis=1)]
        columns = [name for name in table if name.endswith(("_variance", "_squared_bias"))]
        yield f"figure_{number}", curves(rows, columns, "second slope")


def _settings(
    design: str, sizes: Sequence[int], levels: Sequence[float], variants: list[dict[str, Any]]
) -> list[dict[str, Any]]:
    function = _DESIGNS[choice(design, "design", list(_DESIGNS))]
    known = [name for name in inspect.signature(function).parameters if name not in ("key", "n", "tau")]
    for variant in variants:
        for name in variant:
            choice(name, "Each key of variants", known)
    return [
        {"design": design, "n": n, "levels": tuple(levels)} | variant for variant in variants for n in sizes
    ]


def selected_dimension(
    context: Context,
    design: str,
    variants: list[dict[str, Any]],
    sizes: Sequence[int],
    levels: Sequence[float],
    replications: int,
    draws: int,
    warmup: int,
    rule: str,
) -> Products:
    """Tables 1 and 2, Figure 1, and S7.3, S7.4 and S7.6. Dimensions 1 to 4 and p are tried."""
    estimators = {
        "full": partial(_posterior_mean, dim=None, draws=draws, warmup=warmup),
        "envelope": study.OnHost(partial(_selected, draws=draws, warmup=warmup, rule=rule)),
    }
    settings = _settings(design, sizes, levels, variants)
    yield from _products(_compare(context, estimators, settings, replications), variants)


def true_dimension(
    context: Context,
    design: str,
    variants: list[dict[str, Any]],
    sizes: Sequence[int],
    levels: Sequence[float],
    replications: int,
    draws: int,
    warmup: int,
    dim: int,
    with_gmm: bool = False,
) -> Products:
    """The supplement's S7.2, against the GMM envelope, and S7.5, on the share of censored rows."""
    estimators: dict[str, Any] = {
        name: partial(_posterior_mean, dim=d, draws=draws, warmup=warmup)
        for name, d in (("full", None), ("envelope", dim))
    }
    if with_gmm:
        estimators["gmm"] = partial(_gmm, dim=dim)
    settings = _settings(design, sizes, levels, variants)
    yield from _products(_compare(context, estimators, settings, replications), variants)


def _interval_ratios(full: Any, reduced: Any) -> pd.DataFrame:
    """Compare the lengths of 95% intervals. The Monte Carlo errors are from the spread between chains."""
    columns = {"tau": full.tau, "dim": reduced.dim, "largest_rhat": reduced.rhat.max(axis=1)}
    for kind in "posterior", "jackknife":
        limits = {"full": full.conf_int(kind=kind), "envelope": reduced.conf_int(kind=kind)}
        ratios = np.diff(limits["full"])[..., 0] / np.diff(limits["envelope"])[..., 0]
        columns |= {f"{kind}_{name}": summary(ratios, axis=1) for name, summary in _SUMMARIES.items()}
        columns |= {
            f"{kind}_{name}_significant": (v.prod(axis=2) > 0).sum(axis=1) for name, v in limits.items()
        }
    top, bottom = (
        np.ptp(np.quantile(f.draws["coef"], [0.025, 0.975], axis=2), axis=0) for f in (full, reduced)
    )
    for name, summary in _SUMMARIES.items():
        by_chain = summary(top / bottom, axis=2)
        columns[f"posterior_{name}_mcse"] = by_chain.std(axis=1, ddof=1) / np.sqrt(by_chain.shape[1])
    return pd.DataFrame(columns)


def _analysis(
    X: pd.DataFrame,
    y: pd.Series,
    levels: Sequence[float],
    dims: Any,
    paper_dims: Any,
    rule: str,
    kind: str,
    **options: Any,
) -> Products:
    full = eq.bayes_qr(X, y, levels, **options)
    chosen = eq.bayes_envelope_qr(X, y, levels, rule=rule, dims=dims, **options)
    fits = {"chosen": chosen, "paper": eq.bayes_envelope_qr(X, y, levels, dim=paper_dims, **options)}
    ratios = [_interval_ratios(full, fit).assign(dim_from=source) for source, fit in fits.items()]
    yield "interval_ratios", pd.concat(ratios)
    yield "estimates", chosen.summary(kind=kind)
    yield "coefficients", chosen.plot(kind=kind)
    yield "selection", chosen.plot_selection()


def lpga(
    context: Context,
    levels: Sequence[float],
    dims: Sequence[int],
    paper_dims: Sequence[int],
    rule: str,
    kind: str,
) -> Products:
    """Section 5.2.1, and Tables 14 and 15 of the supplement."""
    yield from _analysis(*context.standardised("lpga2009"), levels, dims, paper_dims, rule, kind)


def _overlay(fits: dict[str, Any], terms: Sequence[str], kind: str) -> Any:
    """Plot the fits' slopes against the level, with their 95% intervals, in a panel for each term."""
    figure, axes = panels(len(terms))
    for (label, fit), colour in zip(fits.items(), (BLUE, ORANGE), strict=True):
        limits = fit.conf_int(kind=kind)
        for panel, j in zip(axes, map(fit.names.index, terms), strict=True):
            panel.plot(fit.tau, fit.coef[:, j], marker="o", markersize=3, color=colour, label=label)
            panel.fill_between(fit.tau, *limits[:, j].T, color=colour, alpha=0.2, linewidth=0)
            panel.set(title=fit.names[j], xlabel="τ")
    add_legend(figure, axes[0])
    return figure


def lpga_curves(
    context: Context, levels: Sequence[float], dims: Sequence[int], rule: str, kind: str
) -> Products:
    """Figure 2, of the average drive, and Figure 5 of the supplement, of every predictor."""
    X, y = context.standardised("lpga2009")
    envelope = eq.bayes_envelope_qr(X, y, levels, rule=rule, dims=dims)
    fits = {"Envelope": envelope, "Full model": eq.bayes_qr(X, y, levels)}
    yield "dimensions", pd.DataFrame({"tau": levels, "dim": envelope.dim, "converged": envelope.converged})
    yield "figure_2", _overlay(fits, ["drive"], kind)
    yield "supplement_figure_5", _overlay(fits, envelope.names, kind)


def mroz(
    context: Context,
    levels: Sequence[float],
    dims: Sequence[int],
    paper_dims: Sequence[int],
    rule: str,
    kind: str,
) -> Products:
    """Section 5.2.2, with hours in hundreds and censored at zero."""
    X, y = real_data.load("mroz", context.data)
    yield from _analysis(
        X[["age", "education", "experience", "nwincome"]],
        y / 100,
        levels,
        dims,
        paper_dims,
        rule,
        kind,
        censor=(0, None),
        censoring="tobit",
    )
