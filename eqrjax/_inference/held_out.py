"""Folds that can all be fitted, and what the rows that they hold out say about new ones."""

import itertools
import numbers
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds, given_folds
from eqrjax._run.resampling import fold_weights
from eqrjax.core._numerics.loss import weighted_quantile

# How many times the folds are dealt before giving up on finding ones that can all be fitted.
_DEALS = 10
# A row with more leverage than this determines a coefficient alone.
_FULL_LEVERAGE = 1 - 1e-8
# So that 9 rows are enough for a level of 1 − 0.9.
_COUNT_DECIMALS = 9
# `_BLUR`, `_MOST_ERRORS` and `_SNAP` were tuned on the prediction trial.
# A smoothed quantile's kernel has this many standard errors of the mean as its sd: about twice a decile's.
_BLUR = 3.0
# It is sought within about this many of those sds of the plain quantile.
_REACH = 6.0
# It stays between the plain quantiles this many standard errors of the level away, so as not to blur ties.
_MOST_ERRORS = 1.5
_ROUNDING = 1e-12
# A response is heavily tied at a value that holds this share of the rows, and more than this many.
_TIED_SHARE = 0.02
_TIED_ROWS = 2
# A band takes in such a value if that lengthens it by at most this share.
_SNAP = 0.1


def is_dealt(folds: Any) -> bool:
    """Whether ``folds`` is a number, and so leaves the choice of rows to us."""
    return isinstance(folds, numbers.Number) or getattr(folds, "shape", None) == ()


def _orthonormal_design(X: np.ndarray, weights: np.ndarray, intercept: bool) -> np.ndarray:
    """Return a basis of the weighted design, in which a row's squared length is its leverage."""
    centered = np.column_stack([np.ones(len(X)), X - X.mean(axis=0)]) if intercept else X
    return np.linalg.qr(centered * np.sqrt(weights)[:, None]).Q


def _with_full_rank(folds: Folds, X: np.ndarray, intercept: bool) -> Folds:
    """Give each fold's training set the fewest held-out rows that it needs to tell the columns apart."""
    from scipy.linalg import qr

    weights = folds.train[0] + folds.held[0]
    white = _orthonormal_design(X, weights, intercept)
    held = folds.held.copy()
    for fold, train in zip(held, folds.train, strict=True):
        rows = np.flatnonzero((fold > 0) & (train == 0))
        if len(rows) and np.count_nonzero(train) > white.shape[1]:
            left, values, _ = np.linalg.svd(white[rows], full_matrices=False)
            missing = left[:, values > _FULL_LEVERAGE]
            if missing.size:
                fold[rows[qr(missing.T, pivoting=True)[2][: missing.shape[1]]]] = 0
    return Folds(weights - held, held)


def checked_folds(
    data: Dataset, folds: Any, generator: np.random.Generator, refusal: str, columns: Any = slice(None)
) -> Folds:
    """Return folds in whose training rows these columns have full rank. ``refusal`` has a place for a cause.

    Where we deal the rows, one that alone determines a coefficient, such as the only member of a category,
    is never held out. If no deal serves, as with many categories of two, the last keeps a few more rows.
    """
    weights = data.row_weights

    def deal() -> Folds:
        leverage = np.square(_orthonormal_design(data.X[:, columns], weights, data.intercept)).sum(axis=1)
        count = options.whole(folds, "folds", 2, int(data.count))
        held = fold_weights(weights, data.y, count, generator) * (leverage < _FULL_LEVERAGE)
        return Folds(weights - held, held)

    def attempts() -> Iterator[Folds]:
        for _ in range(_DEALS):
            yield (dealt := deal())
        yield _with_full_rank(dealt, data.X[:, columns], data.intercept)

    for found in attempts() if is_dealt(folds) else [given_folds(data, folds, generator)]:
        causes = (data.why_unidentified(train, columns, " in a training fold") for train in found.train)
        cause = next(filter(None, causes), None)
        if cause is None:
            return found
    raise InputError(refusal.format(cause) + (" More folds may also help." if is_dealt(folds) else ""))


class HeldOut(NamedTuple):
    """A model's residuals on rows that it was not fitted to. A row may appear once for each fold."""

    residuals: np.ndarray  # (K, m), or (candidates, K, m)
    weights: np.ndarray  # (m,), or for a censored response (K, m)

    def losses(self, levels: np.ndarray) -> np.ndarray:
        return self.residuals * (levels[:, None] - (self.residuals < 0))

    def centred(self, levels: np.ndarray) -> "HeldOut":
        """Move the residuals of each level, and of any leading axis, so that their quantile is zero."""
        flat = self.residuals.reshape(-1, len(self.weights))
        centres = [
            weighted_quantile(row, self.weights, tau) for row, tau in zip(flat, itertools.cycle(levels))
        ]
        return self._replace(residuals=self.residuals - np.reshape(centres, (*self.residuals.shape[:-1], 1)))

    def quantile(self, k: int, tau: float) -> float:
        """Return what a new residual of level k falls below with probability τ.

        The j-th of m residuals has a new one below it with probability j/(m + 1).
        """
        weights = np.broadcast_to(self.weights, self.residuals.shape)[k]
        count = weights.sum()
        position = np.clip(((count + 1) * tau - 1) / max(count - 1, 1), 0, 1)
        return float(weighted_quantile(self.residuals[k], weights, position))

    def smoothed_quantile(self, k: int, tau: float) -> float:
        """Return the quantile of the residuals blurred by a normal kernel, which is less noisy.

        It also lies further out, by a share of order 1/m, as a quantile with that much uncertainty should.
        """
        from scipy.optimize import brentq
        from scipy.special import ndtr, ndtri

        count = self.weights.sum()
        residuals = self.residuals[k]
        low, high = (weighted_quantile(residuals, self.weights, decile) for decile in (0.1, 0.9))
        bandwidth = _BLUR * (high - low) / (2 * ndtri(0.9) * np.sqrt(count))
        start = weighted_quantile(residuals, self.weights, tau)
        if not bandwidth > _ROUNDING * np.abs(start):
            return float(start)
        distances = (residuals - start) / bandwidth

        def excess(step: float) -> float:
            return ndtr(step - distances) @ self.weights / count - tau

        # Far out in a heavy tail, the residuals are too far apart for the kernel to join them.
        reach = _REACH + abs(ndtri(tau))
        if excess(-reach) * excess(reach) > 0:
            return self.quantile(k, tau)
        smoothed = start + bandwidth * brentq(excess, -reach, reach)
        margin = _MOST_ERRORS * np.sqrt(tau * (1 - tau) / count)
        if tau - margin > 0:
            smoothed = max(smoothed, weighted_quantile(residuals, self.weights, tau - margin))
        if tau + margin < 1:
            smoothed = min(smoothed, weighted_quantile(residuals, self.weights, tau + margin))
        return float(smoothed)

    def band(self, levels: np.ndarray, coverage: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the two levels nearest a central band's edges, and the shift that calibrates each."""
        tail = (1 - coverage) / 2
        count = self.weights.sum(axis=-1).min()
        if round((count + 1) * tail, _COUNT_DECIMALS) < 1:
            raise InputError(
                f"A band of coverage {coverage:g} needs {np.ceil(round(1 / tail - 1, _COUNT_DECIMALS)):.0f} "
                f"held-out rows to calibrate it, and there are {count:.0f}. Ask for a lower coverage."
            )
        edges = np.array([tail, 1 - tail])
        nearest = np.abs(levels - edges[:, None]).argmin(axis=1)
        if self.weights.ndim == 2 and not np.allclose(levels[nearest], edges):
            raise InputError(
                f"Under censoring, a band of coverage {coverage:g} needs estimates at tau = {listed(edges)}. "
                "Fit those levels, or ask for the coverage between two that can be estimated."
            )
        return nearest, np.array([self.quantile(k, tau) for k, tau in zip(nearest, edges, strict=True)])


def with_near_ties(band: np.ndarray, data: Dataset) -> np.ndarray:
    """Widen an (n, 2) band to any heavily tied response that it just misses.

    An edge that should lie on such a value is on either side of it by chance, and all its rows with it.
    """
    values, codes = np.unique(data.y, return_inverse=True)
    shares = np.bincount(codes, data.row_weights) / data.count
    tied = values[(shares >= _TIED_SHARE) & (np.bincount(codes, data.observations) > _TIED_ROWS)]
    fences = np.concatenate([[-np.inf], tied, [np.inf]])
    below = fences[np.searchsorted(tied, band[:, 0], "right")]
    above = fences[np.searchsorted(tied, band[:, 1], "left") + 1]
    nearest = np.column_stack([below, above])
    return np.where(np.abs(nearest - band) <= _SNAP * np.diff(band), nearest, band)


def held_out(data: Dataset, folds: Folds, predict: Callable[[int, np.ndarray], np.ndarray]) -> HeldOut:
    """Gather residuals from ``predict(fold, rows)``, whose last axis is the row."""
    times = folds.held.sum(axis=0)
    once = folds.scored(data) / np.where(times > 0, times, 1)
    each = [np.flatnonzero(held) for held in folds.held]
    residuals = [data.y[rows] - predict(fold, rows) for fold, rows in enumerate(each)]
    return HeldOut(np.concatenate(residuals, axis=-1), (folds.held * once)[folds.held > 0])


def of_estimates(data: Dataset, folds: Folds, estimates: np.ndarray) -> HeldOut:
    """Gather the residuals of (folds, K, 1 + p) estimates."""
    return held_out(
        data, folds, lambda fold, rows: estimates[fold, :, :1] + estimates[fold, :, 1:] @ data.X[rows].T
    )


def on_rows(found: HeldOut, data: Dataset, folds: Folds, levels: np.ndarray) -> HeldOut:
    """Restate the residuals of a censored response as those of each level's own rows."""
    if (rows := data.rows_at(levels)) is None:
        return found
    _, held = np.nonzero(folds.held)
    return HeldOut(found.residuals + (rows.response - data.y)[:, held], found.weights * rows.shares[:, held])
