"""The result of an average of linear and curved fits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference import goodness, held_out
from eqrjax._inference.held_out import HeldOut
from eqrjax._input import new_rows, options
from eqrjax._input.formula.smooths import FAR
from eqrjax._input.sweep import Sweep, sweep
from eqrjax._models.curves.members import Curves
from eqrjax._results.base import Result, read_only
from eqrjax._results.docstrings import documented
from eqrjax._results.saved import saved_as
from eqrjax._types import Columns, Predictors, Values

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from eqrjax._models.auto.result import AutoResult

# A partial dependence is the mean over this many rows, at each of this many values.
_AVERAGED_ROWS = 100
_POINTS = 25
_MOST_PANELS = 12
_OF_SLOPES = {"coef", "intercept", "se", "std_errors", "cov", "conf_int", "wald_test", "bootstrap"}


class NoSlopes(InputError, AttributeError):
    """To `hasattr`, the member is absent."""


@documented
@saved_as("auto_qr with curves", _shifts="K")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurvesResult(Result):
    """An average of linear and curved fits, as `eqrjax.auto_qr` returns it with ``curves=True``.

    It predicts, and has no slopes. Its quantiles never cross. Beyond the range of a predictor, its linear
    parts go on and its curved parts stay level.

    {curved}
    >>> list(fit.weights.index), bool(fit.gain > 0.3)
    (['linear', 'additive', 'kernel'], True)
    """

    _linear: AutoResult
    _linear_share: float
    _curves: tuple[Curves, ...]
    _shifts: np.ndarray
    _selection: dict[str, np.ndarray]
    _held_out: HeldOut
    _gain: tuple[float, float] | None

    _own_kinds: ClassVar[tuple[str, ...]] = ()

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name in _OF_SLOPES:
                raise NoSlopes(
                    f"A fit with curves has no {name}. See its plot(), or its linear part in .linear."
                )
            raise AttributeError(f"'CurvesResult' object has no attribute {name!r}")

    @property
    def linear(self) -> AutoResult:
        """The fit that `eqrjax.auto_qr` gives without curves, which is one of the candidates."""
        return self._linear

    @property
    def selection(self) -> pd.DataFrame:
        """Each candidate, with its mean check loss on held-out rows and its weight."""
        import pandas as pd

        return pd.DataFrame(self._selection)

    @property
    def weights(self) -> pd.Series:
        """The total weight of each family of candidates."""
        return self.selection.groupby("family", sort=False)["weight"].sum()

    @property
    def gain(self) -> float | None:
        """The share of the `linear` fit's check loss that this one saves on held-out rows.

        It is None if there is only one fold, or if the linear fit is perfect.
        """
        return None if self._gain is None else self._gain[0]

    @property
    def gain_se(self) -> float | None:
        """The standard error of ``gain``."""
        return None if self._gain is None else self._gain[1]

    def _at(self, predictors: np.ndarray) -> np.ndarray:
        found = self._linear_share * self._linear._at(predictors) + self._shifts
        return self._uncrossed(sum((curves(predictors).T for curves in self._curves), found))

    def _quantiles(self, X: Any, missing: str | None) -> np.ndarray:
        values = new_rows.predictors(self._data, X, missing)
        if X is not None and self._curves:
            fitted = self._data.X[self._data.row_weights > 0]
            low, high = fitted.min(axis=0), fitted.max(axis=0)
            is_far = (np.maximum(low - values, values - high) > FAR * (high - low)) & (high > low)
            if is_far.any():
                names = listed(np.array(self.names, object)[is_far.any(axis=0)], 4)
                warn(
                    f"{is_far.any(axis=1).sum()} of {len(values)} rows lie far outside the fitted range of "
                    f"{names}. There the curves stay level and only the linear parts go on, which is a guess."
                )
        return self._at(values)

    @documented
    def predict(
        self, X: Predictors | None = None, *, noncrossing: bool = True, missing: str | None = None
    ) -> np.ndarray:
        """Return the conditional quantiles of new rows, or of the fitted ones.

        Parameters
        ----------
        {X}
        noncrossing : bool
            It is taken for the sake of code that calls any model. These quantiles are always in order.
        {missing}

        Returns
        -------
        (n, K) array

        {curved}
        >>> print(fit.predict([[-1.5, 0], [0, 1], [1.5, 0]]).round())
        [2. 1. 2.]
        """
        quantiles = self._quantiles(X, missing)
        return quantiles[:, 0] if self._single else quantiles

    @documented
    def predict_interval(
        self, X: Predictors | None = None, coverage: float = 0.8, *, missing: str | None = None
    ) -> np.ndarray:
        """Return a band that holds a new response with a given probability.

        Each edge is the fitted quantile whose level is nearest its own, moved so that the right share of
        held-out rows lies beyond it. So fit the levels (1 ± coverage)/2 for a band that widens with the
        spread.

        Parameters
        ----------
        {X}
        coverage : float
            The probability that the band holds a new response, on average over rows like the fitted ones.
        {missing}

        Returns
        -------
        (n, 2) array
            The lower and the upper edge.
        """
        nearest, shifts = self._held_out.band(self._levels, options.probability(coverage, "coverage"))
        return held_out.with_near_ties(
            np.sort(self._quantiles(X, missing)[:, nearest] + shifts, axis=1), self._data
        )

    @property
    def residuals(self) -> np.ndarray:
        """The response less each fitted quantile: (n, K). Those of new rows would be larger."""
        found = self._data.y[:, None] - self._at(self._data.X)
        return read_only(found[:, 0] if self._single else found)

    def _dependence_on(self, name: Any) -> tuple[Sweep, np.ndarray]:
        """Return the values of one predictor, and the (values, K) mean quantiles at them."""
        shares = self._data.row_weights / self._data.count
        rows = np.random.default_rng(0).choice(len(shares), _AVERAGED_ROWS, p=shares)
        along = sweep(self._data, name, None, rows, _POINTS)
        return along, self._at(along.predictors).reshape(len(along.grid), len(rows), -1).mean(axis=1)

    def _dependences(self, terms: Any) -> list[tuple[Sweep, np.ndarray]]:
        if terms is not None:
            return [self._dependence_on(name) for name in ([terms] if np.isscalar(terms) else terms)]
        names = new_rows.needed_columns(self._data)
        if len(names) > _MOST_PANELS:
            # A column is shown if its slope is among the largest, or its curves are.
            sizes = np.abs(self._linear._estimates[:, 1:]).max(axis=0) * self._linear._predictor_sd
            sizes *= self._linear_share / (np.linalg.norm(sizes) or 1)
            for features in (curves.features for curves in self._curves):
                sizes[features.columns] += (1 - self._linear_share) * features.relevance / len(self._curves)
            each = (new_rows.sources_of(self._data, j) for j in np.argsort(-sizes))
            names = list(dict.fromkeys(name for sources in each for name in sources))[:_MOST_PANELS]
        return [self._dependence_on(name) for name in names]

    @documented
    def partial_dependence(self, terms: Columns | None = None) -> pd.DataFrame:
        """Return the mean quantiles of a sample of the rows, as one predictor is set to each of its values.

        That describes the fit, and not a cause. Where predictors go together, it mixes values that no row
        has.

        Parameters
        ----------
        terms : str, int or a list of them, optional
            The predictors or a formula's variables. By default all, or the twelve that seem to matter most.

        Returns
        -------
        pandas.DataFrame
            Columns term, value, tau and estimate.

        {curved}
        >>> fit.partial_dependence("x0").shape
        (25, 4)
        """
        import pandas as pd

        count = len(self._levels)
        tables = [
            {
                "term": along.name,
                "value": np.repeat(along.values, count),
                "tau": np.tile(self._levels, len(means)),
                "estimate": means.ravel(),
            }
            for along, means in self._dependences(terms)
        ]
        return pd.concat(map(pd.DataFrame, tables), ignore_index=True)

    def summary(self) -> pd.DataFrame:
        """Return the `selection` of candidates, since there are no slopes.

        Returns
        -------
        pandas.DataFrame
        """
        return self.selection

    @documented
    def plot(self, terms: Columns | None = None) -> Figure:
        """Plot the `partial_dependence` of the quantiles on each predictor.

        Parameters
        ----------
        terms : str, int or a list of them, optional
            The predictors or a formula's variables. By default all, or the twelve that seem to matter most.

        {figure}
        """
        from eqrjax._results.plots import curves

        each = [curves.Curve(along.name, along, means, None) for along, means in self._dependences(terms)]
        return curves.side_by_side(each, self._levels, self._data.responses[0])

    @documented
    def plot_selection(self) -> Figure:
        """Plot the weight of each family.

        {figure}
        """
        from eqrjax._results.plots import candidates

        return candidates.shares(self.selection, "family")

    @documented
    def plot_calibration(
        self, X: Predictors, y: Values | None = None, *, bins: int = 5, missing: str | None = None
    ) -> Figure:
        """Plot the share of new rows below each quantile, which should be τ: overall, and along the fit.

        Parameters
        ----------
        X : frame or array
            New rows. The fitted ones would not do, since curves follow them.
        y : (n,) array, optional
            Their responses, unless ``X`` is a frame that holds them.
        bins : int
            The rows are cut into this many equal groups by their fitted quantile.
        missing : {"raise", "drop"}, optional
            Whether a row with a missing value is an error, or is left out. By default the fit's own rule.

        {figure}
        """
        from eqrjax._results.plots import quantiles

        rows = new_rows.with_responses(self._data, X, y, missing)
        fitted = self._linear._fitted._replace(data=rows)
        table = goodness.calibration(fitted, self._at(rows.X), options.whole(bins, "bins", 1))
        return quantiles.calibration(table, "New rows")

    def _own_figures(self) -> list[tuple[str, Any, str]]:
        return [("Partial dependence", self.plot(), "The quantiles along each predictor")]

    def _heading(self) -> list[str]:
        lines = [
            f"Automatic quantile regression of {self._data.responses[0]}, with curves",
            f"{self._rows_line()}; tau = {listed(self._levels)}",
            "It has no slopes: plot() shows its shape, and predict_interval gives a band",
        ]
        if self._gain is not None:
            gain, error = self._gain
            side = "below" if gain >= 0 else "above"
            lines.append(f"Held-out loss is {abs(gain):.1%} {side} the linear fit's (se {error:.1%})")
        return lines

    def _printed_table(self) -> pd.DataFrame:
        return (
            self.selection.groupby("family", sort=False)
            .agg(best_loss=("loss", "min"), weight=("weight", "sum"))
            .reset_index()
        )
