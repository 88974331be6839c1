"""The location–scale estimator of Machado and Santos Silva (2019). It runs on NumPy or JAX arrays.

The model is y = a + xᵀβ + (d + xᵀγ) u, with effects a and d, and with u independent of all else. Least
squares gives the location, least squares on the absolute residuals gives the scale, and q is a quantile of
their ratio. The slopes at that level are β + qγ.
"""

from functools import cached_property

from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.distributions import normal_kernel, normal_quantile
from eqrjax.core._numerics.levels import hall_sheather
from eqrjax.core._panel.effects import Within, least_share_left

# In a density, no row's kernel is narrower than that of a row with this share of the mean scale.
_LEAST_SCALE = 0.1
# So that rounding cannot decide between two rows when the level times their number is whole.
_RANK_ROUNDING = 8


class Moments:
    """The two regressions, which all levels share."""

    def __init__(self, within: Within, y: AnyArray) -> None:
        xp, weights = namespace(y), within.weights
        self.within = within
        self.location, self.location_effects, self.residual = self._regress(y)
        self.scale, self.scale_effects, self.excess = self._regress(xp.abs(self.residual))
        self.sigma = xp.abs(self.residual) - self.excess
        self.mean_sigma = weights @ self.sigma / weights.sum()
        # A row that the effects fit exactly, such as a unit's only one, has no standardised residual.
        self.is_telling = xp.abs(self.sigma) > least_share_left(y) * self.mean_sigma
        self.ratio = xp.where(self.is_telling, self.residual / xp.where(self.is_telling, self.sigma, 1), 0)

    def _regress(self, values: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
        """Return the slopes, the effects and the residuals of least squares."""
        within = self.within
        effects, left = within.project(values)
        working = within.columns @ (within.weights * left)
        coef = within.transform @ working
        return coef, effects - coef @ within.effects, left - working @ within.columns

    def _fitted(self, values: AnyArray) -> AnyArray:
        """Return the fitted values of least squares, for (..., n) responses."""
        within = self.within
        _, left = within.project(values)
        return values - left + (left * within.weights) @ within.columns.T @ within.columns

    def quantile(self, tau: AnyArray) -> AnyArray:
        weights = self.within.weights * self.is_telling
        rank = tau * weights.sum() * (1 - _RANK_ROUNDING * arrays.epsilon(weights))
        return arrays.at_ranks(self.ratio, weights, rank[None])[0]

    def at_level(self, tau: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the slopes and the effects."""
        q = self.quantile(tau)
        return self.location + q * self.scale, self.location_effects + q * self.scale_effects

    @cached_property
    def _signs(self) -> AnyArray:
        return namespace(self.residual).sign(self.residual) * self.is_telling

    def _counted_below(self, sample: Sample, tau: AnyArray, tests: AnyArray) -> tuple[AnyArray, ...]:
        """Linearise Σ w · test · (τ − 1{u ≤ q}), for (m, n) tests, with q solving that for a test of one.

        Return the sums, the influences on them, and the influence on q.
        """
        xp = namespace(tests)
        q, width = self.quantile(tau), hall_sheather(xp.asarray(tau), normal_quantile(tau), sample.size)
        # A normal kernel with the sd of a window between the two quantiles.
        bandwidth = (self.quantile(tau + width) - self.quantile(tau - width)) / 12**0.5
        bandwidth = xp.where(bandwidth > 0, bandwidth, xp.nan)
        sd = bandwidth * xp.maximum(xp.abs(self.sigma), _LEAST_SCALE * self.mean_sigma)
        density = normal_kernel(self.residual - q * self.sigma, sd) * xp.sign(self.sigma) * self.is_telling
        tests = xp.concat([xp.ones_like(density)[None], tests])
        scores = tests * (tau - (self.ratio <= q)) * self.is_telling
        # A row also moves the others' scales, and their residuals, which move the scales again.
        by_scale = q * self._fitted(tests * density)
        by_location = self._fitted(tests * density - by_scale * self._signs)
        moves = scores - by_scale * self.excess - by_location * self.residual
        slopes = tests @ (sample.weights * density * self.sigma)
        on_q = moves[0] / slopes[0]
        return scores[1:] @ sample.weights, moves[1:] - slopes[1:, None] * on_q, on_q

    def influence(self, sample: Sample, tau: AnyArray) -> AnyArray:
        """Return the (p, n) effects of a unit of each row's weight on the slopes."""
        columns, transform = self.within.columns, self.within.transform
        on_scale = columns * self.excess - self._fitted(columns * self._signs) * self.residual
        *_, on_q = self._counted_below(sample, tau, columns[:0])
        working = columns * self.residual + self.quantile(tau) * on_scale
        return (transform @ working + self.scale[:, None] * on_q) * (sample.weights > 0)

    def misfit(self, sample: Sample, tau: AnyArray) -> tuple[AnyArray, AnyArray]:
        """Return the slopes of the share of rows above the quantile, and the influences on them.

        Under the model they are zero.
        """
        sums, moves, _ = self._counted_below(sample, tau, self.within.columns)
        return self.within.transform @ sums, self.within.transform @ moves * (sample.weights > 0)
