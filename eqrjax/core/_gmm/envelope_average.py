"""The default envelope: an average over dimensions, in the predictors' own units and in standard ones."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from eqrjax.core._censored.rows import CensoredFit, rows_of
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics.arrays import AnyArray
from eqrjax.core._numerics.folds import row_losses, scored_weights
from eqrjax.core._numerics.subspace import in_use
from eqrjax.core._selection import averaging
from eqrjax.core._selection.averaging import AveragedFit, Caution
from eqrjax.core._selection.distance import Distance, Yardstick
from eqrjax.core._selection.unrestricted import unrestricted_fit, yardstick_of

# By default an envelope is tried at every dimension up to this, and at the full one.
LARGEST_DEFAULT_DIM = 12
# Dimensions up to this share a narrow, fast program. The rest are tried only if no smaller one is heaviest.
NARROW = 4
# In both units, an envelope is credited with this much for each direction that it leaves out. Prediction
# understates what the slopes gain there. It was tuned with the constants of the weights.
_CREDIT = 0.5


class Candidates(NamedTuple):
    """Envelopes to try. Dimension 0 and the full one are the same in any units, so each appears once."""

    dims: np.ndarray
    standardized: np.ndarray

    @classmethod
    def of(cls, dims: np.ndarray, full: int, standardize: bool | str) -> "Candidates":
        units = (True, False) if standardize == "auto" else (bool(standardize),)
        pairs = [(dim, each) for dim in dims for each in (units if 0 < dim < full else units[:1])]
        return cls(*map(np.array, zip(*pairs, strict=True)))

    @property
    def caution(self) -> Caution:
        return averaging.IN_BOTH_UNITS if len(set(self.standardized)) > 1 else averaging.USUAL

    def at(self, index: Any) -> "Candidates":
        return Candidates(self.dims[index], self.standardized[index])


class Judged(NamedTuple):
    distance: Distance
    excess: AnyArray
    in_slopes: AnyArray


def averaged_dims(full: int) -> np.ndarray:
    """Return the dimensions of the default average. None is too large to earn a weight."""
    dims = np.arange(min(full, LARGEST_DEFAULT_DIM + 1))
    return np.append(dims[(dims <= NARROW) | averaging.could_matter(dims, full)], full)


def distance(dims: np.ndarray, yardstick: Yardstick, moves: AnyArray, k: Any = slice(None)) -> Distance:
    """Measure each move from the full fit, for an envelope of that dimension at the level of index k."""
    return Distance(yardstick.squares(moves, k), (len(yardstick.terms) - dims).astype(np.int32))


def excess_of(found: Distance, held_out: AnyArray, caution: Caution) -> AnyArray:
    """Join two estimates of a candidate's error of prediction less the full model's, on the χ² scale.

    The distance from the full fit is the steadier, and the held-out loss also sees the noise in the subspace.
    In both units there is more of that noise, so the held-out loss serves alone.
    """
    if caution == averaging.IN_BOTH_UNITS:
        return held_out - (_CREDIT * found.df).astype(held_out.dtype)
    return (found.excess + held_out) / 2


def judged(
    dims: np.ndarray, yardstick: Yardstick, k: Any, estimates: AnyArray, held_out: AnyArray, caution: Caution
) -> Judged:
    """Return what an average needs, from the candidates' estimates and their total loss on held-out rows.

    The last is the full model. One whose estimates are NaN is of no use.
    """
    moves = estimates - estimates[-1]
    found = distance(dims, yardstick, moves, k)
    excess = excess_of(found, (held_out - held_out[-1]) / yardstick.loss_unit(k), caution)
    return Judged(found, excess + 0 * found.statistic, yardstick.in_slopes(moves, k))


def _candidate_fits(
    exact: Callable[..., Any], by_gmm: Callable[..., Any], candidates: Candidates, weights: Array
) -> tuple[Array, Array]:
    """Return the estimates, and whether they converged, with axes (candidate, row of weights)."""

    def of_weights(fit_at: Callable[..., Any], *settings: Any) -> tuple[Array, Array]:
        fits = lax.map(lambda own: fit_at(own, *settings), weights)
        return jnp.column_stack([fits.intercept, fits.coef]), fits.converged

    dims = candidates.dims
    parts = [[values[None] for values in of_weights(exact, dim)] for dim in dict.fromkeys([0, dims[-1]])]
    for chosen in (dims > 0) & (dims <= NARROW), dims > NARROW:
        dims_here, standardized = candidates.at(chosen & (dims < dims[-1]))
        if len(dims_here):
            active = in_use(dims_here[:, None], dims_here.max())
            parts.insert(-1, lax.map(lambda pair: of_weights(by_gmm, *pair), (active, standardized)))
    estimates, converged = map(jnp.concatenate, zip(*parts, strict=True))
    return estimates, converged


def average_dimensions(
    exact: Callable[..., Any],
    by_gmm: Callable[..., Any],
    sample: Sample,
    tau: Array,
    held: Array,
    standardize: bool | str,
    keep: tuple[int, ...],
    bandwidth: Any,
    censor: CensoredFit | None,
) -> AveragedFit:
    """Cross-validate the fits ``exact(weights, dim)`` and ``by_gmm(weights, active, standardized)``."""
    X, y, weights, *_ = sample
    enveloped = X.shape[1] - len(keep)
    candidates = dims, _ = Candidates.of(averaged_dims(enveloped), enveloped, standardize)
    training = jnp.concatenate([weights - held, weights[None]])
    estimates, converged = _candidate_fits(exact, by_gmm, candidates, training)
    # A fold that lacks a category cannot be fitted, and says nothing.
    held *= converged[-1, :-1, None]
    response, shares = rows_of(censor, y, tau)
    losses = row_losses(X, response, jnp.full(len(dims), tau), held, estimates[:, :-1].swapaxes(0, 1))
    held_out = losses @ (scored_weights(held, weights) * (1 if shares is None else shares))

    full = unrestricted_fit(sample, tau[None], bandwidth, censor)
    estimates = jnp.where(converged[:, -1:], estimates[:, -1], jnp.nan).at[-1].set(full.estimates[0])
    yardstick = yardstick_of(full, sample, tau[None], keep)
    _, excess, in_slopes = judged(dims, yardstick, 0, estimates, held_out, candidates.caution)
    weigh = partial(averaging.weights, sizes=dims, in_slopes=in_slopes, caution=candidates.caution)
    found = weigh(excess)
    if (is_wide := (dims > NARROW) & (dims < enveloped)).any():
        narrow = weigh(jnp.where(is_wide, jnp.nan, excess))
        found = jnp.where(jnp.asarray(dims)[narrow.argmax()] < NARROW, narrow, found)
    return averaging.averaged(estimates, found, *candidates, full.converged)
