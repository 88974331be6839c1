"""The smoothed fit with no structure. It is an average's full model, and gives a shrunken fit its errors."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._censored.inference import linearise_censored
from eqrjax.core._censored.rows import CensoredFit, at_levels, rows_of, seen_weights
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.dependence import covariance
from eqrjax.core._inference.robust import linearise_plain
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear.bandwidth import chosen_bandwidth, pilot_fit
from eqrjax.core._linear.exact_qr import fit_exact
from eqrjax.core._linear.penalised import CrossValidatedFit, PenalizedFit
from eqrjax.core._linear.smoothed import SmoothedFit, fit_smoothed, recentred
from eqrjax.core._numerics.design import whiten
from eqrjax.core._selection.distance import Yardstick

# With fewer rows than this for each coefficient, the unrestricted fit is too rough to lend its errors.
ROWS_A_COEFFICIENT = 4


class Unrestricted(NamedTuple):
    estimates: Float[Array, "K terms"]  # free of the bias that smoothing gives the intercept
    linearised: Linearised
    converged: Array


def unrestricted_fit(
    sample: Sample, levels: Array, bandwidth: Any, censor: CensoredFit | None
) -> Unrestricted:
    """Fit each of the (K,) levels. Heavy ties leave no scale to smooth by, and then it has not converged."""
    X, y, weights, *_ = sample
    censor = censor if censor is None or censor.tau.ndim else at_levels(censor, None)
    if bandwidth is None and censor is not None:
        seen = seen_weights(weights, censor)
        bandwidth = chosen_bandwidth(None, pilot_fit(whiten(X, seen).matrix, y, seen), seen)
    responses, shares = rows_of(censor, y, levels)

    def at_level(k: Array) -> tuple[SmoothedFit, Array]:
        own = sample if shares is None else sample._replace(y=responses[k], weights=weights * shares[k])
        fit = fit_smoothed(X, own.y, levels[k], own.weights, bandwidth, sample.intercept)
        if sample.intercept:
            return fit, recentred(own, levels[k, None], jnp.append(fit.intercept, fit.coef)[None])[0]
        return fit, jnp.append(0, fit_exact(X, own.y, levels[k], own.weights, False).coef)

    fits, unbiased = lax.map(at_level, jnp.arange(len(levels)))
    smoothed = jnp.column_stack([fits.intercept, fits.coef])
    converged = fits.converged.all() & (fits.bandwidth[0] > sample.resolution)
    smoothing = jnp.where(converged, fits.bandwidth[0], jnp.nan)
    if censor is None:
        return Unrestricted(unbiased, linearise_plain(sample, levels, smoothed, smoothing), converged)
    return Unrestricted(unbiased, linearise_censored(sample, censor, smoothed, smoothing), converged)


def yardstick_of(full: Unrestricted, sample: Sample, levels: Array, keep: tuple[int, ...] = ()) -> Yardstick:
    return Yardstick(sample.X, sample.weights, levels, covariance(full.linearised, sample), keep)


def robust_linearisation(fit: Any, sample: Sample, levels: Array, censor: Any = None) -> Linearised:
    """Linearise the unrestricted fit at the default bandwidth, and allow for this one's distance from it."""
    full = unrestricted_fit(sample, levels, None, censor)
    estimates = jnp.column_stack([jnp.atleast_1d(fit.intercept), jnp.atleast_2d(fit.coef)])
    return full.linearised._replace(estimates=estimates, move=estimates - full.estimates)


@linearise.register(SmoothedFit)
def _(fit: SmoothedFit, sample: Sample, levels: Array) -> Linearised:
    return robust_linearisation(fit, sample, levels)


@linearise.register(PenalizedFit)
@linearise.register(CrossValidatedFit)
def _(fit: PenalizedFit, sample: Sample, levels: Array, keep: Any = ()) -> Linearised:
    n, p = sample.X.shape
    if n < ROWS_A_COEFFICIENT * (p + 1):
        raise ValueError(
            f"The errors of a penalised fit rest on the unpenalised one, which needs {ROWS_A_COEFFICIENT} "
            f"rows for each coefficient. There are {n} rows for {p + 1}."
        )
    return robust_linearisation(fit, sample, levels)
