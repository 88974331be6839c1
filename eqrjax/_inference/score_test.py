"""The score test of several restrictions on the slopes (Neyman's C(α)).

A Wald statistic needs the densities. With many restrictions and few rows, their noise makes it reject far too
often or far too seldom. This one moves an unrestricted fit onto the hypothesis, and asks how strongly the
signs of the residuals there pull away from it. The densities only steer that move, and cancel from the rest.

Signs cannot say how far a row has moved, so a huge effect on a few rows adds little to the statistic. Wald's
test does see that, so it gets a share 1/n² of the significance level, as in Bonferroni's rule. Any power of n
leaves the false rejections at α in the limit, and still finds a fixed effect, whose p-value falls
exponentially. The first power is too little on a hundred rows, where Wald's small p-values are too small.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from eqrjax._inference import wald
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax.core._inference import robust
from eqrjax.core._inference.dependence import covariance
from eqrjax.core._inference.kernels import row_densities
from eqrjax.core._inference.sample import Sample, whitened
from eqrjax.core._numerics.arrays import inverse_cholesky, symmetric_root
from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.levels import score_covariance

# The densities, and then the scores' covariance, are shrunk towards their values under equal densities with
# the weight of this many rows for each coefficient or restriction. Noise in either costs more than in an
# interval. Both were tuned on the test's rate of false rejections, in simulations and the population trial.
_DENSITY_PRIOR_ROWS = 10
_SCORE_PRIOR_ROWS = 20
# An exact fit lies on a mass of ties if its plane holds this share of the rows, beyond this many for each
# coefficient.
_TIED_SHARE = 0.05
_TIED_ROWS = 4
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


def _bread(sample: Sample, matrix: np.ndarray, residual: np.ndarray, tau: np.ndarray) -> np.ndarray:
    density = row_densities(residual, sample.weights, tau, sample.size, _DENSITY_PRIOR_ROWS * matrix.shape[1])
    return np.linalg.inv(gram(matrix, sample.weights * density))


def _scores(residual: np.ndarray, weights: np.ndarray, tau: float, intercept: bool) -> np.ndarray:
    """Return the rows' scores. Any intercept is fitted again, so that they add up to zero."""
    if not intercept:
        return tau - (residual < 0)
    residual = residual - np.quantile(residual, tau, weights=weights, method="inverted_cdf")
    scores = tau - (residual < 0)
    scores[residual == 0] -= weights @ scores / (weights @ (residual == 0))
    return scores


def _row_terms(
    matrix: np.ndarray, scores: np.ndarray, pulls: np.ndarray, variance_weights: np.ndarray
) -> Iterator[np.ndarray]:
    """Yield each row's term of the (q, K, d) pulls, in pieces of shape (q, rows)."""
    step = max(_FEWEST_ROWS, _PIECE // len(pulls))
    # A restriction is often about few of the levels, as a difference between two is.
    concerned = [np.flatnonzero(level.any(axis=1)) for level in pulls.swapaxes(0, 1)]
    for first in range(0, len(matrix), step):
        rows = slice(first, first + step)
        columns = matrix[rows].T * np.sqrt(variance_weights[rows])
        terms = np.zeros((len(pulls), columns.shape[1]))
        for k, own in enumerate(concerned):
            terms[own] += pulls[own, k] @ (columns * scores[rows, k])
        yield terms


def _on_chi_squared(
    statistic: float, q: int, observed: np.ndarray, own_parts: np.ndarray, sample: Sample
) -> float:
    """Shift and scale the squared length of a sum of rows' terms to have the mean and variance of χ² on q.

    ``observed`` is the terms' sum of squares, and ``own_parts`` are their squared lengths. Those are fixed,
    whatever the terms' signs. So only the products of different rows vary, and they vary less than χ² says
    if a few rows make up much of the sum.
    """
    with_itself = own_parts**2 @ (1 / np.where(sample.weights > 0, sample.observations, 1))
    half_variance = np.square(observed).sum() - with_itself
    if not half_variance > 0:
        return statistic
    return max(float(q + (statistic - np.trace(observed)) * np.sqrt(q / half_variance)), 0.0)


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
    row_terms = partial(_row_terms, matrix, scores, pulls, data.variance_weights)
    squares = np.asarray(sum(terms @ terms.T for terms in row_terms()))
    observed = wald.product(wald.product(parts.varying, squares), parts.varying.T)
    fewest = data.count * np.diff(np.unique([0, *levels, 1])).min()
    trust = fewest / (fewest + _SCORE_PRIOR_ROWS * q)
    spread = trust * observed + (1 - trust) * np.trace(observed) / q * np.eye(q)
    root = inverse_cholesky(spread)
    whitener = wald.product(root, parts.varying)
    statistic = _on_chi_squared(
        float(np.square(root @ total).sum()),
        q,
        wald.product(wald.product(root, observed), root.T),
        np.concatenate([np.square(whitener @ terms).sum(axis=0) for terms in row_terms()]),
        smoothed.sample,
    )
    return Test(statistic, q, float(chdtrc(q, statistic)))


def test(smoothed: Fitted, bandwidth: float, hypothesis: Hypothesis) -> Test:
    fitted = smoothed.at_levels(hypothesis.involved)
    hypothesis = hypothesis._replace(matrix=hypothesis.matrix[:, hypothesis.involved])
    by_scores = _by_scores(fitted, hypothesis)
    linearised = robust.linearise_plain(fitted.sample, fitted.levels, fitted.estimates, bandwidth)
    by_wald = wald.test(fitted, covariance(linearised, fitted.sample), hypothesis)
    discounted = float(fitted.sample.size) ** 2 * by_wald.p_value
    return by_wald._replace(p_value=discounted) if discounted < by_scores.p_value else by_scores
