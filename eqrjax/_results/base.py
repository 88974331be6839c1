"""What every result offers."""

import os
from dataclasses import dataclass, fields
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference import intervals, wald
from eqrjax._inference.covariance import Covariance
from eqrjax._inference.fitted import Fitted
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.frames import as_array
from eqrjax._results import saved
from eqrjax._run.units import Units

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

INTERCEPT = "(Intercept)"
# A longer printed table is cut in the middle; `summary()` always has every row.
_MOST_PRINTED_ROWS = 400
# A caller's tau names a fitted level if they agree to this share, which float32 allows.
_SAME_LEVEL = 1e-6
# Two levels often pass through the same row. They cross only by more than this share of the response's
# spread, plus this share of their own size.
_CROSSING_IN_SPREAD = 1e-9
_CROSSING_IN_SIZE = 64 * np.finfo(float).eps


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def read_only(values: np.ndarray) -> np.ndarray:
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """A fit at one or more levels. If ``tau`` was a number, members have no leading axis K."""

    _data: Dataset
    _levels: np.ndarray
    _single: bool
    _converged: np.ndarray
    _estimates: np.ndarray  # the first axis is the level, and the last holds the intercept and the slopes

    def _shaped(self, values: np.ndarray) -> Any:
        """Hand out values whose first axis is the level."""
        return read_only(values)[0] if self._single else read_only(values)

    def _placed(self, estimates: np.ndarray) -> Any:
        """Hand out values that are laid out as the estimates are."""
        return self._shaped(estimates)

    @property
    def tau(self) -> Any:
        """The levels, in the caller's order: (K,)."""
        return self._shaped(self._levels)

    @property
    def converged(self) -> Any:
        """Whether the solver met its tolerance, or the chains agree: (K,)."""
        return self._shaped(self._converged)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the p predictors."""
        return self._data.names

    @property
    def dropped(self) -> np.ndarray:
        """The positions of the rows that ``missing="drop"`` left out."""
        return read_only(self._data.dropped)

    def _level_index(self, tau: float | None) -> int:
        if tau is None and len(self._levels) == 1:
            return 0
        wanted = np.nan if tau is None else tau
        found = np.flatnonzero(np.isclose(self._levels, wanted, rtol=_SAME_LEVEL, atol=0))
        if len(found) == 0:
            raise InputError(
                f"tau must be one of the fitted levels, {listed(self._levels, 20)}, not {tau!r}."
            )
        return int(found[0])

    def summary(self) -> "pd.DataFrame":
        raise NotImplementedError

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with the data it was fitted to, as one file that `eqrjax.load` opens."""
        saved.save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _heading(self) -> list[str]:
        raise NotImplementedError

    def _rows_line(self) -> str:
        data = self._data
        weighted = "" if data.weights is None else f" (weights add up to {data.count:g})"
        dropped = f", {len(data.dropped)} dropped as missing" if len(data.dropped) else ""
        p = len(data.names)
        return f"{len(data.y):,} rows{weighted}{dropped}, {counted(p, 'predictor')}"

    def _printed_table(self) -> "pd.DataFrame":
        return self.summary()

    def __repr__(self) -> str:
        lines = self._heading()
        if not self._converged.all():
            lines.append(f"NOT CONVERGED at tau = {listed(self._levels[~self._converged], 20)}")
        table = self._printed_table()
        text = table.to_string(
            index=False,
            max_rows=_MOST_PRINTED_ROWS,
            float_format="{:.4g}".format,
            formatters={"tau": "{:g}".format},
        )
        return "\n".join([*lines, "", text])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionResult(Result):
    """A linear model for the quantiles of one response.

    Methods that take ``kind`` can use any of the result's ways of measuring uncertainty, which are listed
    in ``kinds``. The first is the default.
    """

    _units: Units

    _title: ClassVar[str]

    @property
    def _fitted(self) -> Fitted:
        return Fitted(self._data, self._levels, self._estimates, self._units)

    @property
    def kinds(self) -> tuple[str, ...]:
        raise NotImplementedError

    def _estimate_covariance(self, kind: str) -> Covariance:
        raise NotImplementedError

    def _plain(self) -> "RegressionResult | None":
        """Return plain quantile regression on the same data, unless this is it."""
        raise NotImplementedError

    @cached_property
    def _covariances(self) -> dict[str, Covariance]:
        return {}

    def _kind(self, kind: str | None) -> str:
        return self.kinds[0] if kind is None else options.choice(kind, "kind", self.kinds)

    def _covariance(self, kind: str | None) -> Covariance:
        kind = self._kind(kind)
        if not np.isfinite(self._estimates).all():
            raise InputError(
                "This fit failed, and its estimates are not finite, so it has no standard errors. "
                "See its warning."
            )
        if kind not in self._covariances:
            found = self._covariances[kind] = self._estimate_covariance(kind)
            failed = ~np.isfinite(found.factor).all(axis=(1, 2))
            if failed.any():
                warn(
                    f"The {kind} standard errors at tau = {listed(self._levels[failed])} are NaN: "
                    "too few rows near the fitted quantile differ from one another, "
                    "as with heavy ties, a perfect fit or an extreme level. "
                    "Use .bootstrap(), or a level nearer the middle."
                )
        return self._covariances[kind]

    def _errors(self, kind: str | None) -> np.ndarray:
        return self._covariance(kind).errors()

    def _limits(self, confidence: float, kind: str | None) -> np.ndarray:
        dof = np.minimum(self._covariance(kind).dof, self._data.count - self._estimates.shape[1])
        return intervals.student(self._estimates, self._errors(kind), dof, confidence)

    @property
    def intercept(self) -> Any:
        """(K,)."""
        return self._shaped(self._estimates[:, 0])

    @property
    def coef(self) -> Any:
        """The slopes: (K, p)."""
        return self._shaped(self._estimates[:, 1:])

    @property
    def se(self) -> Any:
        """The slopes' standard errors, computed when first asked for: (K, p)."""
        return self.std_errors()

    def std_errors(self, kind: str | None = None) -> Any:
        """Return the slopes' standard errors of any kind: (K, p)."""
        return self._shaped(self._errors(kind)[:, 1:])

    def cov(self, kind: str | None = None) -> Any:
        """Return the covariance of the intercept and the slopes at each level: (K, 1 + p, 1 + p)."""
        return self._shaped(self._covariance(kind).within())

    def conf_int(self, level: float = 0.95, kind: str | None = None) -> Any:
        """Return the slopes' intervals: (K, p, 2).

        They use Student's t on n − p − 1 degrees of freedom, or on Satterthwaite's where the standard error
        is a sum of the rows' influences.
        """
        return self._shaped(self._limits(level, kind)[:, 1:])

    def _estimates_table(self) -> "pd.DataFrame":
        import pandas as pd

        terms = (INTERCEPT, *self.names)
        columns = {"tau": np.repeat(self._levels, len(terms)), "term": terms * len(self._levels)}
        return pd.DataFrame(columns | {"estimate": self._estimates.ravel()})

    def summary(self, level: float = 0.95, kind: str | None = None) -> "pd.DataFrame":
        """Return a tidy frame of tau, term, estimate, se, lower and upper. It includes the intercept."""
        lower, upper = self._limits(level, kind).reshape(-1, 2).T
        return self._estimates_table().assign(se=self._errors(kind).ravel(), lower=lower, upper=upper)

    def _heading(self) -> list[str]:
        return [
            f"{self._title} of {self._data.responses[0]}",
            f"{self._rows_line()}; {self.kinds[0]} standard errors, 95% intervals",
        ]

    def _printed_table(self) -> "pd.DataFrame":
        has_errors = self._data.count > len(self.names) + 1 and np.isfinite(self._estimates).all()
        return self.summary() if has_errors else self._estimates_table()

    def _quantiles(self, X: Any) -> np.ndarray:
        values = self._data.X if X is None else self._data.new_predictors(X)
        return self._estimates[:, 0] + values @ self._estimates[:, 1:].T

    def predict(self, X: Any = None, *, noncrossing: bool = False) -> np.ndarray:
        """Return the conditional quantiles of new rows, or of the fitted ones: (n, K).

        A frame's columns are matched by name, and an array's by position. ``noncrossing=True`` sorts each
        row's quantiles into the order of their levels (Chernozhukov, Fernández-Val and Galichon, 2010).
        """
        quantiles = self._quantiles(X)
        if noncrossing:
            quantiles[:, np.argsort(self._levels, kind="stable")] = np.sort(quantiles, axis=1)
        return quantiles[:, 0] if self._single else quantiles

    def crossings(self, X: Any = None) -> int:
        """Count the rows, new or fitted, at which some quantile lies below that of a lower level."""
        quantiles = self._quantiles(X)[:, np.unique(self._levels, return_index=True)[1]]
        spread = np.median(np.abs(self._data.y - np.median(self._data.y)))
        rounding = _CROSSING_IN_SPREAD * spread + _CROSSING_IN_SIZE * np.abs(quantiles[:, 1:])
        return int((np.diff(quantiles, axis=1) < -rounding).any(axis=1).sum())

    def _restrictions(self, hypothesis: Any) -> np.ndarray:
        names = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
            chosen = [options.column_index(name, self.names, "hypothesis") for name in names]
            return np.eye(len(self.names))[chosen]
        matrix = np.atleast_2d(as_array(hypothesis, "hypothesis"))
        p = len(self.names)
        if (
            matrix.ndim > 2
            or matrix.shape[1] not in (p, p * len(self._levels))
            or not np.isfinite(matrix).all()
        ):
            raise InputError(
                "hypothesis must be predictors' names, "
                f"or a finite matrix with {p} columns (one test a level) "
                f"or {p * len(self._levels)} (one test across levels), but has shape {matrix.shape}."
            )
        return matrix

    def wald_test(self, hypothesis: Any, value: Any = 0.0, kind: str | None = None) -> "pd.DataFrame":
        """Test R β = value by χ², and return a frame of statistic, df and p_value.

        ``hypothesis`` is R, or the names of slopes that all equal ``value``. With p columns R is tested at
        each level. With K·p it is one test on ``coef.ravel()``, across levels.
        """
        import pandas as pd

        matrix = self._restrictions(hypothesis)
        value = as_array(value, "value")
        if value.shape not in ((), (len(matrix),)):
            raise InputError(
                f"value must be a number or have one entry for each of the {len(matrix)} restrictions."
            )
        covariance = self._covariance(kind)
        if matrix.shape[1] != len(self.names):
            if not covariance.across_levels:
                raise InputError(
                    f"kind={kind!r} says nothing of how levels vary together. Use the default kind."
                )
            return pd.DataFrame([wald.test(self._estimates, covariance, matrix, value)])
        by_level = (np.kron(row, matrix) for row in np.eye(len(self._levels)))
        table = pd.DataFrame([wald.test(self._estimates, covariance, rows, value) for rows in by_level])
        table.insert(0, "tau", self._levels)
        return table

    def equal_slopes_test(self, terms: Any = None, kind: str | None = None) -> "pd.DataFrame":
        """Test that the named slopes, or all of them, are the same at every level."""
        if len(np.unique(self._levels)) < 2 or not self.names:
            raise InputError(
                "Comparing slopes across levels needs a predictor, and a sequence of levels for tau."
            )
        chosen = self._restrictions(self.names if terms is None else terms)
        return self.wald_test(np.kron(np.diff(np.eye(len(self._levels)), axis=0), chosen), kind=kind)

    def plot(self, terms: Any = None, *, level: float = 0.95, kind: str | None = None) -> "Figure":
        """Plot each coefficient against τ with its band, and plain quantile regression behind it."""
        from eqrjax._results import plots

        names = (INTERCEPT, *self.names)
        wanted = names if terms is None else [terms] if isinstance(terms, str) else terms
        chosen = [options.column_index(term, names, "terms") for term in wanted]

        def bands(result: RegressionResult, kind: str | None) -> np.ndarray:
            limits = result._limits(level, kind)
            return np.concatenate([result._estimates[..., None], limits], axis=-1)[:, chosen]

        plain = self._plain()
        behind = None if plain is None else bands(plain, None)
        return plots.coefficients(
            self._levels,
            [names[j] for j in chosen],
            bands(self, kind),
            f"{self._title}, {100 * level:g}% band",
            behind,
        )
