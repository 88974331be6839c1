"""Saying when an exact fit is one of many that are as good, and they differ by enough to matter.

The solvers end inside the set of optima. So that set is more than a point just when the rows on the fitted
plane leave it free to move, and it reaches as far as the next row that the plane meets.
"""

import numpy as np

from eqrjax._errors import listed, warn
from eqrjax._inference.baseline import linearise_robust
from eqrjax._inference.fitted import Fitted
from eqrjax._run.threads import one_blas_thread
from eqrjax.core._inference.dependence import covariance
from eqrjax.core._inference.sample import whitened
from eqrjax.core._numerics.design import gram
from eqrjax.core._numerics.loss import check_loss

# A slope's range over the optima is worth a warning from this share of its standard error.
_NOTICEABLE = 0.5
# A direction is free if the rows on the plane hold it by less than this share of what they hold the firmest.
_FREE = 1e-10
# The loss is flat along a move if it rises by less than this share of the move's own size.
_FLAT = 1e-3
# A residual holds at most this many roundings of the terms that make its fitted value.
_ROUNDINGS = 8


def _free_directions(on_plane: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(on_plane.T @ on_plane)
    return vectors[:, values <= _FREE * values[-1]]


def _ranges(fitted: Fitted, k: int, matrix: np.ndarray, slopes: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return a lower bound on how far each slope can move at no cost.

    ``slopes`` undoes the whitening of ``matrix``, and ``sizes`` bounds each column of the design.
    """
    found = np.zeros(len(slopes))
    residual, weights = fitted.residual(k), fitted.data.row_weights
    rounding = _ROUNDINGS * np.finfo(float).eps * (np.abs(fitted.estimates[k]) @ sizes)
    is_on = np.abs(residual) <= fitted.units.resolution + rounding
    free, is_off = _free_directions(matrix[is_on & (weights > 0)]), ~is_on & (weights > 0)
    if not free.size or not is_off.any():
        return found
    rows, residual, weights = matrix[is_off] @ free, residual[is_off], weights[is_off]
    along, tau = slopes @ free, fitted.levels[k]
    # For each slope, find a direction that changes it much and moves the plane little at the nearest rows.
    # Weighing each row by one over its squared residual does that. The plane then goes as far as it can.
    directions = along @ np.linalg.pinv(
        gram(rows, np.square(np.abs(residual).min() / residual)), hermitian=True
    )
    for j in np.flatnonzero(np.linalg.norm(along, axis=1) > _FREE**0.5 * np.linalg.norm(slopes, axis=1)):
        moves = rows @ directions[j]
        rates = moves / residual
        for rate in (rates.max(), rates.min()) if rates.min() < 0 < rates.max() else ():
            rise = weights @ (check_loss(residual - moves / rate, tau) - check_loss(residual, tau))
            if rise < _FLAT * np.abs(weights * moves / rate).max():
                found[j] += abs(along[j] @ directions[j] / rate)
    return found


def warn_unless_unique(fitted: Fitted) -> None:
    data = fitted.data
    if not len(fitted.levels) or not data.names or data.count <= data.order:
        return
    with one_blas_thread():
        matrix, transform = whitened(data.X, data.row_weights, data.intercept)
        sizes = np.append(1, np.maximum(data.X.max(axis=0), -data.X.min(axis=0)))
        ranges = np.array(
            [_ranges(fitted, k, matrix, transform[1:], sizes) for k in range(len(fitted.levels))]
        )
        if not (is_loose := ranges.any(axis=1)).any():
            return
        loose, ranges = fitted.at_levels(is_loose), ranges[is_loose]
        errors = covariance(linearise_robust(loose), loose.sample, data.dependence).errors()[:, 1:]
    shares = np.divide(ranges, errors, out=np.zeros_like(ranges), where=errors > 0)
    if shares.max() > _NOTICEABLE:
        k, j = np.unravel_index(shares.argmax(), shares.shape)
        warn(
            f"The solution is not unique at tau = {listed(loose.levels[shares.max(axis=1) > _NOTICEABLE])}. "
            f"Fits that are as good differ by at least {ranges[k, j]:.2g} in the slope of {data.names[j]!r}, "
            f"or {shares[k, j]:.1f} of its standard error. This one lies amid them, and other software may "
            "give another. smoothed_qr has a single solution."
        )
