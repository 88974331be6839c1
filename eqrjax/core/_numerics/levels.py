"""Formulas in the quantile levels. They take NumPy or JAX arrays, and return the same kind."""

from typing import Any

_NORMAL_975 = 1.959963984540054


def hall_sheather(levels: Any, normal_quantiles: Any, count: Any) -> Any:
    """Return the bandwidth in τ of Hall and Sheather (1988), halved until τ ± h lies inside (0, 1)."""
    xp, squared = levels.__array_namespace__(), normal_quantiles**2
    width = (_NORMAL_975**2 * 1.5 * xp.exp(-squared) / (2 * xp.pi * (2 * squared + 1) * count)) ** (1 / 3)
    return width / 2 ** xp.maximum(xp.floor(xp.log2(width / xp.minimum(levels, 1 - levels))) + 1, 0)


def score_covariance(levels: Any) -> Any:
    """Return V, the covariance of the levels' scores: min(τ, τ′) − ττ′."""
    xp = levels.__array_namespace__()
    return xp.minimum(levels[:, None], levels[None, :]) - levels[:, None] * levels[None, :]


def score_precision(levels: Any) -> Any:
    """Return V⁻¹ for increasing levels. It is tridiagonal, since the scores are a Brownian bridge."""
    xp = levels.__array_namespace__()
    inverse_gaps = 1 / xp.diff(xp.concat([0 * levels[:1], levels, 0 * levels[:1] + 1]))
    return (
        xp.diag(inverse_gaps[:-1] + inverse_gaps[1:])
        - xp.diag(inverse_gaps[1:-1], 1)
        - xp.diag(inverse_gaps[1:-1], -1)
    )


def level_grams(matrix: Any, weights: Any) -> Any:
    """Return Σᵢ wᵢₖ zᵢzᵢᵀ for each column k of the weights, as (K, d, d), with no n × d × d array."""
    xp = matrix.__array_namespace__()
    if xp.__name__ == "numpy":
        return xp.stack([weights.T @ (matrix * column[:, None]) for column in matrix.T], axis=1)
    from jax import lax

    return xp.moveaxis(lax.map(lambda column: weights.T @ (matrix * column[:, None]), matrix.T), 0, 1)


def banded_gram(matrix: Any, left: Any, right: Any, levels: Any) -> Any:
    """Return the (Kd, Kd) matrix with blocks V⁻¹ₖₗ Σᵢ leftᵢₖ rightᵢₗ zᵢzᵢᵀ, for increasing levels."""
    xp, count = matrix.__array_namespace__(), len(levels)
    products = xp.concat([left * right, left[:, :-1] * right[:, 1:], left[:, 1:] * right[:, :-1]], axis=1)
    row, column = xp.arange(count)[:, None], xp.arange(count)[None, :]
    band = xp.where(column > row, count + row, xp.where(column < row, 2 * count - 1 + column, row))
    blocks = level_grams(matrix, products)[band] * score_precision(levels)[:, :, None, None]
    return xp.moveaxis(blocks, 1, 2).reshape(count * matrix.shape[1], -1)
