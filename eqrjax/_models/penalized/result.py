"""The result of penalised quantile regression."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from eqrjax._errors import listed
from eqrjax._models.penalized import run
from eqrjax._models.penalized.coordinates import all_columns
from eqrjax._models.penalized.run import Paths, Settings
from eqrjax._results.docstrings import documented
from eqrjax._results.saved import saved_as
from eqrjax._results.wide import WideResult
from eqrjax.core._linear.penalty_grid import GRID_POINTS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class PenaltyPath(NamedTuple):
    """Fits along A decreasing penalties, with the level as first axis: (K, A), (K, A) and (K, A, p)."""

    alpha: np.ndarray
    intercept: np.ndarray
    coef: np.ndarray


@documented
@saved_as("penalized_qr", _alpha="K", _grid="K alphas", _on_grid="K alphas terms")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PenalizedResult(WideResult):
    """A penalised quantile regression, as `eqrjax.penalized_qr` returns it.

    With at least four rows for each coefficient, the slopes have the robust kind of interval, which allows
    for the penalty's bias. A slope of zero has one too.

    {barro}
    >>> fit = eq.penalized_qr("y.net ~ .", barro, tau=[0.25, 0.5, 0.75], alpha=0.05)
    >>> (fit.coef != 0).sum(axis=1).tolist()
    [5, 7, 5]
    """

    _settings: Settings
    _alpha: np.ndarray
    _grid: np.ndarray | None  # (K, A); None stands for the default
    _on_grid: np.ndarray | None  # (K, A, 1 + p), if fitting has found them already

    _title: ClassVar[str] = "Penalized quantile regression"

    @property
    def alpha(self) -> np.ndarray:
        """The size of each level's penalty: (K,)."""
        return self._shaped(self._alpha)

    @cached_property
    def _path(self) -> PenaltyPath:
        grid, estimates = self._grid, self._on_grid
        if grid is None or estimates is None:
            whole = all_columns(self._data, self._units, self._keep)
            paths = Paths(self._data, whole, self._settings)
            grid = paths.grid(self._levels, GRID_POINTS) if grid is None else grid
            found = paths.fits(self._data.row_weights[None], self._levels, grid)
            estimates = whole.estimates(found.working[0].swapaxes(0, 1))
        return PenaltyPath(grid, estimates[..., 0], estimates[..., 1:])

    @property
    def path(self) -> PenaltyPath:
        """The fits along the grid of penalties, as ``alpha``, ``intercept`` and ``coef``.

        They are close to the optimum, and only the fit at the result's own ``alpha`` is exact.
        """
        return PenaltyPath(*map(self._shaped, self._path))

    @documented
    def plot_path(self) -> Figure:
        """Plot each slope against the penalty, and mark the one that was fitted.

        {figure}
        """
        from eqrjax._models.penalized import plots

        grid, _, coef = self._path
        return plots.paths(self._levels, self.names, grid, coef * self._predictor_sd, self._alpha)

    @documented
    def plot_selection(self) -> Figure:
        """Plot the held-out loss against the penalty, and mark the choice.

        {figure}
        """
        from eqrjax._models.penalized import plots

        return plots.losses(self._selection_or_raise("alpha"), "alpha")

    def _own_figures(self) -> list[tuple[str, Figure, str]]:
        return [("Path", self.plot_path(), "Each slope against the penalty")]

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole = all_columns(self._data, self._units, self._keep)
        found = run.exact_fits(self._data, whole, weights, self._levels, self._alpha, self._settings)
        return whole.estimates(found.working[:, 0]), found.converged[:, 0]

    def _model_lines(self) -> list[str]:
        how = "" if self._selection is None else " (chosen)"
        sizes = listed(float(f"{alpha:.3g}") for alpha in self._alpha)
        counts = listed(np.count_nonzero(self._estimates[:, 1:], axis=1))
        return [f"Penalty {self._settings.name}, alpha {sizes}{how}; slopes that are not zero: {counts}"]
