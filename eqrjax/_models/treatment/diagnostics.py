"""Whether the two groups overlap, and whether weighting makes them alike."""

from typing import Any

import numpy as np

from eqrjax._errors import listed, warn
from eqrjax._inference.diagnostics import heaps, warn_if_extreme
from eqrjax._input.dataset import Dataset
from eqrjax.core._effects.treatment import Groups
from eqrjax.core._inference.kernels import NARROW, sample_quantiles, window

GROUPS = "untreated", "treated"
# Overlap is poor if, for more than the first share of the target, the chance of being in a group that must
# stand for it is under the second share of the average chance. Such a row in that group counts for 25 others.
_MOST_UNMATCHED = 0.01
_LEAST_CHANCE = 0.04
# A covariate is unbalanced if its weighted means differ by this many of its sds, as is usual (Austin, 2009),
# and also by this many of the standard errors that they would have in an experiment.
_UNBALANCED = 0.1
_BEYOND_CHANCE = 3


def overlap(groups: Groups) -> dict[str, Any]:
    sample, propensity = groups.sample, groups.weighting.propensity
    members = (groups.weighting.groups > 0) & (sample.weights > 0)
    return {
        "group": GROUPS,
        "rows": members.sum(axis=1),
        "trimmed": (members & (groups.weighting.factors == 0)).sum(axis=1),
        "effective_rows": groups.sizes,
        "least_propensity": [propensity[each].min() for each in members],
        "median_propensity": [np.median(propensity[each]) for each in members],
        "greatest_propensity": [propensity[each].max() for each in members],
        "largest_share": (groups.factors * sample.own_weights).max(axis=1) / groups.weights.sum(axis=1),
    }


def balance(groups: Groups) -> dict[str, np.ndarray]:
    X = groups.sample.X

    def moments(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = np.stack([np.average(X, axis=0, weights=own) for own in weights])
        return means, np.stack(
            [np.average((X - m) ** 2, 0, own) for m, own in zip(means, weights, strict=True)]
        )

    raw, raw_variances = moments(groups.weighting.groups * groups.sample.weights)
    means, variances = moments(groups.weights)
    sd = np.sqrt(raw_variances.mean(axis=0))
    with np.errstate(all="ignore"):
        return {
            "untreated": means[0],
            "treated": means[1],
            "raw_difference": (raw[1] - raw[0]) / sd,
            "difference": (means[1] - means[0]) / sd,
            "variance_ratio": variances[1] / variances[0],
        }


def _differ_in_spread(groups: Groups) -> np.ndarray:
    """Return which covariates have a different spread in the two weighted groups.

    A logit that lacks a square still nearly balances the means. So the groups' mean squared deviations are
    compared too. Their standard errors use each row's weight, since large weights fall on large squares.
    """
    sample = groups.sample
    squares = (sample.X - np.average(sample.X, 0, groups.weights.sum(axis=0))) ** 2
    shares = groups.factors / groups.weights.sum(axis=1, keepdims=True)
    means = shares * sample.weights @ squares
    noise = sum(
        own**2 * sample.variance_weights @ (squares - mean) ** 2
        for own, mean in zip(shares, means, strict=True)
    )
    sd = np.sqrt(np.average((squares - means.mean(axis=0)) ** 2, 0, sample.weights))
    limit = np.maximum(_UNBALANCED * sd, _BEYOND_CHANCE * np.sqrt(noise))
    # The square of a dummy says nothing more than its mean.
    is_dummy = ((sample.X.min(axis=0) == sample.X) | (sample.X.max(axis=0) == sample.X)).all(axis=0)
    return (np.abs(means[1] - means[0]) > limit) & ~is_dummy


def warn_of_weak_points(groups: Groups, data: Dataset, levels: np.ndarray, target: str) -> None:
    assert data.first_stage is not None
    sample, weighting, names = groups.sample, groups.weighting, data.first_stage.names
    treated = np.average(weighting.treatment, weights=sample.weights)
    chance = (1 - weighting.propensity) / (1 - treated)
    in_target = sample.weights * (weighting.factors > 0)
    if target == "all":
        chance = np.minimum(chance, weighting.propensity / treated)
    else:
        in_target = in_target * weighting.treatment
    if (share := np.average(chance < _LEAST_CHANCE, weights=in_target)) > _MOST_UNMATCHED:
        warn(
            f"The groups overlap poorly: {share:.0%} of the target have almost no chance of being in one of "
            "them, so a few rows stand for many, or none does. The effects and their errors may be far off. "
            "See overlap(). Trimming, such as trim=0.05, leaves such rows out of the target."
        )
    limit = max(_UNBALANCED, _BEYOND_CHANCE * np.sqrt((1 / groups.sizes).sum()))
    if (is_unbalanced := (np.abs(balance(groups)["difference"]) > limit) | _differ_in_spread(groups)).any():
        warn(
            f"Even after weighting, the groups differ in {listed(np.array(names, object)[is_unbalanced])}. "
            "See balance(), with its variance ratios. The logit may need squares or interactions."
        )
    warn_if_extreme(levels, groups.sizes.min())
    for name, own, size in zip(GROUPS, groups.weights, groups.sizes, strict=True):
        residuals = data.y - sample_quantiles(data.y, own, levels)[:, None]
        widths = NARROW * np.array(
            [window(r, own, tau, size) for r, tau in zip(residuals, levels, strict=True)]
        )
        if where := heaps(data, own, levels, residuals, widths):
            warn(f"{where} That is among the {name}. The effects stand, but their errors there do not hold.")
