"""The score test of several restrictions on the slopes (Neyman's C(α)).

A Wald statistic needs the densities, and their noise makes it reject far too often when many restrictions
are tested on few rows. This one moves an unrestricted fit onto the hypothesis, and asks how strongly the
signs of the residuals there pull away from it. The densities only steer that move, and cancel from the rest.

Signs cannot say how far a row has moved, so a huge effect on a few rows adds little to the statistic. Wald's
test does see that, and has the last word when its evidence is overwhelming.
"""

import numpy as np

from eqrjax._inference import wald
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax.core._inference import robust
from eqrjax.core._inference.dependence import covariance
from eqrjax.core._inference.sample import Sample, whitened
from eqrjax.core._numerics.arrays import symmetric_root
from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.distributions import normal_kernel, normal_quantile
from eqrjax.core._numerics.levels import score_covariance

# The densities, and then the scores' covariance, are shrunk towards their values under equal densities with
# the weight of this many rows for each coefficient or restriction. Noise in either costs more than in an
# interval. Both were tuned on the size of the test, in simulations and in the population trial.
_DENSITY_PRIOR_ROWS = 10
_SCORE_PRIOR_ROWS = 20
# An exact fit lies on a mass of ties if its plane holds this share of the rows, beyond this many for each
# coefficient.
_TIED_SHARE = 0.05
_TIED_ROWS = 4
# Wald's p-value counts only after it is multiplied by this, which leaves the test's size as it is.
_WALD_DISCOUNT = 1000
# Tables with a row for each observation are made in pieces of about this many numbers, or rows.
_PIECE = 2**21
_FEWEST_ROWS = 2048


def on_ties(exact: Fitted, hypothesis: Hypothesis) -> bool:
    """Whether many responses lie on a fitted plane. Their signs are then arbitrary, and the test is void."""
    sample, count = exact.sample, exact.data.count
    allowed = min(_TIED_SHARE * count + _TIED_ROWS * exact.estimates.shape[1], count - 1)
    for k in hypothesis.involved:
        residual = sample.residuals(exact.estimates[[k]])
        _, spread = robust.middle_and_spread(sample, residual)
        if robust.on_plane(sample, residual, spread)[0] @ sample.weights > allowed:
            return True
    return False


def _bread(sample: Sample, matrix: np.ndarray, residual: np.ndarray, tau: float) -> np.ndarray:
    _, spread = robust.middle_and_spread(sample, residual[None])
    # The kernel widens in the tails, to hold about as many rows there.
    bandwidth = spread.item() * sample.size**-0.2 * np.exp(normal_quantile(tau) ** 2 / 4)
    density = normal_kernel(residual, bandwidth)
    near = (sample.weights @ density) ** 2 / (sample.variance_weights @ density**2)
    prior_rows = _DENSITY_PRIOR_ROWS * matrix.shape[1]
    density += (np.average(density, weights=sample.weights) - density) * prior_rows / (prior_rows + near)
    return np.linalg.inv(gram(matrix, sample.weights * density))


def _scores(residual: np.ndarray, weights: np.ndarray, tau: float, intercept: bool) -> np.ndarray:
    """Return the rows' scores. Any intercept is fitted again, so that they add up to zero."""
    if not intercept:
        return tau - (residual < 0)
    residual = residual - np.quantile(residual, tau, weights=weights, method="inverted_cdf")
    scores = tau - (residual < 0)
    scores[residual == 0] -= weights @ scores / (weights @ (residual == 0))
    return scores


def _observed_covariance(
    matrix: np.ndarray, scores: np.ndarray, pulls: np.ndarray, variance_weights: np.ndarray
) -> np.ndarray:
    """Return the sum of squares of the rows' terms of the (q, K, d) pulls."""
    step = max(_FEWEST_ROWS, _PIECE // len(pulls))
    # A restriction is often about few of the levels, as a difference between two is.
    concerned = [np.flatnonzero(level.any(axis=1)) for level in pulls.swapaxes(0, 1)]
    total = np.zeros((len(pulls), len(pulls)))
    for first in range(0, len(matrix), step):
        rows = slice(first, first + step)
        columns = matrix[rows].T * np.sqrt(variance_weights[rows])
        terms = np.zeros((len(pulls), columns.shape[1]))
        for k, own in enumerate(concerned):
            terms[own] += pulls[own, k] @ (columns * scores[rows, k])
        total += terms @ terms.T
    return total


def _by_scores(smoothed: Fitted, hypothesis: Hypothesis) -> Test:
    """Test a hypothesis, starting from a smoothed fit.

    An exact fit would not do: it sits where its own scores jump, so any small move shifts them.
    """
    from scipy.special import chdtrc

    data = smoothed.data
    levels = smoothed.levels
    matrix, transform = whitened(data.X, data.row_weights, data.intercept)
    residuals = smoothed.sample.residuals(smoothed.estimates)
    breads = np.stack(
        [_bread(smoothed.sample, matrix, *level) for level in zip(residuals, levels, strict=True)]
    )
    # Each restriction's estimate moves by `pulls` times the levels' scores Σ wᵢψᵢzᵢ.
    pulls = (hypothesis.matrix.swapaxes(0, 1) @ (transform @ breads)).swapaxes(0, 1)
    level_root = symmetric_root(score_covariance(levels))
    design_root = symmetric_root(gram(matrix, data.variance_weights))
    factor = (level_root @ pulls @ design_root).reshape(len(pulls), -1)
    parts = wald.split(factor, np.sqrt(np.square(pulls).sum(axis=(1, 2))))
    difference = hypothesis.difference(smoothed.estimates)
    q = len(parts.varying)
    if parts.violated(difference):
        return Test(np.inf, q, 0.0)
    if q == 0:
        return Test(0.0, 0, 1.0)

    # The nearest point of the hypothesis, in the metric of the fit's own covariance.
    standard = (parts.varying @ difference @ parts.varying @ factor).reshape(len(levels), -1)
    moves = np.einsum("kab,kb->ka", breads, level_root @ standard @ design_root)
    scores = np.column_stack(
        [
            _scores(residual + matrix @ move, data.row_weights, tau, data.intercept)
            for residual, tau, move in zip(residuals, levels, moves, strict=True)
        ]
    )
    total = parts.varying @ np.tensordot(pulls, (scores.T * data.row_weights) @ matrix, 2)

    # If the quantiles are linear, `total` has the identity as its covariance. They need not be.
    observed = _observed_covariance(matrix, scores, pulls, data.variance_weights)
    observed = wald.product(wald.product(parts.varying, observed), parts.varying.T)
    fewest = data.count * np.diff(np.unique([0, *levels, 1])).min()
    trust = fewest / (fewest + _SCORE_PRIOR_ROWS * q)
    spread = trust * observed + (1 - trust) * np.trace(observed) / q * np.eye(q)
    statistic = float(total @ np.linalg.solve(spread, total))
    return Test(statistic, q, float(chdtrc(q, statistic)))


def test(smoothed: Fitted, bandwidth: float, hypothesis: Hypothesis) -> Test:
    fitted = smoothed.at_levels(hypothesis.involved)
    hypothesis = hypothesis._replace(matrix=hypothesis.matrix[:, hypothesis.involved])
    by_scores = _by_scores(fitted, hypothesis)
    linearised = robust.linearise_plain(fitted.sample, fitted.levels, fitted.estimates, bandwidth)
    by_wald = wald.test(fitted, covariance(linearised, fitted.sample), hypothesis)
    discounted = _WALD_DISCOUNT * by_wald.p_value
    return by_wald._replace(p_value=discounted) if discounted < by_scores.p_value else by_scores
