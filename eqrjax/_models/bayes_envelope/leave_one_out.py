"""The evidence on each dimension of a Bayesian envelope: how well it predicts each row left out."""

from functools import partial
from typing import NamedTuple

import numpy as np

from eqrjax._errors import listed, warn
from eqrjax._inference.baseline import Baseline
from eqrjax._models.bayes.chains import Schedule
from eqrjax._models.bayes.loo import HIGH_PARETO_K, Loo
from eqrjax._models.bayes.sampling import Drawn, Sampling
from eqrjax._models.bayes_envelope.mixtures import TRIAL, Trials, run_candidates
from eqrjax._models.bayes_envelope.predictors import EnvelopePosterior, Predictors
from eqrjax._models.envelope import dimensions
from eqrjax._models.envelope.dimension_tests import approximations_up_to
from eqrjax._selection import consistent
from eqrjax._selection.distance import yardstick_of
from eqrjax._selection.evidence import Evidence, Table, differences
from eqrjax._selection.rules import Rule, rules_for
from eqrjax.core._gmm import envelope_average
from eqrjax.core._gmm.envelope_average import Candidates
from eqrjax.core._selection import averaging
from eqrjax.core._selection.distance import Yardstick

RULES = rules_for("distance", "tests", "loo")
# With more than this share of rows above the Pareto limit, a level's comparison is not to be trusted.
_MOST_UNRELIABLE = 0.1
# A candidate is not sampled if its normal approximation earns less weight than this, which is a tenth of the
# least weight that an average keeps.
_HOPELESS = 0.003


class Scored(NamedTuple):
    mean: np.ndarray
    loo: Loo
    tau: float
    scale: float  # the posterior mean of σ
    drawn: Drawn


def score_candidates(
    sampling: Sampling, levels: np.ndarray, candidates: Candidates, score: str, schedule: Schedule
) -> list[Scored]:
    """Sample each pair of a level and a candidate briefly, and leave out each row."""
    data, units = sampling.data, sampling.units
    predictors = {
        scaling: Predictors(data, units.scaled(scaling), sampling.keep, sampling.prior)
        for scaling in set(candidates.standardized)
    }
    runs = run_candidates(sampling, levels, candidates, schedule, "comparing dimensions")
    scored = []
    for tau, scaling, drawn in zip(levels, candidates.standardized, runs, strict=True):
        bases = np.broadcast_to(drawn.bases, drawn.scales.shape + drawn.bases.shape[2:])
        posterior = EnvelopePosterior(data, tau, drawn.estimates, drawn.scales, bases, predictors[scaling])
        scored.append(
            Scored(drawn.estimates.mean(axis=(0, 1)), posterior.loo(score), tau, drawn.scales.mean(), drawn)
        )
    return scored


def _worth_sampling(
    baseline: Baseline, yardstick: Yardstick, sampling: Sampling, tau: float, candidates: Candidates
) -> np.ndarray:
    """Say which candidates of an average could earn any weight, as their normal approximations tell.

    That also settles each dimension's units.
    """
    k, dims = int(np.argmax(baseline.levels == tau)), candidates.dims
    full, covariance = baseline.independent
    if len(dims) == 1 or not consistent.has_covariance(covariance.factor[k, yardstick.terms]):
        return np.ones(len(dims), bool)
    moves = np.zeros((len(dims), full.shape[1]))
    for scaling in set(candidates.standardized):
        each = approximations_up_to(dims[-2], baseline, k, sampling.units.scaled(scaling), sampling.keep)
        slopes = np.array([found.slopes for found in each])
        own = np.flatnonzero(candidates.standardized[:-1] == scaling)
        moves[np.ix_(own, yardstick.terms)] = slopes[dims[own]] - full[k, yardstick.terms]
    distance = envelope_average.distance(dims, yardstick, moves, k)
    excess = envelope_average.excess_of(distance, distance.excess, candidates.caution)
    return (
        averaging.weights(
            excess, dims, yardstick.in_slopes(moves, k), caution=candidates.caution, least=_HOPELESS
        )
        > 0
    )


def _evidence(
    weights: np.ndarray,
    offered: Candidates,
    yardstick: Yardstick | None,
    dims: np.ndarray,
    scored: list[Scored],
) -> Evidence:
    elpd = np.array([candidate.loo.elpd for candidate in scored])
    pareto_k = np.array([candidate.loo.pareto_k for candidate in scored])
    difference, error = differences(elpd, weights)
    table = {
        "elpd": elpd @ weights,
        "elpd_diff": difference,
        "se_diff": error,
        "pareto_k": np.fmax.reduce(pareto_k, axis=1),
        "high_k": (pareto_k > HIGH_PARETO_K).sum(axis=1),
    }
    found = Evidence(dims, table, -elpd, weights)
    if yardstick is None:
        return found
    full = scored[-1]
    # Up to a constant, a row's log density is minus its check loss over σ.
    held_out = -table["elpd"] * full.scale
    means = np.array([candidate.mean for candidate in scored])
    return dimensions.with_distances(found, offered, yardstick, full.tau, means, held_out)


def choose_dimensions(
    sampling: Sampling,
    levels: np.ndarray,
    candidates: Candidates,
    rule: Rule,
    score: str,
    may_stop: bool,
    schedule: Schedule,
    baseline: Baseline,
) -> tuple[Table, Trials]:
    """Return the selection table, whose ``weight`` holds each level's mixture, and the trials' draws."""
    yardstick = screen = None
    if rule.reads == "distance":
        yardstick = yardstick_of(sampling.data, levels, baseline.independent, sampling.keep)
        # The approximations know nothing of a prior.
        if may_stop and all(value is None for value in sampling.prior):
            screen = partial(_worth_sampling, baseline, yardstick, sampling)
    weights = sampling.data.row_weights
    trial = TRIAL if sampling.sampler.allows_short_trials else schedule
    trials: Trials = {}

    def evaluate(taus: np.ndarray, tried: Candidates) -> list[Scored]:
        scored = score_candidates(sampling, taus, tried, score, trial)
        trials.update(zip(zip(taus, *tried, strict=True), (each.drawn for each in scored), strict=True))
        return scored

    gather = partial(_evidence, weights, candidates, yardstick)
    table = dimensions.by_fitting(rule, levels, candidates, may_stop, evaluate, gather, screen)
    unreliable = table["tau"][table["chosen"] & (table["high_k"] > _MOST_UNRELIABLE * len(weights))]
    if len(unreliable) and yardstick is None:
        warn(
            f"At tau = {listed(unreliable)}, "
            f"over {_MOST_UNRELIABLE:.0%} of the rows have a Pareto k above {HIGH_PARETO_K}, "
            "so the choice of dim is rough. Look at .selection, and compare the fits at a few fixed dims."
        )
    return table, trials
