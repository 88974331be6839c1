"""The penalties that cross-validation tries by default. Everything here takes NumPy or JAX arrays."""

from eqrjax.core._linear.penalty import Shape
from eqrjax.core._numerics.arrays import AnyArray, namespace

GRID_POINTS = 50
# The ends of the grids were tuned on the prediction trial.
# The lasso's grid ends at this share of the noise in the score of a weak direction, and within the next
# share of where it starts.
_SHARE_OF_NOISE = 0.1
_WIDEST_LASSO_GRID = 1e-6
# A ridge's grid runs from the first times the largest variance to the second times a weak direction's.
_STRONGEST_RIDGE = 10.0
_WEAKEST_RIDGE = 0.002
# A variance below this power of the type's precision, as a share of the largest, is rounding.
_ROUNDING_POWER = 1.28


def weak_variance(variances: AnyArray) -> AnyArray:
    """Return the lower quartile of the principal components' variances. The least may be tiny by chance."""
    xp = namespace(variances)
    is_real = variances > xp.finfo(variances.dtype).eps ** _ROUNDING_POWER * variances.max()
    return xp.nanquantile(xp.where(is_real, variances, xp.where(is_real.any(), xp.nan, 1)), 0.25)


def balanced_scores(
    residual: AnyArray, weights: AnyArray, levels: AnyArray, resolution: AnyArray
) -> AnyArray:
    """Return the (K, n) scores of exact fits. The rows on a fit share what makes them add up to zero."""
    xp = namespace(residual)
    on_fit = xp.abs(residual) <= resolution
    scores = xp.where(on_fit, 0, levels[:, None] - (residual < 0))
    balance = -(scores @ weights) / xp.maximum(on_fit @ weights, xp.finfo(scores.dtype).tiny)
    return xp.where(on_fit, balance[:, None], scores)


def default_grid(
    X: AnyArray,
    weights: AnyArray,
    levels: AnyArray,
    scores: AnyArray,
    variances: AnyArray,
    shape: Shape,
    count: int,
) -> AnyArray:
    """Return (K, count) penalties, from one that leaves no slope to one that hardly matters.

    ``X`` is in working units, with principal components of these ``variances``. The ``scores`` are those of
    the fit on the kept columns alone.
    """
    xp = namespace(X)
    n, p = X.shape
    weak, ratio = weak_variance(variances), shape.l1_ratio
    least, greatest = (xp.where(shape.factors > 0, shape.x_scale, end) for end in (xp.inf, 0))
    least, greatest = least.min(), greatest.max()
    gradient = (scores * weights / weights.sum()) @ X
    noise = xp.sqrt(levels * (1 - levels) / weights.sum())
    highest = xp.maximum((xp.abs(gradient) * shape.x_scale * shape.factors).max(axis=1), noise * least)
    lowest = _SHARE_OF_NOISE * noise * xp.sqrt(weak * min(1, n / p)) * least
    lowest = xp.maximum(lowest, _WIDEST_LASSO_GRID * highest * least / greatest)
    strongest = _STRONGEST_RIDGE * xp.maximum(variances.max(), 1) * greatest**2 / shape.y_scale
    weakest = _WEAKEST_RIDGE * weak * least**2 / shape.y_scale

    def for_part(size: AnyArray, share: AnyArray) -> AnyArray:
        """Return the alpha at which the lasso's or the ridge's part has this size."""
        return xp.where(share > 0, size / xp.where(share > 0, share, 1), xp.inf)

    start = xp.where(ratio > 0, for_part(highest, ratio), strongest)
    return xp.geomspace(
        start, xp.minimum(for_part(lowest, ratio), for_part(weakest, 1 - ratio)), count, axis=1
    )
