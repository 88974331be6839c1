"""An average over dimensions or ranks, and its weights."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from eqrjax.core._docstrings import documented
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._selection.unrestricted import robust_linearisation


class Caution(NamedTuple):
    """How evidence becomes weight."""

    # The weights are Akaike's at this temperature, so that they pass gradually from one size to another.
    temperature: float
    # The j-th smallest size starts with a weight of j to minus this power, against 1 for the full model. A
    # larger size saves less variance, and has more freedom to follow the noise and so to hide a bias.
    size_penalty: float


# These constants were tuned on the population trial, on the papers' designs, and on envelopes of 2 and 3
# dimensions among 7 to 10 normal predictors.
USUAL = Caution(temperature=2.0, size_penalty=3.0)
# Taking the better of two units adds noise to the evidence on an envelope, so its weights are flatter.
IN_BOTH_UNITS = Caution(temperature=3.0, size_penalty=2.0)
# Shrinking should move the slopes by about their own standard error. A candidate whose squared move is more
# than this many times their variance is probably biased, and loses weight.
_MOST_NOISE = 1.25
# A candidate with less weight than this is not worth its cost. The full model always keeps this much.
_LEAST_WEIGHT = 0.03


@documented
class AveragedFit(NamedTuple):
    """A weighted mean of fits, which the core returns for ``dim="auto"`` and for ``rank="auto"``.

    The last candidate is the full model.

    Attributes
    ----------
    intercept : scalar, or (K,) array for an average over ranks
        The quantile at x = 0.
    coef : (p,) or (K, p) array
        The slopes.
    sizes : (candidates,) array of int
        Each candidate's dimension or rank.
    standardized : (candidates,) array of bool
        Whether it is an envelope of the standardised predictors.
    weights : (candidates,) array
        Its share of the average. One that did not converge has none.
    converged : bool
        False if the full model could not be fitted, as when most responses are tied.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.reduced_rank_qr(X, y, np.array([0.25, 0.5, 0.75]), rank="auto")
    >>> print(fit.sizes, fit.sizes[fit.weights.argmax()])
    [1 2 3] 1
    """

    intercept: Float[Array, "*K"]
    coef: Float[Array, "*K p"]
    sizes: Int[Array, " candidates"]
    standardized: Bool[Array, " candidates"]
    weights: Float[Array, " candidates"]
    converged: Bool[Array, ""]


def _log_odds(
    excess: AnyArray, sizes: np.ndarray, doubt: AnyArray, offered: np.ndarray, caution: Caution
) -> AnyArray:
    """Return each candidate's against the full model. Of two with one size, only the better has any."""
    xp = namespace(excess)
    order = np.maximum(np.searchsorted(np.unique(offered[offered > 0]), sizes, side="right"), 1)
    penalty = xp.asarray(caution.size_penalty * np.log(order), dtype=xp.result_type(excess, 0.0))
    logs = -(excess - excess[-1]) / (2 * caution.temperature) - penalty
    logs = xp.append(xp.nan_to_num(logs[:-1], nan=-xp.inf), 0)
    best = xp.where(sizes[:, None] == sizes, logs - xp.log(doubt), -xp.inf).argmax(axis=1)
    return xp.where(best == np.arange(len(sizes)), logs, -xp.inf)


def weights(
    excess: AnyArray,
    sizes: np.ndarray,
    in_slopes: AnyArray = 0.0,
    offered: np.ndarray | None = None,
    caution: Caution = USUAL,
    least: float = _LEAST_WEIGHT,
) -> AnyArray:
    """Return the weights of increasing sizes, the last of which is the full model.

    ``excess`` is each one's estimated error of prediction on the χ² scale, and NaN if it is of no use.
    Prediction hardly sees a slope along a direction of small variance, so a candidate whose move
    ``in_slopes`` is more than noise hands that part of its weight to the full model. If the sizes are only
    some of those that were ``offered``, they keep their places among those.
    """
    xp = namespace(excess)
    doubt = xp.fmax(in_slopes / _MOST_NOISE, 1)
    logs = _log_odds(excess, sizes, doubt, sizes if offered is None else offered, caution)
    shares = xp.exp(logs - logs.max())
    shares /= shares.sum()
    kept = (shares / doubt)[:-1]
    full = 1 - kept.sum()
    kept *= kept >= least
    shares = xp.append(kept, xp.maximum(full, kept.sum() * least / (1 - least)))
    return shares / shares.sum()


def could_matter(dims: np.ndarray, full: int) -> np.ndarray:
    """Return whether each envelope would outweigh the size penalty, if it held the slopes."""
    gain = (full - dims) / (2 * USUAL.temperature)
    return gain - USUAL.size_penalty * np.log(np.maximum(dims, 1)) > -1


def averaged(estimates: Array, shares: Array, sizes: Any, standardized: Any, converged: Array) -> AveragedFit:
    """Average (candidates, ..., 1 + p) estimates. Those with no share may be NaN."""
    by_candidate = shares.reshape(-1, *[1] * (estimates.ndim - 1))
    mean = jnp.where(by_candidate == 0, 0, by_candidate * estimates).sum(axis=0)
    candidates = jnp.asarray(sizes, jnp.int32), jnp.asarray(standardized), shares
    return AveragedFit(mean[..., 0], mean[..., 1:], *candidates, converged & jnp.isfinite(mean).all())


@linearise.register(AveragedFit)
def _(fit: AveragedFit, sample: Sample, levels: Array, keep: Any = (), censor: Any = None) -> Linearised:
    return robust_linearisation(fit, sample, levels, censor)
