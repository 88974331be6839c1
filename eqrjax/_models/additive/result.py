"""The result of additive quantile regression."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import new_rows, options
from eqrjax._input.formula import smooths
from eqrjax._input.formula.smooths import Curve
from eqrjax._input.formula.terms import written
from eqrjax._input.sweep import Sweep, along_curve, in_group, sweep
from eqrjax._models.additive import run
from eqrjax._results.docstrings import documented
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._results.saved import saved_as
from eqrjax._types import Columns, Predictors, Values
from eqrjax.core._additive.inference import linearise_additive
from eqrjax.core._additive.solver import Grid, places_of
from eqrjax.core._inference.contract import Linearised

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@documented
@saved_as("additive_qr", _places="K")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdditiveResult(FrequentistResult):
    """An additive quantile regression, as `eqrjax.additive_qr` returns it.

    In ``coef`` and ``names`` the linear terms come first, and then the splines' coefficients, which `summary`
    leaves out. The ``"robust"`` errors are a sandwich that allows for the bias of smoothing. A bootstrap
    chooses the smoothness afresh, and leaves that bias out.

    {boys}
    >>> print(fit.crossings(), fit.summary()["term"].unique().tolist())
    0 ['(Intercept)']
    """

    _places: np.ndarray
    _grid: Grid

    _title: ClassVar[str] = "Additive quantile regression"
    _own_kinds: ClassVar[tuple[str, ...]] = ("robust",)
    _never_crosses: ClassVar[bool] = True

    def _linearise(self, kind: str) -> Linearised:
        return linearise_additive(
            self._fitted.sample, self._levels, self._estimates, self._grid, self._places
        )

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return run.refits(self._data, weights, self._levels, self._units)

    @property
    def _unpenalised(self) -> Any:
        return slice(self._data.curves[0].columns.start)

    @property
    def _shown_terms(self) -> list[int]:
        return [j for j in super()._shown_terms if j <= self._unpenalised.stop]

    def _compared_slopes(self, terms: Any) -> np.ndarray:
        if terms is None and not self._unpenalised.stop:
            raise InputError("This fit has no linear term whose slopes could be compared. See its curves().")
        return super()._compared_slopes(self.names[self._unpenalised] if terms is None else terms)

    @property
    def edf(self) -> pd.Series:
        """Each curve's effective degrees of freedom, in the location that all levels share. A line has 1."""
        import pandas as pd

        return pd.Series(
            {c.name: self._grid.freedom[0, c.columns].sum() for c in self._data.curves}, name="edf"
        )

    @documented
    def summary(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Return the intercept and the linear terms, with their standard errors, intervals and p-values.

        Parameters
        ----------
        {level}
        {kind}

        Returns
        -------
        pandas.DataFrame
            Columns tau, term, estimate, se, lower, upper and p_value.
        """
        table = super().summary(level, kind)
        return table[table["term"].isin(self._terms[: 1 + self._unpenalised.stop])].reset_index(drop=True)

    def _named(self, term: Any) -> list[Curve]:
        """Return the curves that have this name, or whose term or predictor does."""

        def names(curve: Curve) -> list[str]:
            text, read = smooths.argument_of(curve.term) or ("", [])
            return [curve.name, written(curve.term), f"s({text})", *read]

        spelt = str(term).replace(" ", "").replace('"', "'")
        return [
            c
            for c in self._data.curves
            if spelt in (name.replace(" ", "").replace('"', "'") for name in names(c))
        ]

    def _chosen_curves(self, terms: Any) -> list[Curve]:
        if terms is None:
            return self._data.curves
        chosen = [(term, self._named(term)) for term in ([terms] if np.isscalar(terms) else terms)]
        if unknown := [term for term, found in chosen if not found]:
            raise InputError(f"terms names {listed(unknown)}, but the curves are {listed(self.edf.index)}.")
        return [curve for _, found in chosen for curve in found]

    def _traced(
        self, curve: Curve, level: float, kind: str | None
    ) -> tuple[Sweep, np.ndarray, np.ndarray, np.ndarray]:
        """Return the points along a curve, and its values, errors and limits there."""
        along, uncertainty = along_curve(self._data, curve), self._uncertainty(kind)
        rows = np.pad(along.predictors, ((0, 0), (1, 0)))
        limits = uncertainty.limits_of(rows, options.probability(level, "level"))
        return along, rows @ self._estimates.T, uncertainty.covariance.errors_of(rows), limits

    @documented
    def curves(
        self, terms: Columns | None = None, level: float = 0.95, kind: str | None = None
    ) -> pd.DataFrame:
        """Return each smooth term along the range of its predictor, with its band.

        A curve is measured from its mean over the rows. Its intervals cover on average along it, and less at
        a sharp peak. For the whole quantile and its band, use `predict_frame`.

        Parameters
        ----------
        terms : str or a list of them, optional
            The smooth terms, or their predictors; by default all.
        {level}
        {kind}

        Returns
        -------
        pandas.DataFrame
            Columns term, value, tau, estimate, se, lower and upper.

        {boys}
        >>> fit.curves("age").shape
        (600, 7)
        """
        import pandas as pd

        tables = []
        for curve in self._chosen_curves(terms):
            along, values, errors, limits = self._traced(curve, level, kind)
            places = {
                "value": np.repeat(along.grid, len(self._levels)),
                "tau": np.tile(self._levels, len(values)),
            }
            found = {"estimate": values, "se": errors, "lower": limits[..., 0], "upper": limits[..., 1]}
            tables.append(
                pd.DataFrame({"term": curve.name} | places | {name: v.ravel() for name, v in found.items()})
            )
        return pd.concat(tables, ignore_index=True)

    @documented
    def centile(
        self, X: Predictors | None = None, y: Values | None = None, *, missing: str | None = None
    ) -> np.ndarray:
        """Return the level τ at which each observation lies: 0.97 is the 97th centile.

        It need not be a level that was asked for. Beyond all the fitted rows it stays half a row from 0 or 1.

        Parameters
        ----------
        {X}
        y : (n,) array, optional
            The new rows' responses, unless ``X`` is a frame that holds them.
        {missing}

        Returns
        -------
        (n,) array

        {boys}
        >>> print(fit.centile({"age": [10, 10], "bmi": [16.5, 23]}).round(1))
        [0.5 1. ]
        """
        data, (values, observed) = self._data, new_rows.paired(self._data, X, y, missing)
        new, own = places_of(self._grid, values, observed[:, 0]), places_of(self._grid, data.X, data.y)
        places, index = np.unique(own[data.row_weights > 0], return_inverse=True)
        shares = np.bincount(index, data.row_weights[data.row_weights > 0]) / data.count
        return np.interp(new, places, np.cumsum(shares) - shares / 2)

    @documented
    def plot(
        self,
        terms: Columns | None = None,
        *,
        level: float = 0.95,
        kind: str | None = None,
        uniform: bool = False,
        labels: Mapping[str, str] | None = None,
        least_squares: bool = False,
    ) -> Figure:
        """Plot each smooth term with its bands or, if ``terms`` names linear ones, their slopes against τ.

        Parameters
        ----------
        terms : str or a list of them, optional
            Smooth terms or their predictors, by default all; or else linear terms.
        {level}
        {kind}
        {uniform}
            This and ``least_squares`` are for linear terms.
        {plot_extras}

        {figure}

        {boys}
        >>> fit.plot().savefig("terms.png")
        """
        from eqrjax._results.plots import curves

        named = [None] if terms is None else [terms] if np.isscalar(terms) else list(terms)  # type: ignore[arg-type]
        if terms is not None and not any(map(self._named, named)):
            return super().plot(
                terms, level=level, kind=kind, uniform=uniform, labels=labels, least_squares=least_squares
            )
        if uniform or least_squares:
            raise InputError(
                "uniform and least_squares are for linear terms. Name some in terms, or leave those out."
            )
        titles = {
            curve.name: label for term, label in (labels or {}).items() for curve in self._chosen_curves(term)
        }
        panels = []
        for curve in self._chosen_curves(terms):
            along, values, _, limits = self._traced(curve, level, kind)
            panels.append(curves.Curve(titles.get(curve.name, curve.name), along, values, limits))
        return curves.side_by_side(panels, self._levels, f"effect on {self._data.responses[0]}")

    @documented
    def plot_centiles(
        self, predictor: str | None = None, *, by: str | None = None, at: Mapping[str, Any] | None = None
    ) -> Figure:
        """Draw a growth chart: the fitted quantiles over the data, each labelled with its centile.

        Parameters
        ----------
        predictor : str, optional
            What goes along the axis; by default the first curve's variable.
        by : str, optional
            A category, each of whose levels gets a panel; by default that of the first curve, if it has one.
        at : dict, optional
            Values for the other predictors. By default each is at its median, or its most common category.

        {figure}

        {boys}
        >>> fit.plot_centiles().savefig("chart.png")
        """
        from eqrjax._results.plots import curves

        term = self._data.curves[0].term
        (_, read), (group, of_group) = (smooths.argument_of(term, name) or ("", []) for name in (None, "by"))
        predictor = predictor or read[0]
        if by is None and of_group and group in (of_group[0], f"C({of_group[0]})"):
            by = None if of_group[0] in (predictor, *(at or ())) else of_group[0]
        charts, held = [], sweep(self._data, predictor, at).held
        for value in sweep(self._data, by, at).values if by else [None]:
            data = in_group(self._data, by, value) if by else self._data
            along = sweep(data, predictor, held | ({by: value} if by else {}))
            charts.append((data, along, self._uncrossed(self._at(along.predictors))))
        return curves.centile_charts(charts, self._levels)

    def _own_figures(self) -> list[tuple[str, Any, str]]:
        return [
            ("Curves", self.plot(), "Each smooth term"),
            ("Centiles", self.plot_centiles(), "The quantiles over the data"),
        ]

    def _method_lines(self) -> list[str]:
        return [
            "Curves, with their degrees of freedom: "
            + "; ".join(f"{name} {edf:.1f}" for name, edf in self.edf.items())
        ]
