"""The result of a model of conditional quantiles: its residuals and its predictions."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference import goodness, nested
from eqrjax._input import new_rows, options
from eqrjax._input.sweep import sweep
from eqrjax._results import censoring, shapes
from eqrjax._results.docstrings import documented
from eqrjax._results.estimates import EstimatesResult
from eqrjax._types import Limits, Predictors, Values

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


# Two levels often pass through the same row. They cross only by more than this share of the response's
# spread, plus this share of their own size.
_CROSSING_IN_SPREAD = 1e-9
_CROSSING_IN_SIZE = 64 * np.finfo(float).eps
# A table of predictions holds this many numbers for each row and level.
_NUMBERS_IN_TABLE = 12


@documented
@shapes.axes(_selection="tried", _dims="K", _iterations="K", _gap="K")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionResult(EstimatesResult):
    """A linear model for the quantiles of one response: what most fits are.

    Print it for a table of estimates. Methods that take ``kind`` can use any of the result's ways of
    measuring uncertainty, which are listed in ``kinds``. The first is the default.

    {engel}
    >>> fit.coef.round(2).tolist(), fit.pseudo_r2.round(2).tolist()
    ([[0.4], [0.56], [0.69]], [0.49, 0.62, 0.76])
    """

    _iterations: np.ndarray | None = None
    _gap: np.ndarray | None = None

    # Whether its predictions are always sorted into the order of their levels.
    _never_crosses: ClassVar[bool] = False

    def _design(self, predictors: np.ndarray) -> np.ndarray:
        """Return the (n, terms) rows whose products with a level's estimates are its quantiles."""
        return np.column_stack([np.ones(len(predictors)), predictors])

    # The fit to its own rows.

    @property
    def residuals(self) -> np.ndarray:
        """The response less each fitted quantile: (n, K).

        For a censored response, the quantiles are first held within the limits.
        """
        return self._shaped(goodness.residuals(self._fitted).T).T

    @property
    def loss(self) -> np.ndarray:
        """The total check loss of the residuals, with the rows' weights and without any penalty: (K,).

        Without weights it is quantreg's ``rho``. Sampling weights count as scaled to add up to the effective
        number of rows.
        """
        return self._shaped(goodness.loss(self._fitted))

    @property
    def pseudo_r2(self) -> np.ndarray:
        """The share of the check loss that the predictors remove, Koenker and Machado's R¹: (K,).

        The comparison is with the response's own quantile or, for a fit through the origin, with zero. It
        is measured on the fitted rows, so it flatters a model with many predictors.
        """
        found = goodness.pseudo_r2(self._fitted)
        if np.isnan(found).any():
            warn("pseudo_r2 is NaN: the response is constant or censored at random, or the fit has failed.")
        return self._shaped(found)

    def _explained(self, indexes: np.ndarray) -> np.ndarray:
        return goodness.pseudo_r2(self._fitted.at_levels(indexes))

    @property
    def iterations(self) -> np.ndarray | None:
        """How many iterations the solver took at each level: (K,).

        `composite_qr` and `penalized_qr` count those of an interior point, and `smoothed_qr` counts Newton
        steps. `qr` counts passes over the rows and simplex pivots, or on few rows the interior point's steps.
        It is None for the models that sample, search or average, which have no one solver.
        """
        return None if self._iterations is None else self._shaped(self._iterations)

    @property
    def gap(self) -> np.ndarray | None:
        """The solver's final duality gap: how far the objective can be above its least, as a share: (K,).

        It is None unless the fit is that of `qr`, `composite_qr` or `penalized_qr`.
        """
        return None if self._gap is None else self._shaped(self._gap)

    @documented
    def nested_test(self, other: RegressionResult, kind: str | None = None) -> pd.DataFrame:
        """Test at each level whether the smaller of two nested fits is enough.

        The test is `wald_test` on the larger fit. With ``kind="nid"`` it is quantreg's ``anova``, whose F is
        statistic / df.

        Parameters
        ----------
        other : RegressionResult
            A smaller or a larger fit, with the same rows and levels. The larger of the two must be able to
            make the smaller's columns, as a spline can a straight line.
        {test_kind}

        Returns
        -------
        pandas.DataFrame
            Columns tau, statistic (on the χ² scale), df and p_value.

        {engel}
        >>> empty = eq.qr("foodexp ~ 1", eq.datasets.engel(), tau=[0.1, 0.5, 0.9])
        >>> bool((fit.nested_test(empty)["p_value"] < 0.001).all())
        True
        """
        if not isinstance(other, RegressionResult):
            raise InputError(f"other must be a second fit of one response, not a {type(other).__name__}.")
        if not np.array_equal(np.sort(self._levels), np.sort(other._levels)):
            raise InputError(
                f"The fits have the levels {listed(self._levels)} and {listed(other._levels)}. "
                "Fit both with the same tau."
            )
        larger, smaller = (other, self) if other._data.order > self._data.order else (self, other)
        # This refuses a fit with too few rows for any test, before its columns are taken to be independent.
        larger._kind(kind)
        if (
            smaller.kinds
            and smaller._dependence_of(smaller.kinds[0])
            and not larger._dependence_of(larger.kinds[0])
        ):
            raise InputError(
                "Only the smaller fit allows for dependent rows, but the test uses the larger one's errors. "
                "Give the clusters or blocks to the larger fit."
            )
        return larger._test_each_level(nested.restrictions(larger._data, smaller._data), 0.0, kind)

    # Predictions.

    def _quantiles(self, X: Any, missing: str | None = None) -> np.ndarray:
        found = self._at(new_rows.predictors(self._data, X, missing)) + self._offsets(X, missing)
        return self._uncrossed(found) if self._never_crosses else found

    def _offsets(self, X: Any, missing: str | None) -> np.ndarray | float:
        """Return the (n, K) sums of any absorbed effects, for new rows or the fitted ones."""
        if X is None or self._data.effects is None:
            return self._fitted.offsets
        codes = new_rows.levels(self._data, X, missing)
        found = replace(self._data.effects.arranged, codes=codes).at_rows(self._fitted.effects)
        return np.where(codes[0] < 0, np.nan, found).T

    @documented
    def predict(
        self,
        X: Predictors | None = None,
        *,
        noncrossing: bool = False,
        censored: bool | Limits = False,
        missing: str | None = None,
    ) -> np.ndarray:
        """Return the conditional quantiles of new rows, or of the fitted ones.

        Parameters
        ----------
        {X}
        {noncrossing}
        censored : bool, or (lower, upper)
            By default the quantiles are those of the response before any censoring. With True they are those
            of the response as recorded, held within the fit's limits. Where the limits differ by row, give
            those of the new rows.
        {missing}

        Returns
        -------
        (n, K) array

        {engel}
        >>> fit.predict({"income": [1000]}).round().tolist()
        [[512.0, 642.0, 754.0]]
        """
        return self._handed_out(self._quantiles(X, missing), X, noncrossing, censored)

    def _handed_out(self, quantiles: np.ndarray, X: Any, noncrossing: bool, censored: Any) -> np.ndarray:
        if noncrossing:
            quantiles = self._uncrossed(quantiles)
        if censored is not False and censored is not np.False_:
            quantiles = censoring.as_recorded(quantiles, self._data, X, censored)
        return quantiles[:, 0] if self._single else self._for_all_levels(quantiles.T).T

    @documented
    def predict_frame(
        self,
        X: Predictors | None = None,
        level: float = 0.95,
        kind: str | None = None,
        *,
        noncrossing: bool = False,
        missing: str | None = None,
    ) -> pd.DataFrame:
        """Return the conditional quantiles of new or fitted rows, with their standard errors and intervals.

        The intervals are for the quantile itself; `predict_interval` gives one for a new response. Rank
        inversion has no covariance, so a fit with that default uses ``"robust"`` here.

        Parameters
        ----------
        {X}
        {level}
        {kind}
        {noncrossing}
            Each limit is sorted too, and an estimate keeps its standard error.
        {missing}

        Returns
        -------
        pandas.DataFrame
            Columns row, tau, estimate, se, lower and upper, where ``row`` is the position in the data as
            given. A fit with absorbed effects, or whose slopes have no intervals, gives only the first three.

        {engel}
        >>> fit.predict_frame({"income": [1000]}, kind="nid")["se"].round().tolist()
        [15.0, 11.0, 10.0]
        """
        import pandas as pd

        options.probability(level, "level")
        values = new_rows.predictors(self._data, X, missing)
        count = len(self._levels)
        options.fits_in_memory(
            _NUMBERS_IN_TABLE * len(values) * count, "The predictions", "Give fewer rows at a time."
        )
        rows = self._data.kept if X is None else np.arange(len(values))
        quantiles = self._at(values) + self._offsets(X, missing)
        is_sorted = options.flag(noncrossing, "noncrossing") or self._never_crosses
        table = pd.DataFrame(
            {
                "row": np.repeat(rows, count),
                "tau": np.tile(self._levels, len(rows)),
                "estimate": (self._uncrossed(quantiles) if is_sorted else quantiles).ravel(),
            }
        )
        if self._data.effects or (not self.kinds and kind is None):
            return table
        uncertainty, rows = self._with_covariance(kind), self._design(values)
        limits, errors = uncertainty.limits_of(rows, level), uncertainty.covariance.errors_of(rows)
        if is_sorted:
            limits, errors = self._uncrossed(limits), self._uncrossed(errors, by=quantiles)
        return table.assign(se=errors.ravel(), lower=limits[..., 0].ravel(), upper=limits[..., 1].ravel())

    @documented
    def crossings(self, X: Predictors | None = None) -> int:
        """Count the rows at which some quantile lies below that of a lower level.

        Parameters
        ----------
        {X}

        Returns
        -------
        int
        """
        quantiles = self._quantiles(X)[:, np.unique(self._levels, return_index=True)[1]]
        spread = np.median(np.abs(self._data.y - np.median(self._data.y)))
        rounding = _CROSSING_IN_SPREAD * spread + _CROSSING_IN_SIZE * np.abs(quantiles[:, 1:])
        return int((np.diff(quantiles, axis=1) < -rounding).any(axis=1).sum())

    # Plots.

    @documented
    def plot_quantiles(
        self,
        predictor: str | int | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        band: bool = False,
        noncrossing: bool = False,
        level: float = 0.95,
        kind: str | None = None,
    ) -> Figure:
        """Plot the fitted quantiles against one predictor, over the data.

        Parameters
        ----------
        predictor : str or int, optional
            What goes along the axis. It may be left out if there is only one. With a formula it is a
            variable, so ``"age"`` draws the curve of ``log(age)`` or of a spline.
        at : dict, optional
            Values for the other predictors. By default each is at its median, or its most common category.
            Any absorbed effects are at their mean.
        band : bool
            Whether to shade each quantile's confidence intervals.
        {noncrossing}
        {level}
        {kind}

        {figure}

        {engel}
        >>> fit.plot_quantiles("income", band=True).savefig("quantiles.png")
        """
        from eqrjax._results.plots import quantiles

        along = sweep(self._data, predictor, at)
        limits = None
        if options.flag(band, "band"):
            if self._data.effects:
                raise InputError(
                    "Absorbed effects have no errors, so the quantiles have no band. Leave it out."
                )
            level = options.probability(level, "level")
            limits = self._with_covariance(kind).limits_of(self._design(along.predictors), level)
        curves = self._at(along.predictors)
        if self._data.effects:
            curves += np.nanmean(self._fitted.offsets, axis=0)
        if options.flag(noncrossing, "noncrossing") or self._never_crosses:
            curves, limits = self._uncrossed(curves), None if limits is None else self._uncrossed(limits)
        return quantiles.over_rows(self._data, along, self._levels, curves, limits)

    @documented
    def plot_calibration(
        self,
        X: Predictors | None = None,
        y: Values | None = None,
        *,
        bins: int = 5,
        missing: str | None = None,
    ) -> Figure:
        """Plot the share of rows below each fitted quantile, which should be τ.

        One panel shows it overall, and one along the fit. On the fitted rows the overall share is right
        almost by construction, but a bend along the fit still shows a missing term.

        Parameters
        ----------
        {X}
        y : (n,) array, optional
            The new rows' responses, unless ``X`` is a frame that holds them.
        bins : int
            The rows are cut into this many equal groups by their fitted quantile.
        missing : {"raise", "drop"}, optional
            Whether a new row with a missing value is an error, or is left out. By default the fit's own rule.

        {figure}

        {engel}
        >>> fit.plot_calibration().savefig("calibration.png")
        """
        from eqrjax._results.plots import quantiles

        rows = new_rows.with_responses(self._data, X, y, missing)
        fitted = self._fitted._replace(data=rows)
        table = goodness.calibration(fitted, fitted.quantiles, options.whole(bins, "bins", 1))
        return quantiles.calibration(table, "Fitted rows" if rows is self._data else "New rows")
