"""The result of any model with an intercept and slopes at each level: their errors, tests and table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference import delta_method, wald
from eqrjax._inference.baseline import Baseline
from eqrjax._inference.censored import baseline_of
from eqrjax._inference.diagnostics import warn_if_extreme, warn_of_deciding_rows
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.least_squares import least_squares
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._inference.wald import Hypothesis, Test
from eqrjax._input import hypotheses, options, term_names
from eqrjax._results import censoring, printing
from eqrjax._results.base import INTERCEPT, Result
from eqrjax._results.docstrings import documented
from eqrjax._run.threads import blas_threads_for
from eqrjax._run.units import Units
from eqrjax._types import Columns, Numbers, Values
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.dependence import covariance

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


_IF_NAN = 'Use kind="robust", or .bootstrap().'
_IF_ROBUST_IS_NAN = "Check that the response is not a function of the predictors."
# With more levels than the first, a fit prints a column for each, and shows at most the second many.
_MOST_LISTED_LEVELS = 5
_MOST_LEVEL_COLUMNS = 9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimatesResult(Result):
    """It assumes nothing of what the estimates mean, so it has no `predict` and no residuals."""

    _units: Units

    _title: ClassVar[str]
    # Whether the model estimates the slopes of plain quantile regression. Only then can those stand beside
    # its own: behind them in plots, and as the base of the robust kind and of the joint tests.
    _has_baseline: ClassVar[bool] = False
    # The short and the long name of what `_least_squares` fits: the model's counterpart for the mean.
    _mean_names: ClassVar[tuple[str, str]] = "OLS", "least squares"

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

    def _explained(self, indexes: np.ndarray) -> np.ndarray | None:
        """Return the pseudo-R² of these levels, or None if the model has no such measure."""
        return None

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

    def _at(self, predictors: np.ndarray) -> np.ndarray:
        return self._estimates[:, 0] + predictors @ self._estimates[:, 1:].T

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
        label = f"{self._title}, {100 * level:g}% {'uniform band' if uniform else 'pointwise band'}"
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
            self._levels,
            self._titles(chosen, labels),
            own,
            label,
            behind,
            mean,
            self._mean_names[1].capitalize(),
        )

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
        explained = self._explained(shown)
        if self.names and self._has_intervals and explained is not None and np.isfinite(explained).all():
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
        if key in ("tau", "pseudo_r2", "loss") and hasattr(self, key):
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
        return ["tau", "N", *(["pseudo_r2"] if hasattr(self, "pseudo_r2") else [])]
