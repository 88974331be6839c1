"""The rows and weights to which censoring reduces each level.

A censored row says only on which side of the plane its response lies. So it is moved well to that side, where
it adds nothing to a density or a smoothed loss, and it counts with a share of its weight.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from eqrjax.core._docstrings import documented
from eqrjax.core._inference.robust import middle_and_spread
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics.arrays import AnyArray, namespace

# A censored row is put this many robust sds of the other rows' residuals from the plane. A kernel, or the
# error of a fit, reaches well under one.
_DISTANCE = 2.5


@documented
class CensoredFit(NamedTuple):
    """Quantiles of a censored response, which `eqrjax.core.censored_qr` returns.

    Each level is the plain quantile regression of its ``response`` on ``X``, with the rows' weights times its
    ``shares``. Give the fit to another function of the core as ``censor``, and that uses the same rows. For a
    single level, no field has the axis K.

    Attributes
    ----------
    {lines}
    converged : (K,) array of bool
        False if the solver stopped short of its tolerance, or the level is not ``estimable``.
    estimable : (K,) array of bool
        Whether censoring leaves enough of the data to estimate the level. If not, its estimates are NaN.
    tau : (K,) array
        The levels.
    response : (K, n) array
        The response, with each censored row moved far from the fit, to the side on which it was censored.
    shares : (K, n) array
        The share of each row's weight that counts, from 0 to 1.
    side : (n,) array
        −1 for a row that is censored from below, 1 for one censored from above, and otherwise 0.
    path : (64, 1 + p) array or None
        Under random censoring, the intercept and slopes on the grid of levels from which the shares come, and
        zeros beyond the last that was needed. It is None for known limits.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.censored_qr(X, np.minimum(y, 2), 0.5, censor=(None, 2))
    >>> again = eq.core.qr(X, fit.response, 0.5, weights=fit.shares)
    >>> print(np.allclose(again.coef, fit.coef, atol=1e-3))
    True
    """

    intercept: Float[Array, "*K"]
    coef: Float[Array, "*K p"]
    converged: Bool[Array, "*K"]
    estimable: Bool[Array, "*K"]
    tau: Float[Array, "*K"]
    response: Float[Array, "*K n"]
    shares: Float[Array, "*K n"]
    side: Float[Array, " n"]
    path: Float[Array, "grid terms"] | None


class Limits(NamedTuple):
    """Each row's, which may be infinite."""

    lower: AnyArray
    upper: AnyArray

    def side(self, y: AnyArray) -> AnyArray:
        return (y >= self.upper).astype(y.dtype) - (y <= self.lower).astype(y.dtype)

    def room(self, quantiles: AnyArray) -> AnyArray:
        """Return how far each quantile is from the nearer limit: below zero if it lies outside them."""
        return namespace(quantiles).minimum(self.upper - quantiles, quantiles - self.lower)

    def are_disguised(self, y: AnyArray, weights: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Whether the lower limits, and the upper ones, lie among the responses only on the rows they censor.

        Such limits depend on the response, and stand for random censoring.
        """
        xp, counts = namespace(y), weights > 0

        def is_disguised(y: AnyArray, limit: AnyArray) -> AnyArray:
            is_censored, is_idle = y >= limit, limit > xp.where(counts, y, -xp.inf).max()
            return (is_censored & counts).any() & (is_censored | is_idle | ~counts).all()

        return is_disguised(-y, -self.lower), is_disguised(y, self.upper)


class Planes(NamedTuple):
    """What either estimator finds. Each field has an axis for the level."""

    estimates: Array
    converged: Array
    estimable: Array
    shares: Array


def with_rows(planes: Planes, sample: Sample, levels: Array, side: Array, path: Array | None) -> CensoredFit:
    """Complete a fit by moving its censored rows."""
    estimates = jnp.where(planes.estimable[:, None], planes.estimates, jnp.nan)

    def response(estimates: Array, shares: Array) -> Array:
        residual = sample.residuals(jnp.nan_to_num(estimates[None]))
        seen = sample._replace(weights=sample.weights * shares * (side == 0))
        _, spread = middle_and_spread(seen, residual)
        distance = _DISTANCE * jnp.maximum(jnp.nan_to_num(spread[0]), sample.resolution)
        return sample.y + side * jnp.maximum(distance - side * residual[0], 0)

    responses = jax.vmap(response)(jax.lax.stop_gradient(estimates), planes.shares)
    state = planes.converged & planes.estimable, planes.estimable
    return CensoredFit(
        estimates[:, 0], estimates[:, 1:], *state, levels, responses, planes.shares, side, path
    )


def at_levels(fit: CensoredFit, index: Any) -> CensoredFit:
    """Index the axis of the levels. None gives that axis to a fit of a single level."""
    return CensoredFit._make([*(values[index] for values in fit[:-2]), fit.side, fit.path])


def in_columns(fit: CensoredFit | None, sd: Array) -> CensoredFit | None:
    """Restate a fit of one level, if there is one, for predictors that are divided by ``sd``."""
    if fit is None:
        return None
    path = None if fit.path is None else fit.path * jnp.append(1, sd)[None, :]
    return fit._replace(coef=fit.coef * sd, path=path)


def check_censor(censor: Any) -> None:
    """Refuse limits or events where a core function takes the censored fit that was made from them."""
    if censor is not None and not isinstance(censor, CensoredFit):
        raise TypeError(
            "censor must be what eqrjax.core.censored_qr returned for the same data and levels. "
            "Pass censor=censored_qr(X, y, tau, censor=(lower, upper)), or the same with event=."
        )


def rows_of(censor: CensoredFit | None, y: Array, tau: Array) -> tuple[Array, Array | None]:
    """Return the response and the shares that a core function's ``censor`` stands for."""
    if censor is None:
        return y, None
    check_censor(censor)
    if jnp.shape(censor.response) != tau.shape + y.shape:
        raise ValueError(
            f"censor holds responses of shape {jnp.shape(censor.response)}, and not {tau.shape + y.shape}. "
            "Fit it to the same rows and levels."
        )
    # The rows of another level, or of one that cannot be estimated, must make every estimator fail.
    is_usable = censor.estimable & jnp.isclose(jnp.asarray(censor.tau, y.dtype), tau)
    response = jnp.where(is_usable[..., None], jnp.asarray(censor.response, y.dtype), jnp.nan)
    return response, jnp.asarray(censor.shares, y.dtype)


def seen_weights(weights: Array, censor: CensoredFit | None) -> Array:
    """Return the weights of the rows that are not censored, from which a smoothed fit takes its bandwidth."""
    return weights if censor is None else jnp.where(censor.side == 0, weights, 0)
