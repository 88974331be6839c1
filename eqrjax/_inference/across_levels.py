"""Covariances of the fits that tie levels together, whose coefficients move only within a tangent space.

A tangent is the Δ of Lian, Zhao and Ma: a (K, 1 + p, free) basis, in whitened coordinates.
"""

from typing import NamedTuple

import numpy as np

from eqrjax._inference import sandwich
from eqrjax._inference.covariance import Covariance
from eqrjax._inference.densities import densities_of
from eqrjax._inference.fitted import Fitted
from eqrjax._input import options
from eqrjax._run import across_levels
from eqrjax._run.across_levels import Settings
from eqrjax._run.units import triangular_factor, whitened
from eqrjax.core._numerics.levels import banded_gram, score_covariance

# The GMM covariance holds about this many matrices with a row and a column for every coefficient.
_SQUARE_MATRICES = 8


class Decomposition(NamedTuple):
    """The singular value decomposition of the (p, K) whitened slopes, with its signs fixed."""

    left: np.ndarray  # (p, p)
    values: np.ndarray
    right: np.ndarray  # (min(p, K), K)
    transform: np.ndarray  # from whitened slopes to the caller's


def decompose(fitted: Fitted) -> Decomposition:
    _, transform = whitened(fitted.data.X, fitted.data.row_weights)
    left, values, right = np.linalg.svd(np.linalg.solve(transform[1:, 1:], fitted.estimates[:, 1:].T))
    right = right[: len(values)]
    signs = np.sign(right[np.arange(len(values)), np.abs(right).argmax(axis=1)])
    left[:, : len(values)] *= signs
    return Decomposition(left, values, right * signs[:, None], transform[1:, 1:])


def _common_tangent(count: int, p: int) -> np.ndarray:
    tangent = np.zeros((count, p + 1, count + p))
    tangent[:, 0, :count] = np.eye(count)
    tangent[:, 1:, count:] = np.eye(p) / np.sqrt(count)
    return tangent


def _low_rank_tangent(slopes: Decomposition, rank: int) -> np.ndarray:
    count = slopes.right.shape[1]
    frame = np.eye(len(slopes.left) + 1)
    frame[1:, 1:] = slopes.left
    own = np.einsum("kl,da->kdla", np.eye(count), frame[:, : rank + 1])
    shared = np.einsum("rk,da->kdra", slopes.right[:rank], frame[:, rank + 1 :])
    return np.concatenate([part.reshape(count, len(frame), -1) for part in (own, shared)], axis=2)


def _of_check_loss(fitted: Fitted, tangent: np.ndarray, kind: str) -> Covariance:
    """Return the covariance of a check-loss fit, by Theorem 3."""
    weights = fitted.data.row_weights
    matrix, transform = whitened(fitted.data.X, weights)
    hessians = sandwich.density_grams(matrix, weights, densities_of(kind, fitted), len(fitted.levels))
    bread = sandwich.inverse_or_nan(np.tensordot(tangent, hessians @ tangent, ((0, 1), (0, 1))))
    level_root = np.linalg.cholesky(score_covariance(fitted.levels))
    filling = np.tensordot(level_root, sandwich.design_root(fitted.data, matrix) @ tangent, (0, 0))
    return Covariance(transform @ tangent @ bread @ triangular_factor(filling.reshape(-1, len(bread))).T)


def _moment_weights(fitted: Fitted, settings: Settings, order: np.ndarray) -> np.ndarray:
    """Return the (n, K) densities by which the GMM weights its rows, for the levels in this order."""
    if settings.method != "density_gmm":
        return np.ones((len(fitted.data.y), len(order)))
    if settings.densities is None:
        return across_levels.working_densities(fitted.data, fitted.levels[order], fitted.units)
    return settings.densities[:, order]


def _of_gmm(fitted: Fitted, tangent: np.ndarray, kind: str, settings: Settings) -> Covariance:
    """Return the covariance of a GMM fit, by Theorem 4."""
    size = fitted.estimates.size
    options.fits_in_memory(
        _SQUARE_MATRICES * size**2, "The covariance across levels", "Use fewer levels, or .bootstrap()."
    )
    order = np.argsort(fitted.levels)
    levels = fitted.levels[order]
    tangent = tangent[order].reshape(size, -1)
    matrix, transform = whitened(fitted.data.X, fitted.data.row_weights)
    densities = np.column_stack([*map(densities_of(kind, fitted), order)])
    working = _moment_weights(fitted, settings, order)
    weighted = working * fitted.data.row_weights[:, None]
    root = np.linalg.cholesky(banded_gram(matrix, weighted, working, levels))
    slope = np.linalg.solve(root, banded_gram(matrix, weighted, densities, levels) @ tangent)
    filling = np.nan_to_num(slope)
    if fitted.data.sampled:
        # The moments' covariance is then not the one that weights them.
        spread = banded_gram(matrix, working * fitted.data.variance_weights[:, None], working, levels)
        filling = np.linalg.cholesky(spread).T @ np.linalg.solve(root.T, filling)
    factor = tangent @ sandwich.inverse_or_nan(slope.T @ slope) @ triangular_factor(filling).T
    return Covariance(transform @ factor.reshape(len(levels), len(transform), -1)[np.argsort(order)])


def composite_covariance(fitted: Fitted, kind: str) -> Covariance:
    return _of_check_loss(fitted, _common_tangent(len(fitted.levels), len(fitted.data.names)), kind)


def reduced_rank_covariance(fitted: Fitted, rank: int, settings: Settings, kind: str) -> Covariance:
    tangent = _low_rank_tangent(decompose(fitted), rank)
    if settings.method == "check_loss":
        return _of_check_loss(fitted, tangent, kind)
    return _of_gmm(fitted, tangent, kind, settings)


def along_the_factor(fitted: Fitted, chosen: np.ndarray) -> np.ndarray:
    """Return the one combination of the (m, p) chosen slopes that best shows a rank of 1 changing with τ."""
    to_whitened = np.linalg.pinv(chosen @ decompose(fitted).transform) @ chosen
    slopes = fitted.estimates[:, 1:] @ to_whitened.T
    longest = slopes[np.square(slopes).sum(axis=1).argmax()]
    return (longest @ to_whitened)[None, :] if longest.any() else chosen
