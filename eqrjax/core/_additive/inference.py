"""The errors of an additive fit. They allow for the bias of smoothing, by taking the penalty as a prior.

So a curve's intervals cover on average along it, and less at a sharp peak (Nychka, 1988).
"""

from typing import Any

from eqrjax.core._additive.solver import PATTERNS, Grid, mixing
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.design import gram, unpacked, upper_triangle
from eqrjax.core._numerics.distributions import normal_kernel, normal_probability
from eqrjax.core._numerics.levels import score_covariance


def _blocks(columns: AnyArray, weights: Any) -> AnyArray:
    """Return the matrix with a Gram matrix for each pair of patterns, under the rows' ``weights(r, s)``."""
    xp = namespace(columns)
    first, second = map(xp.asarray, upper_triangle(PATTERNS))
    each = arrays.stacked(lambda j: gram(columns, weights(first[j], second[j])), len(first), columns)
    order = PATTERNS * columns.shape[1]
    return unpacked(xp.moveaxis(each, 0, -1), PATTERNS).transpose(2, 0, 3, 1).reshape(order, order)


def _inverse(matrix: AnyArray) -> AnyArray:
    xp = namespace(matrix)
    root = arrays.inverse_cholesky(matrix + xp.diag(len(matrix) * arrays.epsilon(matrix) * xp.diag(matrix)))
    return root.T @ root


def _root(matrix: AnyArray) -> AnyArray:
    xp = namespace(matrix)
    sd = xp.sqrt(xp.diag(matrix))
    return sd[:, None] * arrays.symmetric_root(matrix / xp.outer(sd, sd))


def linearise_additive(
    sample: Sample, levels: AnyArray, estimates: AnyArray, grid: Grid, places: AnyArray
) -> Linearised:
    xp, d = namespace(sample.y), sample.X.shape[1]
    precision = sample.weights / grid.spread**2
    center = precision @ sample.X / precision.sum()
    columns = xp.column_stack([xp.ones_like(sample.y), sample.X - center])
    ridge = xp.pad(grid.ridge, ((0, 0), (1, 0)))
    residual, weighted = grid.residuals(sample.X, sample.y), grid.patterns.T * grid.importance
    scores = weighted @ (grid.taus[:, None] - normal_probability(-residual / grid.bandwidth))

    # A row draws the fit towards itself by its leverage in each pattern. For that share of it, its own
    # residual says nothing, and the mean density and score of all the rows stand in.
    leverage = (columns @ _inverse(gram(columns, precision) + xp.diag(ridge[0])) * columns).sum(axis=1)
    hidden = xp.minimum(
        leverage * sample.own_weights / grid.spread**2 * grid.freedom.sum() / grid.freedom[0].sum(), 1
    )
    density = (1 - hidden) * normal_kernel(residual, grid.bandwidth) + hidden * grid.density[:, None]
    hessian = _blocks(columns, lambda r, s: weighted[r] * grid.patterns[:, s] @ density * precision)
    bread = _inverse(hessian + xp.diag(ridge.ravel()))
    typical = scores * sample.weights @ scores.T / sample.weights.sum()
    variance = sample.variance_weights / grid.spread**2
    filling = _blocks(columns, lambda r, s: variance * (scores[r] * scores[s] + hidden * typical[r, s]))
    # Each level's coefficients, from the patterns' scores.
    gains = xp.tensordot(mixing(places) @ grid.patterns, bread.reshape(PATTERNS, d + 1, -1)[:, 1:], 1)

    # A level's height at the centre is set by the share of rows below it.
    def height_of(k: Any) -> tuple[AnyArray, AnyArray]:
        own = sample.residuals(estimates[k, None])[0]
        return levels[k] - (own < 0), normal_kernel(own, grid.bandwidth * grid.spread) @ sample.weights

    def influence(k: Any) -> AnyArray:
        pulls = gains[k].reshape(d, PATTERNS, d + 1)
        slopes = sum(pulls[:, r] @ columns.T * (scores[r] / grid.spread) for r in range(PATTERNS))
        below, slope = height_of(k)
        return xp.concat([(below / slope)[None], slopes * xp.sqrt(1 + hidden)])

    slopes = arrays.stacked(lambda k: height_of(k)[1], len(levels), levels)
    heights = (
        arrays.symmetric_root(score_covariance(levels))
        * xp.sqrt(sample.variance_weights.sum())
        / slopes[:, None]
    )
    factor = xp.pad(gains @ _root(filling), ((0, 0), (1, 0), (len(levels), 0)))
    factor += xp.pad(heights[:, None], ((0, 0), (0, d), (0, len(filling))))
    transform = xp.eye(d + 1, dtype=center.dtype) - xp.pad(center[None], ((0, d), (1, 0)))
    bias = transform[:, 1:] @ gains * xp.sqrt(grid.dispersion[:, None] * ridge).ravel()
    return Linearised(estimates, influence, transform, independent=Covariance(factor), bias=bias)
