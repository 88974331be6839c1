"""The result of a quantile regression with instruments."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference import wald
from eqrjax._inference.least_squares import least_squares
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._input import new_rows, options
from eqrjax._models.iv import inversion, run, strength
from eqrjax._models.iv.inversion import Inversion
from eqrjax._results import printing
from eqrjax._results.docstrings import documented
from eqrjax._results.effects import EffectsResult
from eqrjax._results.saved import saved_as
from eqrjax._types import Predictors
from eqrjax.core._effects.instruments import Equations
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.dependence import covariance

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@documented
@saved_as("iv_qr", _bandwidths="K")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IVResult(EffectsResult):
    """A quantile regression with instruments, as `eqrjax.iv_qr` returns it.

    Its errors, intervals and tests need strong instruments. `confidence_set` does not.

    Examples
    --------
    {instrumented}
    >>> fit = eq.iv_qr(X, y, instruments=z, endogenous=1)
    >>> fit.endogenous, len(fit.confidence_set()), bool(fit.first_stage()["F"].item() > 10)
    (('x1',), 1, True)
    """

    _bandwidths: np.ndarray
    _given_bandwidth: float | None
    _inversion: Inversion | None

    _title: ClassVar[str] = "Instrumental quantile regression"
    _mean_names: ClassVar[tuple[str, str]] = "2SLS", "two-stage least squares"

    @property
    def endogenous(self) -> tuple[str, ...]:
        """The names of the endogenous columns, which are among ``names``."""
        return tuple(self.names[j] for j in run.stage_of(self._data).explained)

    @property
    def instruments(self) -> tuple[str, ...]:
        """The names of the instruments that are not predictors."""
        return run.stage_of(self._data).names

    @property
    def bandwidth(self) -> np.ndarray:
        """The width of each level's smoothing, in the units of y: (K,)."""
        return self._shaped(self._bandwidths)

    @property
    def _endogenous_term(self) -> int:
        """The place of the first endogenous slope among the intercept and the slopes."""
        return 1 + run.stage_of(self._data).explained[0]

    @cached_property
    def _equations(self) -> Equations:
        every = run.stage_of(self._data).with_exogenous(self._data.X)
        with np.errstate(all="ignore"):
            return Equations(self._fitted.sample, every, self._levels, self._estimates, self._bandwidths)

    def _linearise(self, kind: str) -> Linearised:
        return self._equations.of_estimates()

    def _refit(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = run.fits(
            self._data, weights, self._levels, self._units, self._given_bandwidth, self._estimates
        )
        return found.estimates, found.converged

    def _least_squares(self, kind: str | None = None) -> Uncertainty:
        return least_squares(self._fitted, self._dependence_of(self._kind(kind)), self._equations.design)

    @documented
    def predict(
        self, X: Predictors | None = None, *, noncrossing: bool = False, missing: str | None = None
    ) -> np.ndarray:
        """Return the response's quantiles if the endogenous columns were set to these values.

        They are not the quantiles among those who chose such values, which `eqrjax.qr` estimates.

        Parameters
        ----------
        {X}
        {noncrossing}
        {missing}

        Returns
        -------
        (n, K) array
        """
        found = self._at(new_rows.predictors(self._data, X, missing))
        found = self._uncrossed(found) if options.flag(noncrossing, "noncrossing") else found
        return found[:, 0] if self._single else found

    @cached_property
    def _first_stages(self) -> list[dict[str, Any]]:
        return strength.first_stages(self._fitted)

    def first_stage(self) -> pd.DataFrame:
        """Return how strongly the instruments move each endogenous column, in least squares.

        F is the effective F of Montiel Olea and Pflueger (2013), which allows for uneven spread and for any
        clusters or lags. With several endogenous columns, each is taken given the others. Below 10 the
        instruments are weak. Above it they may still say little in a tail, as `confidence_set` shows.

        Returns
        -------
        pandas.DataFrame
            Columns term, F, df and partial_r2.
        """
        import pandas as pd

        return pd.DataFrame(self._first_stages)

    def overidentification_test(self) -> pd.DataFrame:
        """Test at each level that all the instruments point to the same slopes.

        It is Hansen's J test, with any weights, clusters or lags of the fit. A rejection means that some
        instrument is invalid, or that the model is wrong at that level.

        Returns
        -------
        pandas.DataFrame
            Columns tau, statistic (on the χ² scale), df and p_value.
        """
        import pandas as pd

        if len(self.instruments) == len(self.endogenous):
            raise InputError(
                "There are only as many instruments as endogenous columns, so nothing is left to test."
            )
        moments = self._equations.of_spare_moments()
        found = covariance(moments, self._fitted.sample, self._data.dependence)
        each = zip(moments.estimates, found.within(), strict=True)
        table = pd.DataFrame([wald.of_zero(values, within, found.units) for values, within in each])
        table.insert(0, "tau", self._levels)
        return table

    @property
    def _grid(self) -> Inversion:
        if self._inversion is None:
            raise InputError(
                "This fit has no grid of slopes. That needs a single endogenous column, and no grid=False. "
                "For several, eqrjax.core.iv_test tests any values of their slopes."
            )
        return self._inversion

    def _sets(self, level: float) -> list[list[tuple[float, float]]]:
        each = zip(self._grid.values, self._grid.p_values, strict=True)
        level = options.probability(level, "level")
        return [inversion.pieces(values, p_values, level) for values, p_values in each]

    @documented
    def confidence_set(self, level: float = 0.95) -> pd.DataFrame:
        """Return the values of the one endogenous slope that the data do not reject.

        The set holds even with weak instruments. It may be in pieces, and is unbounded if it reaches an end
        of the grid. With spare instruments it is empty if they disagree.

        Parameters
        ----------
        {level}

        Returns
        -------
        pandas.DataFrame
            Columns tau, lower and upper, with a row for each piece.
        """
        import pandas as pd

        sets = self._sets(level)
        if empty := [tau for tau, found in zip(self._levels, sets, strict=True) if not found]:
            warn(
                f"At tau = {listed(empty)} the set is empty, and has no row. Several instruments may "
                "disagree, or the grid may miss the slope, as it does if the responses are heavily tied."
            )
        rows = [(tau, *piece) for tau, found in zip(self._levels, sets, strict=True) for piece in found]
        return pd.DataFrame(rows, columns=["tau", "lower", "upper"], dtype=float)

    def inversion(self) -> pd.DataFrame:
        """Return the test of each slope on the grid. The least statistic marks the inverse estimate.

        The default grid skips the slopes between two whose p-values are below 0.00001. Those have no row.

        Returns
        -------
        pandas.DataFrame
            Columns tau, value, statistic (on the χ² scale) and p_value.
        """
        import pandas as pd

        is_tested = self._grid.statistics != np.inf
        columns = self._levels[np.nonzero(is_tested)[0]], *(each[is_tested] for each in self._grid)
        return pd.DataFrame(dict(zip(("tau", "value", "statistic", "p_value"), columns, strict=True)))

    @documented
    def plot_confidence_set(self, level: float = 0.95) -> Figure:
        """Plot the endogenous slope against τ, with its confidence set. An arrow marks a piece that goes on.

        Parameters
        ----------
        {level}

        {figure}
        """
        from eqrjax._results.plots import coefficients

        sets, term = self._sets(level), self._endogenous_term
        label = f"{100 * level:g}% set, valid for weak instruments"
        return coefficients.with_sets(self._levels, self.endogenous[0], self._estimates[:, term], sets, label)

    def _own_figures(self) -> list[tuple[str, Any, str]]:
        if self._inversion is None:
            return []
        return [("Confidence sets", self.plot_confidence_set(), "The endogenous slope and its sets")]

    def _method_lines(self) -> list[str]:
        strengths = ", ".join(f"{row['F']:,.1f}" for row in self._first_stages)
        is_weak = not all(row["F"] >= strength.WEAK_F for row in self._first_stages)
        return [
            f"Endogenous: {listed(self.endogenous)}; instruments: {listed(self.instruments)}; "
            f"first-stage F = {strengths}{', which is WEAK' * is_weak}"
        ]

    def _footnotes(self) -> list[str]:
        lines, shown = super()._footnotes(), self._printed_levels
        if len(self.instruments) > len(self.endogenous):
            p_values = self.overidentification_test()["p_value"].to_numpy()[shown]
            lines.append(
                "Test that the instruments agree, p-values: " + ", ".join(map(printing.p_value, p_values))
            )
        if self._inversion is not None:
            sets = self._sets(0.95)
            lines.append(f"95% sets for {self.endogenous[0]}, which hold with weak instruments:")
            lines += [f"  τ = {self._levels[k]:g}: {inversion.written(sets[k])}" for k in shown]
        if self._dependence and not self._data.dependence:
            lines.append("The first stage, and any test and sets here, take the rows as independent.")
            lines.append("For them too, give cluster or lags to iv_qr.")
        return lines
