"""Running penalised fits: exact ones, and approximate paths along a grid of penalties."""

from typing import Any, NamedTuple

import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._models.penalized.coordinates import Candidates, Coordinates
from eqrjax._results.saved import saved_as
from eqrjax._run import batch, exact, padding
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core._linear.interior_point import Effort
from eqrjax.core._linear.penalised import PenalizedFit, fit_penalised
from eqrjax.core._linear.penalised_path import Decomposed, Path, solve_path
from eqrjax.core._linear.penalty import Shape, shape_of
from eqrjax.core._linear.penalty_grid import balanced_scores, default_grid
from eqrjax.core._numerics.subspace import split_columns

# How many numbers a path holds for each row and each predictor, apart from its results.
_PATH_NUMBERS = 8
# An exact fit holds about this many copies of X.
_DESIGN_COPIES = 4


@saved_as("penalty_settings")
class Settings(NamedTuple):
    name: str
    l1_ratio: float = 1.0
    gamma: float | None = None
    keep: tuple[int, ...] = ()
    standardize: bool = True  # whether the penalty is stated in working units, or in the caller's

    def shape(self, units: Units) -> Shape:
        x_scale = np.where(np.isfinite(units.x_scale) & (not self.standardize), units.x_scale, 1)
        y_scale = 1 if self.standardize else units.y_scale
        return shape_of(self.name, self.l1_ratio, self.gamma, self.keep, units.cast(x_scale), y_scale)


class _Data(NamedTuple):
    X: Any
    y: Any
    weights: Any
    shape: Shape


class _Task(NamedTuple):
    tau: Any
    alpha: Any  # one for an exact fit, and the grid for a path
    bandwidth: Any = None


def _exact(data: _Data, task: _Task, *, name: str) -> tuple[PenalizedFit, Effort]:
    return fit_penalised(data.X, data.y, task.tau, data.weights, task.alpha, name, data.shape)


def exact_fits(
    data: Dataset,
    whole: Coordinates,
    weights: np.ndarray,
    levels: np.ndarray,
    alphas: np.ndarray,
    settings: Settings,
) -> Candidates:
    """Fit each level at its own alpha, under each row of the (B, n) weights, as one candidate."""
    units = whole.units
    X, y = (padding.with_copies(values, weights) for values in (whole.X, units.response(data.y)))
    shared = _Data(X, y, padding.with_zeros(units.cast(weights)), settings.shape(units))
    with batch.precision(units.dtype):
        found, effort = map_reweighted(
            _exact,
            shared,
            _Task(units.cast(levels), units.cast(alphas)),
            item_bytes=_DESIGN_COPIES * whole.X.nbytes + exact.solver_bytes(sum(whole.X.shape)),
            most=1,
            lean=True,
            label="fitting",
            name=settings.name,
        )
    working = np.concatenate([found.intercept[..., None], found.coef], axis=2)
    return Candidates(whole, working[:, None], found.converged[:, None], effort)


def _path(data: _Data, task: _Task, *, name: str) -> Path:
    return solve_path(data.X, data.y, task.tau, data.weights, task.alpha, name, data.shape, task.bandwidth)


def _padded(X: Any) -> Decomposed:
    """Add rows that are not real and, where the rows set their number, components of no variance."""
    scores = padding.with_zeros(X.scores, axis=0)
    more = 0, min(len(scores), X.axes.shape[1]) - len(X.squares)
    return Decomposed._make(
        [
            np.pad(scores, ((0, 0), more)),
            np.pad(X.axes, (more, (0, 0))),
            np.pad(X.squares, more),
            padding.with_zeros(X.real),
        ]
    )


class Paths:
    """One data set, decomposed once for all its folds, levels and penalties."""

    def __init__(self, data: Dataset, whole: Coordinates, settings: Settings) -> None:
        self._data = data
        self._whole = whole
        self._settings = settings
        self._shape = settings.shape(whole.units)
        self._center = whole.X.mean(axis=0)
        # LAPACK is the faster on a tall matrix.
        is_wide = len(self._center) > len(data.y)
        centered = whole.X - self._center
        left, values, right = np.linalg.svd(centered.T if is_wide else centered, full_matrices=False)
        if is_wide:
            left, right = right.T, left.T
        self._decomposed = Decomposed._make(
            [left * values, right, np.square(values), np.ones_like(left[:, 0])]
        )

    def _scores_without_slopes(self, levels: np.ndarray) -> np.ndarray:
        """Return the (K, n) check-loss scores of the fit on the kept columns alone."""
        data, units = self._data, self._whole.units
        kept, _ = split_columns(len(data.names), self._settings.keep)
        if len(kept):
            reduced = units.of_columns(kept)
            estimates = exact.exact_fits(data.X[:, kept], data.y, data.weights, levels, reduced).estimates
            residual = data.y - estimates[:, :1] - estimates[:, 1:] @ data.X[:, kept].T
        else:
            order = np.argsort(data.y)
            ranks = np.searchsorted(np.cumsum(data.row_weights[order]), levels * data.count)
            residual = data.y - data.y[order[ranks.clip(max=len(order) - 1)], None]
        return balanced_scores(residual, data.row_weights, levels, units.resolution)

    def grid(self, levels: np.ndarray, count: int) -> np.ndarray:
        """Return (K, count) penalties, from one that leaves no slope to one that hardly matters."""
        scores, variances = self._scores_without_slopes(levels), self._decomposed.squares / len(self._data.y)
        return default_grid(
            self._whole.X, self._data.row_weights, levels, scores, variances, self._shape, count
        )

    def fits(
        self, weights: np.ndarray, levels: np.ndarray, alphas: np.ndarray, bandwidths: Any = 0
    ) -> Candidates:
        """Fit each level along its row of the decreasing ``alphas``. Bandwidths are in working units."""
        units = self._whole.units
        y = padding.with_zeros(units.response(self._data.y))
        shared = _Data(_padded(self._decomposed), y, padding.with_zeros(units.cast(weights)), self._shape)
        task = _Task(*map(units.cast, (levels, alphas, np.broadcast_to(bandwidths, levels.shape))))
        with batch.precision(units.dtype):
            found = map_reweighted(
                _path,
                shared,
                task,
                item_bytes=batch.NUMBER_BYTES * _PATH_NUMBERS * sum(self._whole.X.shape),
                label="following the path",
                name=self._settings.name,
            )
        intercept = found.intercept - found.coef @ self._center
        working = np.concatenate([intercept[..., None], found.coef], axis=3)
        return Candidates(self._whole, working.swapaxes(1, 2), found.converged.swapaxes(1, 2))
