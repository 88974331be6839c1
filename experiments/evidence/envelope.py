"""Precision, coverage and the choice of dimension for the GMM envelope, on Ding's design and on real data."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments.designs import ding, draw
from experiments.evidence.common import LEVELS, by_level, covered, estimates_of, held_out_ratios

_LEVELS = np.array([0.5, 0.9])
RULES = ("guarded", "1se", "best")


def _truth() -> np.ndarray:
    designs = [draw(ding, 0, n=1, tau=tau) for tau in _LEVELS]
    return np.array([np.append(data["true_intercept"], data["truth"]) for data in designs])


def fixed_dimension(replications: int, _: Path | None) -> pd.DataFrame:
    truth = _truth()
    tables = {}
    for n in 50, 200, 1000:
        own = []
        plain = []
        rows = []
        for index in range(replications):
            data = draw(ding, index, n=n, tau=0.5)
            fit = eq.envelope_qr(data["X"], data["y"], _LEVELS, dim=2, standardize=False)
            own.append(estimates_of(fit) - truth)
            plain.append(eq.qr(data["X"], data["y"], _LEVELS).coef)
            rejects = fit.overidentification_test()["p_value"].to_numpy() < 0.05
            coverage = {kind: covered(fit, truth[:, 1:], kind) for kind in fit.kinds}
            rows.append(by_level(_LEVELS, **coverage, j_rejects=rejects, converged=fit.converged))
        sd = np.std(own, axis=0)
        reduction = 1 - sd[:, 1:] / np.std(plain, axis=0)
        means = pd.concat(rows).groupby("tau").mean()
        tables[n] = means.assign(
            least_sd_reduction=reduction.min(axis=1),
            most_sd_reduction=reduction.max(axis=1),
            intercept_bias_in_sd=np.mean(own, axis=0)[:, 0] / sd[:, 0],
        )
    return pd.concat(tables, names=["n"])


def _chosen_dim(table: pd.DataFrame, rule: str) -> int:
    allowance = table["se"].iloc[table["loss"].argmin()] if rule == "1se" else 0
    return table["dim"][table["loss_diff"] <= allowance].min()


def _by_every_rule(X: Any, y: Any, levels: np.ndarray, **options: Any) -> dict[str, eq.EnvelopeResult]:
    """Fit with the guarded rule, and read the other rules' choices from its table."""
    fit = eq.envelope_qr(X, y, levels, rule="guarded", **options)
    assert fit.selection is not None
    fits = {"guarded": fit}
    tables = [rows for _, rows in fit.selection.groupby("tau", sort=False)]
    # An extra level at the widest dimension that was tried reuses the program that is already compiled.
    widest = max(table["dim"].iloc[-2] for table in tables)
    for rule in RULES:
        if rule not in fits:
            dims = [_chosen_dim(table, rule) for table in tables]
            fits[rule] = eq.envelope_qr(X, y, [*levels, 0.5], dim=[*dims, widest], **options)
    return fits


def automatic_dimension(replications: int, _: Path | None) -> pd.DataFrame:
    truth = _truth()[:, 1:]
    errors: dict[str, list] = {}
    rows = []
    for index in range(replications):
        data = draw(ding, index, n=50, tau=0.5)
        fits = _by_every_rule(data["X"], data["y"], _LEVELS, standardize=False, seed=index)
        for rule, fit in [*fits.items(), ("qr", eq.qr(data["X"], data["y"], _LEVELS))]:
            errors.setdefault(rule, []).append(fit.coef[: len(_LEVELS)] - truth)
        guarded = fits["guarded"]
        rows.append(
            by_level(
                _LEVELS,
                coverage=covered(guarded, truth, "sandwich"),
                dim_1=guarded.dim == 1,
                dim_2=guarded.dim == 2,
                converged=guarded.converged,
            )
        )
    squared = {rule: np.square(values).mean(axis=0) for rule, values in errors.items()}
    reductions = {
        f"mse_reduction_{rule}": np.median(1 - squared[rule] / squared["qr"], axis=1) for rule in RULES
    }
    return pd.concat(rows).groupby("tau").mean().assign(**reductions)


def prediction(_: int, folder: Path | None) -> pd.DataFrame:
    def estimators(name: str, X: Any, y: Any, weights: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        keep = ["chas"] if name == "boston" else []
        for rule, fit in _by_every_rule(X, y, LEVELS, weights=weights, keep=keep).items():
            yield rule, estimates_of(fit)[: len(LEVELS)]

    return held_out_ratios(folder, estimators)
