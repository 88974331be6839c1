"""Choosing the dimension of a Bayesian envelope, level by level, by leave-one-out prediction."""

from functools import partial
from typing import NamedTuple

import numpy as np

from eqrjax._errors import listed, warn
from eqrjax._fit import selection
from eqrjax._fit.sampling import Diagnosed, Drawn, Sampling
from eqrjax._inference.loo import HIGH_PARETO_K, Loo
from eqrjax._inference.posterior import Posterior
from eqrjax._inference.predictors import Predictors
from eqrjax._run.chains import Schedule

_STANDARD_ERRORS = {"guarded": 2, "2se": 2, "1se": 1, "best": 0}
RULES = (*_STANDARD_ERRORS, "stack")
# With skewed responses, two standard errors can hide a real loss. The guarded rule gives up at most this
# much elpd to the full model for each row, which is about that share of the check loss, and this much in all.
_ALLOWANCE_A_ROW = 0.05
_ALLOWANCE = 10.0
# Candidates get short runs. Their Monte Carlo error is well below the sampling error of an elpd difference.
_TRIAL = Schedule(chains=2, draws=350, warmup=250)
# With more than this share of rows above the Pareto limit, a level's comparison is not to be trusted.
_MOST_UNRELIABLE = 0.1


class Scored(NamedTuple):
    mean: np.ndarray
    loo: Loo


class Mixture(NamedTuple):
    """The dimensions whose draws make up one level's, and the share of each."""

    dims: np.ndarray
    shares: np.ndarray

    @property
    def heaviest(self) -> int:
        return self.dims[self.shares.argmax()]


def score_candidates(
    sampling: Sampling, levels: np.ndarray, dims: np.ndarray, score: str, schedule: Schedule
) -> list[Scored]:
    """Sample each pair of a level and a dimension briefly, and leave out each row."""
    predictors = Predictors(sampling.data, sampling.units, sampling.keep, sampling.prior)
    scored = []
    for tau, drawn in zip(levels, sampling.run(levels, dims, schedule, "comparing dimensions"), strict=True):
        bases = np.broadcast_to(drawn.bases, drawn.scales.shape + drawn.bases.shape[2:])
        posterior = Posterior(sampling.data, tau, drawn.estimates, drawn.scales, bases, predictors)
        scored.append(Scored(drawn.estimates.mean(axis=(0, 1)), posterior.loo(score)))
    return scored


def shares_by_rule(rule: str, elpd: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return the weight that a rule gives each candidate, from their (candidates, rows) elpd."""
    if rule == "stack":
        return selection.stacking_weights(elpd, weights)
    allowance = min(_ALLOWANCE_A_ROW * weights.sum(), _ALLOWANCE) if rule == "guarded" else np.inf
    return np.eye(len(elpd))[selection.smallest_within(elpd, weights, _STANDARD_ERRORS[rule], allowance)]


def _columns(rule: str, weights: np.ndarray, dims: np.ndarray, scored: list[Scored]) -> dict[str, np.ndarray]:
    """Return one level's part of the selection table."""
    elpd = np.array([candidate.loo.elpd for candidate in scored])
    pareto_k = np.array([candidate.loo.pareto_k for candidate in scored])
    shares = shares_by_rule(rule, elpd, weights)
    difference, error = selection.differences(elpd, weights)
    return {
        "elpd": elpd @ weights,
        "elpd_diff": difference,
        "se_diff": error,
        "pareto_k": pareto_k.max(axis=1),
        "high_k": (pareto_k > HIGH_PARETO_K).sum(axis=1),
        "weight": shares,
        "chosen": dims == dims[shares.argmax()],
    }


def choose_dimensions(
    sampling: Sampling,
    levels: np.ndarray,
    candidates: np.ndarray,
    rule: str,
    score: str,
    may_stop: bool,
    schedule: Schedule,
) -> dict[str, np.ndarray]:
    """Return the selection table. Its ``weight`` column holds each level's mixture of dimensions."""
    weights = sampling.data.row_weights
    trial = _TRIAL if sampling.sampler.allows_short_trials else schedule
    table = selection.compare_dimensions(
        levels,
        candidates,
        may_stop and rule == "guarded",
        lambda taus, dims: score_candidates(sampling, taus, dims, score, trial),
        partial(_columns, rule, weights),
    )
    unreliable = table["tau"][table["chosen"] & (table["high_k"] > _MOST_UNRELIABLE * len(weights))]
    if len(unreliable):
        warn(
            f"At tau = {listed(unreliable)}, "
            f"over {_MOST_UNRELIABLE:.0%} of the rows have a Pareto k above {HIGH_PARETO_K}, "
            "so the choice of dim is rough. Look at .selection, and compare the fits at a few fixed dims."
        )
    return table


def mixtures_in(table: dict[str, np.ndarray], levels: np.ndarray) -> list[Mixture]:
    """Read each level's mixture from the selection table."""
    weighted = (table["tau"] == levels[:, None]) & (table["weight"] > 0)
    return [Mixture(table["dim"][rows], table["weight"][rows]) for rows in weighted]


def _interleaved(parts: list[Drawn], shares: np.ndarray, generator: np.random.Generator) -> Drawn:
    """Interleave the draws of several dimensions in these proportions."""
    if len(parts) == 1:
        return parts[0]
    shape = parts[0].scales.shape
    _, draws = shape
    enveloped = parts[0].bases.shape[2]
    width = max(part.bases.shape[3] for part in parts)
    source = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(draws) + 0.5) / draws)
    source = generator.permuted(np.broadcast_to(source, shape), axis=1)
    result = Drawn(np.empty_like(parts[0].estimates), np.empty(shape), np.zeros((*shape, enveloped, width)))
    for index, part in enumerate(parts):
        taken = source == index
        dim = part.bases.shape[3]
        result.estimates[taken] = part.estimates[taken]
        result.scales[taken] = part.scales[taken]
        result.bases[taken, :, :dim] = np.broadcast_to(part.bases, (*shape, enveloped, dim))[taken]
    return result


def sample_mixtures(
    sampling: Sampling, levels: np.ndarray, mixtures: list[Mixture], schedule: Schedule, may_lengthen: bool
) -> Diagnosed:
    """Sample every dimension of each level's mixture, and interleave their draws."""
    owner = np.repeat(np.arange(len(levels)), [len(mixture.dims) for mixture in mixtures])
    dims = np.concatenate([mixture.dims for mixture in mixtures])
    parts = sampling.converge(levels[owner], dims, schedule, may_lengthen)
    members = [np.flatnonzero(owner == k) for k in range(len(levels))]
    drawn = [
        _interleaved([parts.drawn[index] for index in own], mixture.shares, sampling.generator)
        for own, mixture in zip(members, mixtures, strict=True)
    ]
    # Interleaving hides slow mixing, so a stacked level is judged by its worst part.
    rhat = np.stack([parts.rhat[own].max(axis=0) for own in members])
    ess = np.stack([parts.ess[own].min(axis=0) for own in members])
    return Diagnosed(drawn, rhat, ess)
