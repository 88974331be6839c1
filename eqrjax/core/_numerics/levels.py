"""Formulas in the quantile levels. They take NumPy or JAX arrays, and return the same kind."""

from typing import Any

from eqrjax.core._numerics.design import gram

# Hall and Sheather's bandwidth is tuned for intervals of 95% confidence.
_NORMAL_975 = 1.959963984540054


def hall_sheather(levels: Any, normal_quantiles: Any, count: Any) -> Any:
    """Return the bandwidth in τ of Hall and Sheather (1988), halved until τ ± h lies inside (0, 1)."""
    xp = levels.__array_namespace__()
    squared = normal_quantiles**2
    width = (_NORMAL_975**2 * 1.5 * xp.exp(-squared) / (2 * xp.pi * (2 * squared + 1) * count)) ** (1 / 3)
    halvings = xp.maximum(xp.floor(xp.log2(width / xp.minimum(levels, 1 - levels))) + 1, 0)
    return width / 2**halvings


def difference_quotient(spacing: Any, width: Any, floor: Any, *, drop_below_floor: bool) -> Any:
    """Return the densities of Hendricks and Koenker (1992), from the spacing of fits at τ ± ``width``.

    They are 2 · width / spacing. Where the fits cross or nearly do, the spacing is raised to ``floor`` or,
    with ``drop_below_floor``, the density is zero. ``width`` and ``floor`` broadcast to ``spacing``.
    """
    xp = spacing.__array_namespace__()
    width = xp.broadcast_to(width, spacing.shape)
    floor = xp.broadcast_to(floor, spacing.shape)
    if not drop_below_floor:
        return 2 * width / xp.maximum(spacing, floor)
    apart = spacing > floor
    return xp.where(apart, 2 * width / xp.where(apart, spacing, 1), 0)


def score_covariance(levels: Any) -> Any:
    """Return V, the covariance of the levels' scores: min(τ, τ′) − ττ′."""
    xp = levels.__array_namespace__()
    return xp.minimum(levels[:, None], levels[None, :]) - levels[:, None] * levels[None, :]


def score_factor(levels: Any) -> Any:
    """Return a (K, K + 1) factor of V, from the independent steps of the scores' Brownian bridge."""
    xp = levels.__array_namespace__()
    ends = xp.concat([xp.sort(levels), 0 * levels[:1] + 1])
    steps = xp.sqrt(xp.diff(ends, prepend=0 * levels[:1]))
    return ((ends[None, :] <= levels[:, None]).astype(levels.dtype) - levels[:, None]) * steps[None, :]


def scores_on_shares(matrix: Any, weights: Any, shares: Any, levels: Any) -> Any:
    """Return the (Kd, Kd) covariance of the levels' sums Σ wᵢ sharesₖᵢ ψₖᵢ zᵢ, for known (K, n) shares."""
    xp = matrix.__array_namespace__()
    rows = (shares.T[:, :, None] * matrix[:, None, :]).reshape(len(matrix), -1)
    return gram(rows, weights) * xp.kron(
        score_covariance(levels), xp.ones((matrix.shape[1],) * 2, rows.dtype)
    )


def score_correlation(levels: Any) -> Any:
    sd = (levels * (1 - levels)) ** 0.5
    return score_covariance(levels) / (sd[:, None] * sd[None, :])


def score_precision(levels: Any) -> Any:
    """Return V⁻¹ for increasing levels. It is tridiagonal, since the scores are a Brownian bridge."""
    xp = levels.__array_namespace__()
    inverse_gaps = 1 / xp.diff(xp.concat([0 * levels[:1], levels, 0 * levels[:1] + 1]))
    return (
        xp.diag(inverse_gaps[:-1] + inverse_gaps[1:])
        - xp.diag(inverse_gaps[1:-1], 1)
        - xp.diag(inverse_gaps[1:-1], -1)
    )


def banded_gram(matrix: Any, left: Any, right: Any, levels: Any) -> Any:
    """Return the (Kd, Kd) matrix with blocks V⁻¹ₖₗ Σᵢ leftᵢₖ rightᵢₗ zᵢzᵢᵀ, for increasing levels."""
    xp = matrix.__array_namespace__()
    count = len(levels)
    # V⁻¹ is tridiagonal, so only the blocks on, above and below the diagonal need a Gram matrix.
    weights = xp.concat([left * right, left[:, :-1] * right[:, 1:], left[:, 1:] * right[:, :-1]], axis=1)
    row, column = xp.arange(count)[:, None], xp.arange(count)[None, :]
    band = xp.where(column > row, count + row, xp.where(column < row, 2 * count - 1 + column, row))
    blocks = gram(matrix, weights)[band] * score_precision(levels)[:, :, None, None]
    return xp.moveaxis(blocks, 1, 2).reshape(count * matrix.shape[1], -1)
