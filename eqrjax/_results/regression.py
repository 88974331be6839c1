"""The result of a model of one response: its estimates, their uncertainty, and its predictions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference import delta_method, goodness, nested, wald
from eqrjax._inference.baseline import Baseline
from eqrjax._inference.censored import baseline_of
from eqrjax._inference.diagnostics import warn_if_extreme, warn_of_deciding_rows
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.least_squares import least_squares
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input import hypotheses, new_rows, options, term_names
from eqrjax._input.sweep import sweep
from eqrjax._results import censoring, printing, shapes
from eqrjax._results.base import INTERCEPT, Result
from eqrjax._results.docstrings import documented
from eqrjax._run.threads import blas_threads_for
from eqrjax._run.units import Units
from eqrjax._types import Columns, Limits, Numbers, Predictors, Values
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.dependence import covariance

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_IF_NAN = 'Use kind="robust", or .bootstrap().'
_IF_ROBUST_IS_NAN = "Check that the response is not a function of the predictors."
# Two levels often pass through the same row. They cross only by more than this share of the response's
# spread, plus this share of their own size.
_CROSSING_IN_SPREAD = 1e-9
_CROSSING_IN_SIZE = 64 * np.finfo(float).eps
# A table of predictions holds this many numbers for each row and level.
_NUMBERS_IN_TABLE = 12
# With more levels than the first, a fit prints a column for each, and shows at most the second many.
_MOST_LISTED_LEVELS = 5
_MOST_LEVEL_COLUMNS = 9


@documented
@shapes.axes(_selection="tried", _dims="K", _iterations="K", _gap="K")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionResult(Result):
    """A linear model for the quantiles of one response: what every fit but a directional one is.

    Print it for a table of estimates. Methods that take ``kind`` can use any of the result's ways of
    measuring uncertainty, which are listed in ``kinds``. The first is the default.

    {engel}
    >>> fit.coef.round(2).tolist(), fit.pseudo_r2.round(2).tolist()
    ([[0.4], [0.56], [0.69]], [0.49, 0.62, 0.76])
    """

    _units: Units
    _iterations: np.ndarray | None = None
    _gap: np.ndarray | None = None

    _title: ClassVar[str]
    # Whether the model estimates the slopes of plain quantile regression. Only then can those stand beside
    # its own: behind them in plots, and as the base of the robust kind and of the joint tests.
    _has_baseline: ClassVar[bool] = False
    # Whether its predictions are always sorted into the order of their levels.
    _never_crosses: ClassVar[bool] = False

    # What a model supplies, or may change.

    def _linearise(self, kind: str) -> Linearised:
        """Return how each row moves the estimates, for one of the model's own kinds."""
        raise NotImplementedError

    def _covariance(self, kind: str) -> Covariance:
        return covariance(self._linearise(kind), self._fitted.sample, self._dependence_of(kind))

    def _measure(self, kind: str) -> Uncertainty:
        self._data.require_enough_weight()
        if kind == "robust" and self._has_baseline:
            return self._baseline.robust(self._fitted)
        return Uncertainty(self._fitted, self._covariance(kind))

    def _design(self, predictors: np.ndarray) -> np.ndarray:
        """Return the (n, terms) rows whose products with a level's estimates are its quantiles."""
        return np.column_stack([np.ones(len(predictors)), predictors])

    def _at(self, predictors: np.ndarray) -> np.ndarray:
        return self._estimates[:, 0] + predictors @ self._estimates[:, 1:].T

    @property
    def _structure(self) -> str | None:
        """A few words for any structure that the model's own kinds assume."""
        return None

    @property
    def _joint_kind(self) -> str:
        """The default kind for a test of several restrictions."""
        return "robust" if self._has_baseline and not self._resampled_kinds else self.kinds[0]

    @cached_property
    def _baseline(self) -> Baseline:
        return baseline_of(self._data, self._levels, self._units.dtype)

    def _method_lines(self) -> list[str]:
        """Return what the heading and a table's note say of the method, beyond the title."""
        return []

    # The estimates and their uncertainty.

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._data, self._levels, self._estimates, self._units)

    @property
    def _terms(self) -> tuple[str, ...]:
        return INTERCEPT, *self.names

    def _assumed_by(self, kind: str) -> str | None:
        return None if kind == "robust" else self._structure

    @cached_property
    def _measured(self) -> dict[str, Uncertainty]:
        return {}

    def _uncertainty(self, kind: str | None) -> Uncertainty:
        kind = self._kind(kind)
        if not np.isfinite(self._estimates).all():
            raise InputError(
                "This fit failed, and its estimates are not finite, so it has no standard errors. "
                "See its warning."
            )
        if kind not in self._measured:
            with blas_threads_for(self._data.X):
                found = self._measure(kind)
                if not self._measured:
                    warn_of_deciding_rows(self._data)
            warn_if_extreme(self._levels, self._fitted.observations)
            if found.failed.any():
                warn(
                    f"The {kind} standard errors at tau = {listed(self._levels[found.failed])} are NaN: "
                    "too few rows near the fitted quantile differ from one another, "
                    "as with heavy ties, a perfect fit, an extreme level or a category of one row. "
                    f"{_IF_NAN if kind != 'robust' else _IF_ROBUST_IS_NAN}"
                )
            self._measured[kind] = found
        return self._measured[kind]

    def _with_covariance(self, kind: str | None) -> Uncertainty:
        """Do as `_uncertainty` where a covariance is needed, which a model's default kind may lack."""
        return self._uncertainty(kind)

    def _limits(self, level: float, kind: str | None, is_uniform: bool = False) -> np.ndarray:
        level = options.probability(level, "level")
        if options.flag(is_uniform, "uniform"):
            return self._with_covariance(kind).uniform_limits(level)
        return self._uncertainty(kind).limits(level)

    @property
    def _has_intervals(self) -> bool:
        has_rows = self._data.count > self._data.order or self._dependence is not None
        return bool(self.kinds and has_rows and np.isfinite(self._estimates).all())

    def _chosen_terms(self, terms: Any, argument: str = "terms") -> list[int]:
        """Return the places among the intercept and the slopes of these names or indexes, or of all."""
        names = self._terms
        if terms is None:
            return list(range(len(names)))[self._data.free]
        chosen = []
        for term in terms if np.iterable(terms) and not isinstance(terms, str) else [terms]:
            if isinstance(term, str) and term != INTERCEPT:
                chosen += [j + 1 for j in term_names.columns_of(term, self._data, argument)]
            else:
                chosen.append(options.column_index(term, names, argument))
        if 0 in chosen and not self._data.intercept:
            reason = "has fixed effects in its place" if self._data.effects else "passes through the origin"
            raise InputError(f"terms names the intercept, but this fit {reason}. Drop it.")
        if not chosen:
            raise InputError("terms is empty. Name some, or leave it out to get all.")
        return chosen

    @property
    def intercept(self) -> np.ndarray:
        """The intercept of each level: (K,)."""
        return self._shaped(self._estimates[:, 0])

    @property
    def coef(self) -> np.ndarray:
        """The slopes: (K, p)."""
        return self._shaped(self._estimates[:, 1:])

    @property
    def se(self) -> np.ndarray:
        """The slopes' standard errors, computed when first asked for: (K, p)."""
        return self.std_errors()

    @documented
    def std_errors(self, kind: str | None = None) -> np.ndarray:
        """Return the slopes' standard errors.

        Parameters
        ----------
        {kind}

        Returns
        -------
        (K, p) array
        """
        return self._shaped(self._uncertainty(kind).errors()[:, 1:])

    @documented
    def cov(self, kind: str | None = None) -> np.ndarray:
        """Return the covariance of the intercept and the slopes at each level.

        Parameters
        ----------
        {kind}

        Returns
        -------
        (K, 1 + p, 1 + p) array
        """
        return self._shaped(self._uncertainty(kind).covariance.within())

    @documented
    def conf_int(self, level: float = 0.95, kind: str | None = None, *, uniform: bool = False) -> np.ndarray:
        """Return the slopes' confidence intervals. `summary` has the intercept's too.

        They use Student's t on n − p − 1 degrees of freedom, or on Satterthwaite's where the standard error
        is a sum of the rows' influences. With clusters there are fewer than there are of them.

        Parameters
        ----------
        {level}
        {kind}
        {uniform}

        Returns
        -------
        (K, p, 2) array
            The lower and the upper limit.

        {engel}
        >>> fit.conf_int(kind="nid")[1].round(2).tolist()
        [[0.5, 0.62]]
        """
        return self._shaped(self._limits(level, kind, uniform)[:, 1:])

    def _estimates_table(self) -> pd.DataFrame:
        import pandas as pd

        terms = self._terms[self._data.free]
        columns = {"tau": np.repeat(self._levels, len(terms)), "term": terms * len(self._levels)}
        return pd.DataFrame(columns | {"estimate": self._estimates[:, self._data.free].ravel()})

    @documented
    def summary(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Return every coefficient with its standard error, interval and p-value.

        The p-value tests that the coefficient is zero, and is below 1 − ``level`` when the interval excludes
        zero. For ``kind="posterior"`` it is twice the posterior probability of the less likely sign.

        Parameters
        ----------
        {level}
        {kind}

        Returns
        -------
        pandas.DataFrame
            Columns tau, term, estimate, se, lower, upper and p_value.

        {engel}
        >>> print(fit.summary(kind="nid").query("tau == 0.5").round(2).to_string(index=False))
         tau        term  estimate    se  lower  upper  p_value
         0.5 (Intercept)     81.48 19.25  43.55 119.41      0.0
         0.5      income      0.56  0.03   0.50   0.62      0.0
        """
        free = self._data.free
        lower, upper = self._limits(level, kind)[:, free].reshape(-1, 2).T
        return self._estimates_table().assign(
            se=self._uncertainty(kind).errors()[:, free].ravel(),
            lower=lower,
            upper=upper,
            p_value=self._uncertainty(kind).p_values()[:, free].ravel(),
        )

    @documented
    def delta_method(
        self,
        function: Callable[[np.ndarray, np.ndarray], Numbers],
        level: float = 0.95,
        kind: str | None = None,
    ) -> pd.DataFrame:
        """Return a smooth function of the coefficients, with its standard error, interval and p-value.

        The error is that of the function's tangent at the estimates. That serves while the function is
        nearly straight over their own intervals, which a ratio is not if its denominator could be zero.

        Parameters
        ----------
        function : callable
            It takes NumPy arrays shaped as ``intercept`` and ``coef``, and returns a number or an array.
        {level}
        {kind}

        Returns
        -------
        pandas.DataFrame
            Columns estimate, se, lower, upper and p_value, with a row for each number in the array.

        {engel}
        >>> ratio = fit.delta_method(lambda intercept, coef: coef[2, 0] / coef[0, 0])
        >>> ratio[["estimate", "se"]].round(1).to_numpy().tolist()
        [[1.7, 0.2]]
        """
        import pandas as pd

        if not callable(function):
            raise InputError(f"function must take intercept and coef, but is a {type(function).__name__}.")

        def of_estimates(estimates: np.ndarray) -> Any:
            return function(self._shaped(estimates[:, 0]), self._shaped(estimates[:, 1:]))

        level = options.probability(level, "level")
        return pd.DataFrame(delta_method.table(of_estimates, self._with_covariance(kind), level))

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

    # Tests.

    def _test(self, hypothesis: Hypothesis, kind: str | None) -> Test:
        self._kind(kind)
        is_joint_default = kind is None and not hypothesis.is_single
        return self._uncertainty(self._joint_kind if is_joint_default else kind).test(hypothesis)

    def _test_each_level(self, matrix: np.ndarray, value: Any, kind: str | None) -> pd.DataFrame:
        """Test (q, 1 + p) restrictions on the intercept and the slopes."""
        import pandas as pd

        value = np.broadcast_to(value, len(matrix))
        each = (Hypothesis(matrix[:, None] * row[:, None], value) for row in np.eye(len(self._levels)))
        table = pd.DataFrame([self._test(hypothesis, kind) for hypothesis in each])
        table.insert(0, "tau", self._levels)
        return table

    @documented
    def wald_test(
        self, hypothesis: str | Values, value: Numbers = 0.0, kind: str | None = None
    ) -> pd.DataFrame:
        """Test a linear hypothesis about the coefficients.

        A test of one slope rejects exactly the values outside its interval.

        Parameters
        ----------
        hypothesis : str, list of str, or array
            A text is the name of a slope, or of a whole factor, spline or interaction, whose slopes then all
            equal ``value``. Or it is linear equations, such as ``"a - 2*b = 0"`` or ``"a = b = 1,
            (Intercept) = 0"``. An array is the R of R β = value. Texts, and an R with p columns, are tested
            at each level. An R with K·p columns is one test on ``coef.ravel()``.
        value : float, or one for each restriction
            The right side, where the hypothesis has none of its own.
        {test_kind}

        Returns
        -------
        pandas.DataFrame
            Columns statistic (on the χ² scale), df and p_value, after tau if each level has a test.

        {engel}
        >>> fit.wald_test("income = 0.5", kind="nid")["p_value"].round(3).tolist()
        [0.015, 0.034, 0.0]
        """
        import pandas as pd

        if texts := hypotheses.texts_in(hypothesis):
            return self._test_each_level(*hypotheses.from_texts(texts, value, self._data), kind)
        count = len(self._levels)
        matrix = hypotheses.on_slopes(hypothesis, self._data, count)
        value = hypotheses.values(value, len(matrix))
        if matrix.shape[1] == len(self.names):
            return self._test_each_level(np.pad(matrix, ((0, 0), (1, 0))), value, kind)
        return pd.DataFrame([self._test(Hypothesis.on_slopes(matrix, value, count), kind)])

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

    def _compared_slopes(self, terms: Any) -> np.ndarray:
        if len(np.unique(self._levels)) < 2 or not self.names:
            raise InputError(
                "Comparing slopes across levels needs a predictor, and a sequence of levels for tau."
            )
        if terms is not None and not hypotheses.texts_in(terms) and np.ndim(terms) < 2:
            if np.size(terms) != len(self.names):
                raise InputError(f"terms must be names of slopes, such as {self.names[0]!r}.")
            warn("Numbers in terms are the factors of one sum of slopes, not positions. Name the slopes.")
        return hypotheses.on_slopes(self.names if terms is None else terms, self._data, 1)

    @documented
    def equal_slopes_test(self, terms: str | Values | None = None, kind: str | None = None) -> pd.DataFrame:
        """Test that slopes are the same at every level, as they are if the predictors only shift y.

        Parameters
        ----------
        {compared_terms}
        {test_kind}

        Returns
        -------
        pandas.DataFrame
            One row, with statistic (on the χ² scale), df and p_value.

        {engel}
        >>> bool(fit.equal_slopes_test()["p_value"].item() < 0.001)
        True
        """
        slopes = self._compared_slopes(terms)
        wald.require_room((len(self._levels) - 1) * len(slopes), self._estimates.size)
        return self.wald_test(np.kron(np.diff(np.eye(len(self._levels)), axis=0), slopes), kind=kind)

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

    def _least_squares(self, kind: str | None = None) -> Uncertainty:
        return least_squares(self._fitted, self._dependence_of(self._kind(kind)) if self.kinds else None)

    def _titles(self, chosen: list[int], labels: Mapping[str, str] | None) -> list[str]:
        if not isinstance(labels, Mapping | None):
            raise InputError(
                'labels must give some terms their titles, as in labels={"age": "Age in years"}.'
            )
        titles = list(self._terms)
        for term, label in (labels or {}).items():
            for j in self._chosen_terms(term, "labels"):
                titles[j] = term_names.relabelled(self._terms[j], term, label)
        return [titles[j] for j in chosen]

    def _behind(self) -> Uncertainty | None:
        """Return plain quantile regression, if a plot should show it behind this fit."""
        return self._baseline.plain_uncertainty() if self._has_baseline else None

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
        """Plot each coefficient against τ with its band, and plain quantile regression behind it.

        Parameters
        ----------
        {plotted_terms}
        {level}
        {kind}
        {uniform}
        {plot_extras}

        {figure}

        {engel}
        >>> fit.plot("income", uniform=True).savefig("slopes.png")
        """
        from eqrjax._results.plots import coefficients

        chosen = self._chosen_terms(terms)

        def curves(estimates: np.ndarray, limits: np.ndarray) -> np.ndarray:
            return np.concatenate([estimates[..., None], limits], axis=-1)[:, chosen]

        own = curves(self._estimates, self._limits(level, kind, uniform))
        label = f"{self._title}, {100 * level:g}% {'uniform band' if uniform else 'band'}"
        if assumed := self._assumed_by(self._kind(kind)):
            label += f" assuming {assumed}"
        behind = None
        if (plain := self._behind()) is not None:
            behind = curves(
                plain.fitted.estimates, (plain.uniform_limits if uniform else plain.limits)(level)
            )
        mean = None
        if options.flag(least_squares, "least_squares"):
            found = self._least_squares(kind)
            mean = curves(found.fitted.estimates, found.limits(level))[0]
        return coefficients.against_levels(
            self._levels, self._titles(chosen, labels), own, label, behind, mean
        )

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

    # Printing.

    @property
    def _effect_counts(self) -> dict[str, int]:
        """The number of levels in each set of fixed effects, absorbed or not, whose dummies are not shown."""
        data = self._data
        absorbed = {each.name: len(each.cells) for each in data.effects.sets} if data.effects else {}
        return absorbed | {name: len(columns) + data.intercept for name, columns in self._hidden.items()}

    @property
    def _hidden(self) -> dict[str, list[int]]:
        """The columns of the categories that have too many levels to show, unless there are no others."""
        large = term_names.large_categories(self._data)
        return large if sum(map(len, large.values())) < len(self.names) else {}

    @property
    def _shown_terms(self) -> list[int]:
        hidden = {1 + j for columns in self._hidden.values() for j in columns}
        return [j for j in self._chosen_terms(None) if j not in hidden]

    def _heading(self) -> list[str]:
        kind = self.kinds[0]
        assumed = self._assumed_by(kind)
        # The robust kind knows nothing of a bootstrap's clusters.
        alternative = "" if self._resampled_kinds else '; those of kind="robust" do not'
        effects = "; ".join(f"{name} effects: yes ({count:,})" for name, count in self._effect_counts.items())
        return [
            f"{self._title} of {self._data.responses[0]}"
            + ("" if self._data.intercept or self._data.effects else ", with no intercept"),
            f"{self._rows_line()}; {kind} standard errors, 95% intervals",
            *([effects] if effects else []),
            *self._method_lines(),
            *([f"The intervals assume {assumed}{alternative}"] if assumed else []),
            *self._dependence_lines(),
            *censoring.heading(self._data),
        ]

    @property
    def _printed_levels(self) -> np.ndarray:
        """The indexes of the levels that are printed."""
        return printing.evenly_chosen(self._levels, _MOST_LEVEL_COLUMNS)

    @property
    def _prints_by_level(self) -> bool:
        return len(self._levels) > _MOST_LISTED_LEVELS

    def _printed_terms(self) -> list[int]:
        return self._shown_terms

    def _listed_table(self) -> pd.DataFrame:
        table = self.summary() if self._has_intervals else self._estimates_table()
        return table[table["term"].isin([self._terms[j] for j in self._shown_terms])]

    def _printed_table(self) -> pd.DataFrame:
        if not self._prints_by_level:
            return self._listed_table()
        terms = self._printed_terms()
        cells = np.ix_(self._printed_levels, np.array(terms))
        marked = (self._uncertainty(None).p_values() < 0.05)[cells] if self._has_intervals else None
        names = self._terms
        levels = self._levels[self._printed_levels]
        return printing.by_level([names[j] for j in terms], levels, self._estimates[cells], marked)

    def _footnotes(self) -> list[str]:
        lines = []
        shown = self._printed_levels
        explained = goodness.pseudo_r2(self._fitted.at_levels(shown))
        if self.names and self._has_intervals and np.isfinite(explained).all():
            lines.append("Pseudo-R²: " + ", ".join(f"{share:z.3f}" for share in explained))
        if self._prints_by_level and self._has_intervals:
            lines.append("* The interval excludes zero. summary() has the errors, intervals and p-values.")
        if len(shown) < len(self._levels):
            lines.append(f"These are {len(shown)} of {len(self._levels):,} levels. summary() has them all.")
        return lines

    # The members by which the maketables package reads a result.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return printing.for_maketables(self.summary() if self._has_intervals else self._estimates_table())

    def __maketables_stat__(self, key: str) -> Any:
        if key in ("tau", "pseudo_r2", "loss"):
            values = np.atleast_1d(getattr(self, key))
            return values.item() if len(values) == 1 else ", ".join(f"{value:.3g}" for value in values)
        return {"N": self.nobs, "se_type": self.kinds[0] if self._has_intervals else None}.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._data.responses[0]

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(each.name for each in self._data.effects.sets) if self._data.effects else None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        clusters = self._dependence_words(self.kinds[0]) if self.kinds else None
        return {"vcov_type": self.__maketables_stat__("se_type"), "clustervar": clusters}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"tau": "Quantile level", "pseudo_r2": "Pseudo-R²", "loss": "Check loss"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["tau", "N", "pseudo_r2"]
