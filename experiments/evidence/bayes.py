"""Coverage and the choice of dimension for the Bayesian models, on Lee's design (5.1) and on real data."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import eqrjax as eq
from eqrjax._models.bayes_envelope import leave_one_out
from eqrjax._selection.evidence import Evidence
from experiments.designs import draw, lee
from experiments.evidence.common import LEVELS, by_level, covered, estimates_of, held_out_ratios

_ROWS = 200
_RULES = [name for name, rule in leave_one_out.RULES.items() if rule.reads == "loo"]
# Half the default length, which leaves the Monte Carlo error of a standard error near 2%.
_SHORT: dict[str, Any] = {"draws": 750, "warmup": 300}


def _truth(parameters: int = 0) -> np.ndarray:
    return np.array([draw(lee, 0, n=1, tau=tau, parameters=parameters)["truth"] for tau in LEVELS])


def coverage(replications: int, _: Path | None) -> pd.DataFrame:
    truth = _truth()
    rows = []
    for index in range(replications):
        for share, levels, true in (0.0, LEVELS, truth), (0.3, LEVELS[1:2], truth[1:2]):
            data = draw(lee, index, n=_ROWS, tau=0.5, censored=share)
            options: dict[str, Any] = {"censor": (data["lower"], None) if share else None, "seed": index}
            full = eq.bayes_qr(data["X"], data["y"], levels, **options)
            reduced = eq.bayes_envelope_qr(
                data["X"], data["y"], levels, dim=2, standardize=False, **options, **_SHORT
            )
            for model, fit in ("full", full), ("dim 2", reduced):
                columns = {
                    "jackknife": covered(fit, true, "jackknife"),
                    "credible": covered(fit, true, "posterior"),
                    "converged": fit.converged,
                }
                rows.append(by_level(levels, model=model, censored=share, **columns))
    return pd.concat(rows).groupby(["model", "censored", "tau"]).mean()


def _by_every_rule(X: Any, y: Any, **options: Any) -> tuple[eq.BayesEnvelopeResult, dict[str, np.ndarray]]:
    """Fit with the guarded rule, and also apply the other rules that choose or stack to its short runs."""
    seen: dict[float, dict[int, leave_one_out.Scored]] = {tau: {} for tau in LEVELS}
    original = leave_one_out.score_candidates

    def recording(
        sampling: Any, levels: np.ndarray, candidates: Any, *rest: Any
    ) -> list[leave_one_out.Scored]:
        found = original(sampling, levels, candidates, *rest)
        for tau, dim, scored in zip(levels, candidates.dims, found, strict=True):
            seen[tau][dim] = scored
        return found

    leave_one_out.score_candidates = recording  # type: ignore[assignment]
    try:
        fit = eq.bayes_envelope_qr(X, y, LEVELS, rule="guarded", **options, **_SHORT)
    finally:
        leave_one_out.score_candidates = original
    weights = 1.0 * options.get("weights", np.ones(len(y)))
    runs = [[by_dim[dim] for dim in sorted(by_dim)] for by_dim in seen.values()]

    def averaged(rule: str, run: list[leave_one_out.Scored]) -> np.ndarray:
        elpd = np.array([scored.loo.elpd for scored in run])
        evidence = Evidence(np.arange(len(run)), {}, -elpd, weights)
        return leave_one_out.RULES[rule].decide(evidence)["weight"] @ [scored.mean for scored in run]

    estimates = {rule: np.array([averaged(rule, run) for run in runs]) for rule in _RULES}
    return fit, estimates | {"guarded": estimates_of(fit)}


def automatic_dimension(replications: int, _: Path | None, redrawn: bool = False) -> pd.DataFrame:
    """With ``redrawn``, each data set has its own draw of the design's parameters."""
    errors: dict[str, list] = {}
    rows = []
    for index in range(replications):
        parameters = index if redrawn else 0
        data = draw(lee, index, n=_ROWS, tau=0.5, parameters=parameters)
        truth = _truth(parameters)
        fit, estimates = _by_every_rule(data["X"], data["y"], standardize=False, seed=index)
        estimates["full"] = estimates_of(eq.bayes_qr(data["X"], data["y"], LEVELS, seed=index))
        for rule, values in estimates.items():
            errors.setdefault(rule, []).append(values[:, 1:] - truth)
        rows.append(
            by_level(
                LEVELS,
                coverage=covered(fit, truth, "jackknife"),
                dim_1=fit.dim == 1,
                dim_2=fit.dim == 2,
                converged=fit.converged,
            )
        )
    squared = {rule: np.square(values).mean(axis=0) for rule, values in errors.items()}
    ratios = {f"mse_ratio_{rule}": np.median(squared["full"] / squared[rule], axis=1) for rule in _RULES}
    return pd.concat(rows).groupby("tau").mean().assign(**ratios)


def prediction(_: int, folder: Path | None) -> pd.DataFrame:
    def estimators(_: str, X: Any, y: Any, weights: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        _fit, estimates = _by_every_rule(X, y, weights=weights)
        yield from estimates.items()

    return held_out_ratios(folder, estimators)
