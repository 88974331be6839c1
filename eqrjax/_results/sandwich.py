"""Sandwich covariances of quantile regression, with the density estimates of R's quantreg."""

from collections.abc import Callable

import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._run.exact import exact_fits
from eqrjax._run.units import Units, whitened
from eqrjax.core._numerics.levels import hall_sheather
from eqrjax.core._numerics.loss import weighted_quantile

# Two fitted quantiles closer than this share of their typical distance pass through the same row.
_COINCIDENT = {"float64": 1e-6, "float32": 1e-2}
# A density-weighted Gram matrix with an eigenvalue below this share of its largest cannot be inverted.
_SINGULAR = 1e-12
# The ratio of a normal's interquartile range to its sd, as quantreg rounds it.
_NORMAL_IQR = 1.34
# Tables with a row for each observation are made in pieces of about this many numbers.
_PIECE = 2**22

# Maps a level's index to the density of each row's response at its fitted quantile.
Densities = Callable[[int], np.ndarray]


def difference_quotient(lower: np.ndarray, upper: np.ndarray, width: float, dtype: str) -> np.ndarray:
    """Return Hendricks and Koenker's (1992) densities from fits at τ ± width, or 0 where they cross."""
    distance = upper - lower
    rounding = 64 * np.finfo(float).eps * np.abs(upper).max()
    apart = distance > max(_COINCIDENT[dtype] * np.abs(distance).mean(), rounding)
    return np.where(apart, 2 * width / np.where(apart, distance, 1), 0)


def nid_densities(data: Dataset, levels: np.ndarray, units: Units) -> tuple[Densities, np.ndarray]:
    """Return difference-quotient densities, and whether the two fits behind each converged."""
    from scipy.special import ndtri

    width, design = hall_sheather(levels, ndtri(levels), data.count), data.design
    (lower, low_ok), (upper, high_ok) = (
        exact_fits(data.X, data.y, data.weights, levels + s * width, units) for s in (-1, 1)
    )

    def densities(k: int) -> np.ndarray:
        lowest, highest = design @ lower[k] - units.y_center, design @ upper[k] - units.y_center
        # Heavy ties can put both fits on one plane, and what then separates them is the solver's rounding.
        same = np.abs(highest - lowest).max() < np.finfo(units.dtype).eps ** 0.6 * units.y_scale
        return difference_quotient(lowest, highest, width[k], units.dtype) * (not same)

    return densities, low_ok & high_ok


def kernel_density(residual: np.ndarray, weights: np.ndarray | None, tau: float) -> np.ndarray:
    """Return Powell's (1991) normal-kernel estimates, or zeros if the residuals have no spread."""
    from scipy.special import ndtri

    w = np.ones(len(residual)) if weights is None else weights
    sd = np.sqrt(w @ np.square(residual - w @ residual / w.sum()) / (w.sum() - 1))
    quartiles = [weighted_quantile(residual, w, level) for level in (0.25, 0.75)]
    spread = min(sd, (quartiles[1] - quartiles[0]) / _NORMAL_IQR)
    if spread <= np.sqrt(np.finfo(float).eps) * np.median(np.abs(residual)) or spread <= _SINGULAR * sd:
        return np.zeros_like(residual)
    width = hall_sheather(np.asarray(tau), ndtri(tau), w.sum())
    bandwidth = (ndtri(tau + width) - ndtri(tau - width)) * spread
    return np.exp(-np.square(residual / bandwidth) / 2) / (np.sqrt(2 * np.pi) * bandwidth)


def kernel_densities(data: Dataset, levels: np.ndarray, estimates: np.ndarray) -> Densities:
    return lambda k: kernel_density(
        data.y - estimates[k, 0] - data.X @ estimates[k, 1:], data.weights, levels[k]
    )


def inverse_or_nan(matrix: np.ndarray) -> np.ndarray:
    """Invert a symmetric matrix in whitened coordinates, or return NaN, which the results then report."""
    values, vectors = np.linalg.eigh(np.nan_to_num(matrix, posinf=0, neginf=0))
    if not values[0] > _SINGULAR * values[-1]:
        return np.full_like(matrix, np.nan)
    return vectors / values @ vectors.T


def density_grams(matrix: np.ndarray, weights: np.ndarray, densities: Densities, count: int) -> np.ndarray:
    return np.stack([(matrix * (weights * densities(k))[:, None]).T @ matrix for k in range(count)])


def breads(data: Dataset, count: int, densities: Densities) -> np.ndarray:
    """Return for each level the B for which cov(θₖ, θₗ) = (min(τₖ, τₗ) − τₖτₗ) Bₖ Bₗᵀ."""
    matrix, transform = whitened(data.X, data.row_weights)
    return np.stack(
        [
            transform @ inverse_or_nan(gram)
            for gram in density_grams(matrix, data.row_weights, densities, count)
        ]
    )


def smoothed_terms(
    data: Dataset, levels: np.ndarray, estimates: np.ndarray, bandwidth: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the (n, K) smoothed scores, and their derivatives in the residuals."""
    from scipy.special import ndtr

    standardised = (data.y[:, None] - data.design @ estimates.T) / bandwidth
    return levels - ndtr(-standardised), np.exp(-(standardised**2) / 2) / (np.sqrt(2 * np.pi) * bandwidth)


def score_factor(matrix: np.ndarray, scores: np.ndarray, weights: np.ndarray, free: float) -> np.ndarray:
    """Return a (K, d, any) factor of the covariance of Σ wᵢ scoreᵢₖ zᵢ, with at most K·d columns.

    It is inflated for ``free`` fitted coefficients at each level, as least squares is.
    """
    size, count = scores.shape[1] * matrix.shape[1], weights.sum()
    total, step = np.zeros((size, size)), max(1, _PIECE // size)
    for first in range(0, len(matrix), step):
        rows = slice(first, first + step)
        terms = ((scores[rows] * np.sqrt(weights[rows, None]))[:, :, None] * matrix[rows, None, :]).reshape(
            -1, size
        )
        total += terms.T @ terms
    values, vectors = np.linalg.eigh(np.nan_to_num(total) * count / (count - free))
    return (vectors * np.sqrt(np.maximum(values, 0))).reshape(scores.shape[1], matrix.shape[1], size)
