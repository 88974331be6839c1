"""Fitting a table of envelope, ridge, lasso and plain candidates under several rows of weights."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._models.auto import components
from eqrjax._models.auto.components import Family, Runner, Sizes
from eqrjax._models.penalized import run as penalised
from eqrjax._models.penalized.coordinates import Candidates, all_columns, fewest_columns
from eqrjax._models.penalized.run import Paths, Settings
from eqrjax._results.saved import saved_as
from eqrjax._run import exact, progress
from eqrjax._run.units import Units

# By default an envelope has at most this many dimensions, and its program is compiled for as many.
MOST_DIMS = 30
# The plain candidate has a ridge this small, so that a fold with dependent columns still has a fit.
_PLAIN_RIDGE = 1e-10
# The lasso is smoothed as a fit with one slope for this many rows would be.
_ROWS_A_SLOPE = 10
# Rows are plenty from this many, and this many for each predictor. Estimation then adds under 1% to the loss.
_PLENTY = 10_000
_PLENTY_A_PREDICTOR = 100
# An average has converged if candidates with this share of its weight have.
_CONVERGED_SHARE = 0.9


@saved_as("candidates")
class Table(NamedTuple):
    """One entry for each candidate.

    ``form`` says how the slopes vary with the level: not at all (``"common"``), as b₀ + Φ⁻¹(τ) b₁
    (``"tied"``), freely (``"free"``), or freely and in an envelope of the level's own (``"own"``).
    """

    family: np.ndarray  # "envelope", "ridge", "lasso" or "plain"
    form: np.ndarray
    dim: np.ndarray
    penalty: (
        np.ndarray
    )  # a ridge's is a share of the total variance, and a lasso's is its alpha at the median
    spread_penalty: np.ndarray  # the further ridge on b₁


class Fits(NamedTuple):
    """The fits of a table, in parts that each know their rows of it."""

    parts: list[tuple[np.ndarray, Candidates]]
    units: Units

    def _in_order(self, values: list[np.ndarray], axis: int) -> np.ndarray:
        order = np.argsort(np.concatenate([rows for rows, _ in self.parts]))
        return np.concatenate(values, axis=axis).take(order, axis=axis)

    def has_converged(self, shares: np.ndarray) -> np.ndarray:
        """Return whether an average has, as (rows of weights, levels)."""
        converged = self._in_order([part.converged for _, part in self.parts], axis=1)
        return (converged * shares).sum(axis=1) >= _CONVERGED_SHARE

    def predictions(self, index: int, rows: np.ndarray) -> np.ndarray:
        return self._in_order([part.predictions(index, rows) for _, part in self.parts], axis=0)

    def combined(self, shares: np.ndarray) -> np.ndarray:
        """Return (rows of weights, levels, 1 + p) estimates, from (candidates, levels) shares."""
        total = np.sum([part.combined(shares[rows]) for rows, part in self.parts], axis=0)
        return self.units.estimates(total[..., 0], total[..., 1:])


def _finite(candidates: Candidates) -> Candidates:
    """Replace a fit that failed by the response's median, and mark it, so that it cannot spoil an average."""
    is_finite = np.isfinite(candidates.working).all(axis=-1)
    working = np.where(is_finite[..., None], candidates.working, 0)
    return candidates._replace(working=working, converged=candidates.converged & is_finite)


class Library:
    """One data set, ready to be fitted by any candidate."""

    def __init__(
        self,
        data: Dataset,
        units: Units,
        keep: tuple[int, ...],
        levels: np.ndarray,
        largest_dim: int = 0,
        own: bool = False,
    ) -> None:
        self.data = data
        self.units = units
        self.keep = keep
        self.levels = levels
        self.shrunk = len(data.names) - len(keep)
        self._width = max(largest_dim, min(self.shrunk, MOST_DIMS))
        self._own = own
        self._reduced = fewest_columns(data, units, keep)

    @property
    def has_plenty(self) -> bool:
        """Whether there are so many rows that no candidate could gain much over the plain one."""
        return self.data.count >= max(_PLENTY, _PLENTY_A_PREDICTOR * len(self.data.names))

    def _runner(self, weights: np.ndarray) -> Runner:
        return components.runner(self.data, self._reduced, weights, self.levels, self._width, self._own)

    @cached_property
    def _on_all_rows(self) -> Runner:
        return self._runner(self.data.row_weights)

    @cached_property
    def _paths(self) -> Paths:
        return Paths(
            self.data, all_columns(self.data, self.units, self.keep), Settings("lasso", keep=self.keep)
        )

    @property
    def shares_of_variance(self) -> np.ndarray:
        """Each principal component's share of the shrunk predictors' variance."""
        runner = self._on_all_rows
        return runner.shares_of_variance(runner.prepared.principal)[1 + len(self.keep) :].astype(float)

    def lasso_grid(self, count: int) -> np.ndarray:
        return self._paths.grid(np.array([0.5]), count)[0]

    def bases(self, dims: np.ndarray) -> list[np.ndarray]:
        """Return each level's (p, dim) directions in the caller's units, for scores of variance one."""
        runner = self._on_all_rows
        first = 1 + len(self.keep)
        each = (runner.of_level(k) if self._own else runner.prepared.shared for k in range(len(dims)))
        working = (
            np.asarray(basis.loadings[1:, first : first + dim], float)
            for basis, dim in zip(each, dims, strict=True)
        )
        return [(self._reduced.slopes(loadings.T) / self.units.x_scale).T for loadings in working]

    def _families(self, table: Table) -> tuple[np.ndarray, list[Family]]:
        """Return the table's rows of envelopes and ridges, and the families that they make in that order."""
        envelope = "own" if self._own else "shared"
        is_tied = np.isin(table.form, ("common", "tied"))
        spread = np.where(table.form == "common", np.inf, table.spread_penalty)
        families, members = [], []
        for name, basis in ("envelope", envelope), ("ridge", "principal"):
            for tied in True, False:
                rows = np.flatnonzero((table.family == name) & (is_tied == tied))
                if len(rows):
                    families.append(
                        Family(basis, tied, Sizes(table.dim[rows], table.penalty[rows], spread[rows]))
                    )
                    members.append(rows)
        return np.concatenate(members), families

    def _shrunken(self, table: Table, weights: np.ndarray) -> tuple[np.ndarray, Candidates]:
        members, families = self._families(table)
        fits = []
        with progress.bar("comparing sizes", len(weights)) as tick:
            for row in weights:
                runner = (
                    self._on_all_rows if np.array_equal(row, self.data.row_weights) else self._runner(row)
                )
                fits.append([np.concatenate(parts) for parts in zip(*map(runner.fit, families), strict=True)])
                tick(1)
        working, converged = map(np.stack, zip(*fits, strict=True))
        return members, Candidates(self._reduced, working, converged)

    def _lasso(self, table: Table, weights: np.ndarray) -> tuple[np.ndarray, Candidates]:
        """Fit one path for each level, and for common slopes one at the median with twice the bandwidth."""
        free, common = (
            np.flatnonzero((table.family == "lasso") & (table.form == form)) for form in ("free", "common")
        )
        count = self.data.count
        levels = np.append(self.levels, 0.5)
        slopes = min(self.shrunk, count / _ROWS_A_SLOPE)
        # A uniform kernel of this half-width has the variance of the usual normal one.
        bandwidth = (
            np.sqrt(3) * self._on_all_rows.prepared.cleaned.scale * ((slopes + np.log(count)) / count) ** 0.4
        )
        alphas = np.outer(2 * np.sqrt(levels * (1 - levels)), table.penalty[free])
        alphas[-1] = table.penalty[common]
        found = self._paths.fits(weights, levels, alphas, bandwidth * np.append(np.ones(len(self.levels)), 2))

        def by_form(values: np.ndarray) -> np.ndarray:
            return np.concatenate(
                [values[:, :, :-1], values[:, :, -1:].repeat(len(self.levels), axis=2)], axis=1
            )

        return np.append(free, common), found._replace(
            working=by_form(found.working), converged=by_form(found.converged)
        )

    def _plain(self, table: Table, weights: np.ndarray) -> tuple[np.ndarray, Candidates]:
        whole = all_columns(self.data, self.units, self.keep)
        if self.has_plenty and not self.data.why_unidentified(self.data.row_weights):
            # Without the ridge, a band of rows will do. A fold that this cannot fit is left to the ridge.
            each = [
                exact.exact_fits(self.data.X, self.data.y, row, self.levels, self.units) for row in weights
            ]
            if all(fits.converged.all() for fits in each):
                intercept, coef = self.units.working(np.stack([fits.estimates[None] for fits in each]))
                working = np.concatenate([intercept[..., None], coef], axis=-1)
                return np.flatnonzero(table.family == "plain"), Candidates(
                    whole, working, np.ones(intercept.shape, bool)
                )
        alphas = np.full(len(self.levels), _PLAIN_RIDGE)
        found = penalised.exact_fits(self.data, whole, weights, self.levels, alphas, Settings("ridge"))
        return np.flatnonzero(table.family == "plain"), found

    def fit(self, table: Table, weights: np.ndarray) -> Fits:
        """Fit every candidate under each row of the (B, n) weights."""
        others = {"lasso": self._lasso, "plain": self._plain}
        parts = [self._shrunken(table, weights)]
        parts += [fit(table, weights) for family, fit in others.items() if family in table.family]
        return Fits([(rows, _finite(part)) for rows, part in parts], self.units)

    def refit(
        self, table: Table, shares: np.ndarray, estimates: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Make the average that gave these estimates again, under each row of the (B, n) weights."""
        fitted = self.fit(table, np.concatenate([weights, self.data.row_weights[None]]))
        found = fitted.combined(shares)
        # Each refit's intercepts move as far as the fit's own were moved.
        found[..., 0] += (estimates - found[-1]) @ np.append(1, self.units.x_center)
        return found[:-1], fitted.has_converged(shares)[:-1]
