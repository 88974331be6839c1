"""The default reduced-rank fit: an average over ranks."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from eqrjax.core._censored.rows import CensoredFit
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.levels import score_correlation
from eqrjax.core._numerics.subspace import in_use
from eqrjax.core._selection import averaging
from eqrjax.core._selection.averaging import AveragedFit
from eqrjax.core._selection.distance import Distance, Yardstick
from eqrjax.core._selection.unrestricted import unrestricted_fit, yardstick_of

# By default every rank up to this is tried, and the full one. A location–scale model has rank 2.
LARGEST_DEFAULT_RANK = 4


def distance(ranks: np.ndarray, yardstick: Yardstick, moves: AnyArray) -> Distance:
    """Measure each rank's (K, 1 + p) move from the full fit.

    The noise that a rank removes lies along the later eigenvectors of the levels' correlation.
    """
    xp = namespace(moves)
    values = arrays.eigh(score_correlation(yardstick.levels))[0][::-1]
    later = xp.where(np.arange(len(values)) >= ranks[:, None], values, 0)
    removed = later.sum(axis=1)
    scale = xp.where(removed == 0, 1, xp.square(later).sum(axis=1) / xp.maximum(removed, values[-1]))
    directions = (len(yardstick.terms) - ranks).astype(np.int32)
    return Distance(yardstick.squares(moves).sum(axis=-1) / scale, directions * removed / scale)


def average_ranks(
    fit_at: Callable[[Array | None], Any], sample: Sample, levels: Array, censor: CensoredFit | None
) -> AveragedFit:
    """Average the fits whose rank is the number of ones that ``fit_at`` is given, or for None is full."""
    full = min(sample.X.shape[1], len(levels))
    ranks = np.append(np.arange(1, min(full, LARGEST_DEFAULT_RANK + 1)), full)

    def fit(used: Array | None) -> tuple[Array, Array]:
        found = fit_at(used)
        return jnp.column_stack([found.intercept, found.coef]), found.converged

    parts = [[values[None] for values in fit(None)]]
    if full > 1:
        parts.insert(0, lax.map(fit, in_use(ranks[:-1, None], ranks[-2]).astype(levels.dtype)))
    estimates, converged = map(jnp.concatenate, zip(*parts, strict=True))
    unrestricted = unrestricted_fit(sample, levels, None, censor)
    found = distance(ranks, yardstick_of(unrestricted, sample, levels), estimates - estimates[-1])
    shares = averaging.weights(jnp.where(converged, found.excess, jnp.nan), ranks)
    return averaging.averaged(estimates, shares, ranks, ranks < 0, converged[-1] & unrestricted.converged)
