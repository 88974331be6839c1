"""Sampling a Bayesian envelope whose draws come from several candidates."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from eqrjax._models.bayes.chains import Schedule
from eqrjax._models.bayes.diagnostics import diagnose
from eqrjax._models.bayes.sampling import RERUN_LABEL, Diagnosed, Drawn, Sampling, longer
from eqrjax._models.envelope.dimensions import Mixture, all_parts
from eqrjax.core._gmm.envelope_average import Candidates

# Candidates get short runs. Their Monte Carlo error is well below the sampling error of an elpd difference.
TRIAL = Schedule(chains=2, draws=350, warmup=250)
# A part's chains are at least this long, if the fit's are, so that they can be diagnosed.
_FEWEST_DRAWS = 100

# The draws of short runs, by level, dimension and whether the predictors were standardised.
Trials = dict[tuple[float, int, bool], Drawn]


class Mixed(NamedTuple):
    found: Diagnosed
    candidates: Candidates  # (K, chains, draws): the one that each draw comes from


def run_candidates(
    sampling: Sampling, levels: np.ndarray, candidates: Candidates, schedule: Schedule, label: str
) -> list[Drawn]:
    """Sample each pair of a level and a candidate, in its own units."""
    found: dict[int, Drawn] = {}
    for scaling in np.unique(candidates.standardized):
        own = np.flatnonzero(candidates.standardized == scaling)
        in_units = replace(sampling, units=sampling.units.scaled(scaling))
        found.update(zip(own, in_units.run(levels[own], candidates.dims[own], schedule, label), strict=True))
    return [found[index] for index in range(len(levels))]


def _sources(shares: np.ndarray, schedule: Schedule, generator: np.random.Generator) -> np.ndarray:
    """Return the part that gives each of the (chains, draws) draws, in these proportions."""
    source = np.searchsorted(np.cumsum(shares)[:-1], (np.arange(schedule.draws) + 0.5) / schedule.draws)
    source = np.broadcast_to(source, (schedule.chains, schedule.draws))
    return source if len(shares) == 1 else generator.permuted(source, axis=1)


def _interleaved(parts: list[Drawn], source: np.ndarray) -> Drawn:
    """Take each part's draws in their order, spread evenly over its run."""
    if len(parts) == 1 and parts[0].scales.shape == source.shape:
        return parts[0]
    shape = source.shape
    terms, enveloped = parts[0].estimates.shape[2], parts[0].bases.shape[2]
    width = max(part.bases.shape[3] for part in parts)
    result = Drawn(np.empty((*shape, terms)), np.empty(shape), np.zeros((*shape, enveloped, width)))
    for index, (estimates, scales, bases) in enumerate(parts):
        taken = source == index
        count = taken[0].sum()
        used = np.nonzero(taken)[0], np.tile(np.arange(count) * scales.shape[1] // max(count, 1), len(scales))
        result.estimates[taken], result.scales[taken] = estimates[used], scales[used]
        result.bases[taken, :, : bases.shape[3]] = np.broadcast_to(bases, scales.shape + bases.shape[2:])[
            used
        ]
    return result


def _cut_into(chains: int, runs: list[Drawn]) -> Drawn:
    """Lay the chains of these runs end to end, and cut them into this many."""
    length = sum(run.scales.size for run in runs) // chains

    def cut(*fields: np.ndarray) -> np.ndarray:
        flat = np.concatenate([chain for values in fields for chain in values])
        return flat[: chains * length].reshape(chains, length, *flat.shape[1:])

    return Drawn(*map(cut, *runs))


def _mixing_of_average(parts: list[Drawn], shares: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
    """Return the R-hat and ESS of an average of ``count`` draws, and each part's contribution to R-hat² − 1.

    Interleaving hides slow mixing, so the parts are judged apart. The error of a part's mean enters the
    average's by its share, and so its variance by the share squared.
    """
    rhat, ess = map(np.concatenate, zip(*(diagnose(part.estimates[None]) for part in parts), strict=True))
    variances = shares[:, None] * [part.estimates.var(axis=(0, 1)) for part in parts]
    with np.errstate(all="ignore"):
        influence = shares[:, None] * variances / variances.sum(axis=0)
        excess = np.nan_to_num(influence * (rhat**2 - 1), nan=np.inf)
        error = (influence / np.minimum(ess, shares[:, None] * count)).sum(axis=0)
        return np.sqrt(1 + excess.sum(axis=0)), np.nan_to_num(1 / error), excess


def _without_bases(full: Drawn) -> Drawn:
    """The predictors' model is the same with no envelope as with the full one, and takes no room to store."""
    return full._replace(bases=np.zeros((*full.scales.shape, full.bases.shape[2], 0)))


def _in_proportion(
    sampling: Sampling, levels: np.ndarray, parts: Mixture, schedule: Schedule, trials: Trials, label: str
) -> list[Drawn]:
    """Give each part its share of the draws. An envelope's come from its trial, and then a second one."""
    candidates, shares = parts
    needed = schedule.chains * np.ceil(shares * schedule.draws).clip(min(_FEWEST_DRAWS, schedule.draws))
    is_full = candidates.dims == sampling.enveloped
    keys = zip(levels, *candidates, strict=True)
    runs = [
        [trials[key]] if key in trials and not full else [] for key, full in zip(keys, is_full, strict=True)
    ]
    drawn = np.array([sum(run.scales.size for run in own) for own in runs])
    for group, like in (drawn == 0, schedule), (drawn > 0, TRIAL):
        for route in is_full, ~is_full:
            own = np.flatnonzero(group & route & (needed > drawn))
            lengths = like._replace(draws=math.ceil((needed - drawn)[own].max(initial=0) / like.chains))
            found = run_candidates(sampling, levels[own], candidates.at(own), lengths, label)
            for j, run in zip(own, found, strict=True):
                runs[j].append(_without_bases(run) if is_full[j] else run)
    return [_cut_into(schedule.chains, own) for own in runs]


def _parts_of_averages(
    sampling: Sampling,
    levels: np.ndarray,
    mixtures: list[Mixture],
    schedule: Schedule,
    may_lengthen: bool,
    trials: Trials,
) -> Diagnosed:
    """Return every part's draws, and the R-hat and ESS of each level's average."""
    owner, whole = all_parts(mixtures)
    candidates, shares = whole
    parts = _in_proportion(sampling, levels[owner], whole, schedule, trials, "sampling")
    members = [np.flatnonzero(owner == k) for k in range(len(levels))]

    def mixing(own: np.ndarray) -> tuple[np.ndarray, ...]:
        return _mixing_of_average([parts[j] for j in own], shares[own], schedule.chains * schedule.draws)

    judged = list(map(mixing, members))
    # Where the average itself mixes slowly, the part that is most to blame runs again.
    slow = [k for k, (rhat, _, _) in enumerate(judged) if may_lengthen and sampling.is_worth_a_rerun(rhat)]
    blamed = np.array([members[k][judged[k][2].max(axis=1).argmax()] for k in slow], int)
    worst = Mixture(candidates.at(blamed), shares[blamed])
    again = _in_proportion(sampling, levels[slow], worst, longer(schedule), {}, RERUN_LABEL)
    for k, j, drawn in zip(slow, blamed, again, strict=True):
        parts[j] = drawn
        judged[k] = mixing(members[k])
    rhat, ess, _ = zip(*judged, strict=True)
    return Diagnosed(parts, np.array(rhat), np.array(ess))


def sample_mixtures(
    sampling: Sampling,
    levels: np.ndarray,
    mixtures: list[Mixture],
    schedule: Schedule,
    may_lengthen: bool,
    trials: Trials | None,
) -> Mixed:
    """Sample every candidate of each level's mixture, and interleave their draws.

    ``trials`` is None unless the mixtures are averages. Other mixtures are judged by their worst part.
    """
    owner, (candidates, shares) = all_parts(mixtures)
    members = [np.flatnonzero(owner == k) for k in range(len(levels))]
    if trials is None:
        parts, rhat, ess = sampling.converge(levels[owner], candidates.dims, schedule, may_lengthen)
        rhat = np.stack([rhat[own].max(axis=0) for own in members])
        ess = np.stack([ess[own].min(axis=0) for own in members])
    else:
        parts, rhat, ess = _parts_of_averages(sampling, levels, mixtures, schedule, may_lengthen, trials)
    sources = [_sources(shares[own], schedule, sampling.generator) for own in members]
    pairs = list(zip(members, sources, strict=True))
    drawn = [_interleaved([parts[j] for j in own], source) for own, source in pairs]
    return Mixed(Diagnosed(drawn, rhat, ess), candidates.at(np.stack([own[source] for own, source in pairs])))
