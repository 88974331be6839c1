"""The errors of an additive fit. They allow for the bias of smoothing, by taking the penalty as a prior.

So a curve's intervals cover on average along it, and less at a sharp peak (Nychka, 1988).
"""

from typing import Any

from eqrjax.core._additive.solver import GRID_LEVELS, PATTERNS, Grid, mixing
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.sample import Sample
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.design import gram, unpacked, upper_triangle
from eqrjax.core._numerics.distributions import normal_kernel, normal_probability
from eqrjax.core._numerics.levels import score_factor

_FEWEST_DOF = 3
_NUMBERS_AT_ONCE = 2**22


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


def _quadratic_forms(matrix: AnyArray, columns: AnyArray) -> AnyArray:
    """Return xᵀAx for each row x. Many rows are taken in parts, to save a copy of the design."""
    xp = namespace(columns)
    parts = xp.array_split(columns, 1 + columns.size // _NUMBERS_AT_ONCE)
    return xp.concat([(part @ matrix * part).sum(axis=1) for part in parts])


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
    columns = xp.column_stack([xp.ones_like(sample.y), sample.X])
    columns -= xp.pad(center, (1, 0))
    ridge = xp.pad(grid.ridge, ((0, 0), (1, 0)))
    residual, weighted = grid.residuals(sample.X, sample.y), grid.patterns.T * grid.importance

    def scores_of(residual: AnyArray) -> AnyArray:
        return weighted @ (grid.taus[:, None] - normal_probability(-residual / grid.bandwidth))

    # A row draws each pattern towards itself by its leverage, which is undone. Where that is large, its
    # residual says little, and the mean density and score of all the rows stand in.
    scatter = gram(columns, precision)
    leverage = arrays.stacked(
        lambda r: _quadratic_forms(_inverse(scatter + xp.diag(ridge[r])), columns), PATTERNS, ridge
    )
    leverage = xp.minimum(leverage * sample.own_weights / grid.spread**2, 1)
    residual = residual + grid.patterns @ (leverage * scores_of(residual))
    scores, hidden = scores_of(residual), leverage[0]
    density = (1 - hidden) * normal_kernel(residual, grid.bandwidth) + hidden * grid.density[:, None]
    hessian = _blocks(columns, lambda r, s: weighted[r] * grid.patterns[:, s] @ density * precision)
    bread = _inverse(hessian + xp.diag(ridge.ravel()))
    typical = scores * sample.weights @ scores.T / sample.weights.sum()
    variance = sample.variance_weights / grid.spread**2
    filling = _blocks(
        columns, lambda r, s: variance * ((1 - hidden) * scores[r] * scores[s] + hidden * typical[r, s])
    )
    # Each level's coefficients, from the patterns' scores.
    gains = xp.tensordot(mixing(places) @ grid.patterns, bread.reshape(PATTERNS, d + 1, -1)[:, 1:], 1)

    # A level's height at the centre is set by the share of rows below it.
    widths = mixing(xp.clip(places, 0, GRID_LEVELS - 1)) @ grid.bandwidth

    def near(k: Any) -> tuple[AnyArray, AnyArray]:
        """Return the rows' total density at a level, and how many of them tell it."""
        own = normal_kernel(sample.residuals(estimates[k, None])[0], widths[k] * grid.spread)
        return own @ sample.weights, (own @ sample.weights) ** 2 / (own**2 @ sample.variance_weights)

    totals, counts = arrays.stacked(near, len(levels), levels)

    def influence(k: Any) -> AnyArray:
        pulls = gains[k].reshape(d, PATTERNS, d + 1)
        slopes = sum(pulls[:, r] @ columns.T * (scores[r] / grid.spread) for r in range(PATTERNS))
        below = levels[k] - (sample.residuals(estimates[k, None])[0] < 0)
        return xp.concat([(below / totals[k])[None], slopes])

    heights = score_factor(levels) * xp.sqrt(sample.variance_weights.sum()) / totals[:, None]
    factor = xp.pad(gains @ _root(filling), ((0, 0), (1, 0), (heights.shape[1], 0)))
    factor += xp.pad(heights[:, None], ((0, 0), (0, d), (0, len(filling))))
    transform = xp.eye(d + 1, dtype=center.dtype) - xp.pad(center[None], ((0, d), (1, 0)))
    bias = transform[:, 1:] @ gains * xp.sqrt(grid.dispersion[:, None] * ridge).ravel()
    # A density from m rows has a relative variance of 1/m, as an sd has on m/2 degrees of freedom.
    independent = Covariance(factor, dof=xp.maximum(counts / 2, _FEWEST_DOF)[:, None])
    return Linearised(estimates, influence, transform, independent=independent, bias=bias)
