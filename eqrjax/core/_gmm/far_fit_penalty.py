"""A penalty that keeps a GMM fit near the data.

Quantile moments are bounded, so their objective levels off far from the data: a plane above every row scores
only n(1 − τ)/τ, which in a small sample can beat the truth. The check loss has no such ceiling. Near the
separate fit, its rise is about the moments' own χ² statistic, and the penalty is zero. It acts only where the
rise is several times that statistic, plus log n, so under a correct model it vanishes in large samples.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from eqrjax.core._numerics.design import weighted_mean
from eqrjax.core._numerics.loss import normal_pdf, smoothed_check_loss

# The loss may rise this many times faster than the moments' statistic, as unequal densities can make it.
# The factor was set by judgement, and not derived.
_SLACK = 3.0


class Guard(NamedTuple):
    """The smoothed loss of each row at the separate fits, and the factor that puts a rise on the χ² scale."""

    baseline: Array
    factor: Array
    shares: Array | float  # of each row's weight that counts at each level


def guard_at(
    residual: Array, tau: Array, weights: Array, bandwidth: Array, shares: Array | float = 1.0
) -> Guard:
    """Make the guard from the residuals of unrestricted smoothed fits: (n,), or (n, K) with (1, K) levels."""
    density = weighted_mean(shares * normal_pdf(residual / bandwidth), weights) / bandwidth
    baseline = smoothed_check_loss(residual, tau, bandwidth)
    return Guard(baseline, 2 * density / (tau * (1 - tau)).reshape(density.shape), shares)


def penalty(
    guard: Guard, residual: Array, statistic: Array, tau: Array, weights: Array, bandwidth: Array
) -> Array:
    """Return what to add to the objective, given the χ² ``statistic`` of each level's moments."""
    change = smoothed_check_loss(residual, tau, bandwidth) - guard.baseline
    rise = guard.factor * (weights @ (guard.shares * change))
    excess = jnp.maximum(rise / _SLACK - statistic - jnp.log(weights.sum()), 0)
    # This ramp has two derivatives at zero, and a slope that never cancels the statistic's own.
    return jnp.mean(excess**3 / (1 + excess**2)) / 2
