"""Responses without outliers, from which partial least squares finds its directions.

A ridge regression predicts each row from the others, and the row's residual is clipped. Residuals in the
sample would not do, since with as many predictors as rows they all vanish.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._linear.components import Partialled
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.loss import middle_and_deviation, normal_pdf, smoothed_score, weighted_quantile

# The thresholds here were tuned, and not derived. The prediction trial and designs with outliers test them.
# Residuals are clipped at this many scales. The next is E min(N², 4), which makes the scale a normal's sd.
_CLIP = 2.0
_CLIPPED_VARIANCE = 0.9205369256363231
# A row is half trusted at this many scales, and trust falls as the next power of its distance.
_GROSS = 12.0
_STEEPNESS = 10
# In one start the response itself is clipped, at this many median deviations from its median.
_FIRST_CLIP = 6.0
# Each round about halves what outliers add to the variance. A fixed number keeps the result differentiable.
_ROUNDS = 16
# The ridge penalties that are tried, as shares of the predictors' total variance.
_PENALTIES = np.geomspace(10, 1e-11, 17)
# A penalty is too small if it leaves more degrees of freedom than this share of the rows.
_MOST_FREEDOM = 0.85
# A level's own response smooths its score over this many scales.
_SCORE_BANDWIDTH = 0.5


def _trust(residual: Any, scale: Any) -> Any:
    return 1 / (1 + (abs(residual) / (_GROSS * scale)).clip(max=_GROSS) ** _STEEPNESS)


class Cleaned(NamedTuple):
    left_out: Float[Array, " n"]  # each row's prediction from the others
    residual: Float[Array, " n"]  # clipped
    scale: Array  # of those residuals
    trust: Float[Array, " n"]  # near one, but near zero for a gross outlier

    @classmethod
    def of_residuals(cls, residual: Any, scale: Any) -> "Cleaned":
        """Wrap a response that is each row's residual from the others already, as NumPy or JAX arrays."""
        return cls(0 * residual, residual.clip(-_CLIP * scale, _CLIP * scale), scale, _trust(residual, scale))

    @property
    def response(self) -> Array:
        return self.left_out + self.residual

    def for_all_levels(self) -> Float[Array, "2 n"]:
        """Return one response that follows the location, and one that follows the spread."""
        return jnp.stack([self.response, jnp.minimum(jnp.abs(self.residual), _CLIP * self.scale)])

    def for_level(self, y: Array, weights: Array, tau: Array) -> Float[Array, "2 n"]:
        """Return the response whose least-squares fit is a Newton step towards this quantile, and zeros."""
        residual = y - self.left_out
        residual = residual - weighted_quantile(residual, weights, tau)
        bandwidth = _SCORE_BANDWIDTH * self.scale
        density = (weights @ normal_pdf(residual / bandwidth) + 1) / (bandwidth * weights.sum())
        response = self.left_out + smoothed_score(residual, tau, bandwidth) / density
        return jnp.stack([response, jnp.zeros_like(response)])


class _Starts(NamedTuple):
    """Each round moves the scale by only so much, so the start must suit the data."""

    clipped: Cleaned  # for gross outliers
    whole: Cleaned  # for a few rows that are far out, but that the predictors explain
    least_scale: Array


def _starts(y: Array, weights: Array) -> _Starts:
    middle, deviation = middle_and_deviation(y, weights)
    reach = _FIRST_CLIP * deviation
    whole = Cleaned(jnp.full_like(y, middle), y - middle, jnp.abs(y - middle).max() + reach, jnp.ones_like(y))
    clipped = whole._replace(residual=jnp.clip(y - middle, -reach, reach), scale=deviation)
    # Where most responses are equal, the scale would otherwise vanish, and make outliers of all the others.
    untied = weights @ (y != middle) / weights.sum()
    least = jnp.sqrt(jnp.finfo(y.dtype).eps) + jnp.where(untied < 0.5, untied, 0)
    return _Starts(clipped, whole, least * deviation)


def _clean(
    columns: Array, shrinkage: Array, y: Array, weights: Array, first: Cleaned, least_scale: Array
) -> Cleaned:
    """Clip the residuals of the smoother C diag(shrinkage) Cᵀ W, and find their scale by Huber's rule."""
    share = weights / weights.sum()
    rounding = jnp.sqrt(jnp.finfo(y.dtype).eps)
    # Of a row that stands for several, only one is left out.
    leverage = jnp.square(columns) @ shrinkage * jnp.minimum(weights, 1) / weights.sum()
    freedom = jnp.maximum(1 - leverage, rounding)
    # A row of high leverage is hard to predict, and may have a larger residual without being an outlier.
    typical = jnp.sqrt(share @ freedom / freedom)

    def clip_again(_: Array, state: Cleaned) -> Cleaned:
        fitted = columns @ (shrinkage * ((share * state.response) @ columns))
        left_out = state.response - (state.response - fitted) / freedom
        whole = (y - left_out) / typical
        standard = jnp.clip(whole, -_CLIP * state.scale, _CLIP * state.scale)
        variance = share @ jnp.square(standard) / _CLIPPED_VARIANCE + jnp.square(least_scale)
        return Cleaned(left_out, standard * typical, jnp.sqrt(variance), _trust(whole, state.scale))

    return lax.fori_loop(0, _ROUNDS, clip_again, first)


def _best_search(
    data: Partialled, rotated: Array, variance: Array, y: Array, weights: Array, starts: _Starts
) -> tuple[Array, Array]:
    """Return the one of `_PENALTIES` that leaves the least scale, and whether it does so from the whole y."""
    columns = jnp.concatenate([data.fixed.scores, rotated], axis=1)
    ones = jnp.ones_like(data.fixed.variance)
    penalties = jnp.asarray(_PENALTIES[np.finfo(y.dtype).eps ** 0.75 < _PENALTIES], y.dtype)

    def scale_at(first: Cleaned, penalty: Array) -> Array:
        shrinkage = 1 / (variance + penalty * data.total_variance + data.least_variance)
        scale = _clean(
            columns, jnp.concatenate([ones, shrinkage]), y, weights, first, starts.least_scale
        ).scale
        is_allowed = len(ones) + variance @ shrinkage <= _MOST_FREEDOM * weights.sum()
        return jnp.where(is_allowed & jnp.isfinite(scale), scale, jnp.inf)

    both = jax.tree.map(lambda *values: jnp.stack(values), starts.clipped, starts.whole)
    scales = jax.vmap(jax.vmap(scale_at, (None, 0)), (0, None))(both, penalties)
    start, index = jnp.divmod(jnp.argmin(scales), len(penalties))
    return penalties[index], start == 1


def cleaned_response(data: Partialled, axes: linalg.Spectrum, y: Array, weights: Array) -> Cleaned:
    starts = _starts(y, weights)
    rotated = data.rest @ axes.vectors
    penalty, from_whole = _best_search(*lax.stop_gradient((data, rotated, axes.values, y, weights, starts)))
    first = jax.tree.map(partial(jnp.where, from_whole), starts.whole, starts.clipped)
    # The axes have no derivative, so the chosen smoother is built again without taking them as exact.
    ridge = (penalty * data.total_variance + data.least_variance) * jnp.eye(rotated.shape[1], dtype=y.dtype)
    root = linalg.inverse_cholesky(gram(rotated, data.share) + ridge)
    columns = jnp.concatenate([data.fixed.scores, rotated @ root.T], axis=1)
    return _clean(columns, jnp.ones_like(columns[0]), y, weights, first, starts.least_scale)
