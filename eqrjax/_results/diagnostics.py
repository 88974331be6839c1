"""Rank-normalised R-hat and effective sample size (Vehtari, Gelman, Simpson, Carpenter and Bürkner, 2021)."""

import numpy as np


def _normal_scores(values: np.ndarray) -> np.ndarray:
    """Replace each set of (chains, draws) values by the normal quantiles of their ranks, averaged over ties.

    ArviZ does the same one parameter at a time, which takes longer than HMC takes to make the draws.
    """
    from scipy.special import ndtri

    flat = values.reshape(len(values), -1)
    count, order = flat.shape[1], np.argsort(flat, axis=1)
    ordered = np.take_along_axis(flat, order, axis=1)
    starts = np.flatnonzero(np.diff(ordered, axis=1, prepend=np.nan))
    lengths = np.diff(starts, append=flat.size)
    table = ndtri((np.arange(2 * count) / 2 + 1 - 3 / 8) / (count + 1 / 4))
    np.put_along_axis(
        ordered,
        order,
        np.repeat(table[2 * (starts % count) + lengths - 1], lengths).reshape(flat.shape),
        axis=1,
    )
    return ordered.reshape(values.shape)


def diagnose(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return split R-hat and bulk ESS of (K, chains, draws, terms) values, as (K, terms)."""
    from arviz_stats.base import array_stats

    half = draws.shape[2] // 2
    rhat, ess = (
        np.ones((len(draws), draws.shape[3])),
        np.full((len(draws), draws.shape[3]), float(draws[0, ..., 0].size)),
    )
    for k, level in enumerate(draws):
        halves = np.moveaxis(np.concatenate([level[:, :half], level[:, -half:]]), -1, 0)
        # A slope outside an envelope of dimension 0 is zero by definition, and needs no mixing.
        varies, usable = halves.any(axis=(1, 2)), np.isfinite(halves).all() and np.ptp(halves[0]) > 0
        if not usable:
            rhat[k], ess[k] = np.inf, 0
            continue
        values = halves[varies]
        bulk, folded = (
            _normal_scores(values),
            _normal_scores(np.abs(values - np.median(values, axis=(1, 2), keepdims=True))),
        )
        with np.errstate(all="ignore"):
            rhat[k, varies] = np.maximum(
                *(array_stats.rhat(scores, method="identity") for scores in (bulk, folded))
            )
            ess[k, varies] = array_stats.ess(bulk, method="identity")
    return np.nan_to_num(rhat, nan=np.inf, posinf=np.inf), np.nan_to_num(ess)
