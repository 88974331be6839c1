"""The result of a model that takes any number of predictors: intervals if the rows allow, and wide output."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax._errors import InputError
from eqrjax._results.base import counted
from eqrjax._results.docstrings import documented
from eqrjax._results.frequentist import FrequentistResult
from eqrjax._types import Columns
from eqrjax.core._selection.unrestricted import ROWS_A_COEFFICIENT

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


# With more predictors than this, a fit prints only the next many, and is plotted along its columns.
_MANY_PREDICTORS = 30
_LARGEST_PRINTED = 10


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WideResult(FrequentistResult):
    """A fit whose slopes are shrunk, and so need not be identified."""

    _keep: tuple[int, ...]
    _selection: dict[str, np.ndarray] | None
    _own_kinds: ClassVar[tuple[str, ...]] = ("robust",)
    _has_baseline: ClassVar[bool] = True

    @property
    def _stays_robust(self) -> bool:
        return True

    @property
    def selection(self) -> pd.DataFrame | None:
        """Each candidate that was tried, with its mean check loss on held-out rows; None if there was one."""
        import pandas as pd

        return None if self._selection is None else pd.DataFrame(self._selection)

    def _selection_or_raise(self, argument: str) -> pd.DataFrame:
        if self._selection is None:
            raise InputError(f'Nothing was selected. Fit with {argument}="auto" to see the candidates.')
        return self.selection

    @cached_property
    def _lack_of_intervals(self) -> str | None:
        data = self._data
        needed = ROWS_A_COEFFICIENT * (len(self.names) + 1)
        if data.count < needed:
            predictors = counted(len(self.names), "predictor")
            return f"{predictors} would need {needed:,} rows, and there are {data.count:,.0f}."
        return data.why_unidentified(data.row_weights)

    @property
    def _offered_kinds(self) -> tuple[str, ...]:
        return () if self._lack_of_intervals else self._own_kinds

    def _kind(self, kind: str | None) -> str:
        if self._lack_of_intervals:
            raise InputError(
                "This fit's slopes have no standard errors, intervals or tests. Shrinking biases them by an "
                f"amount that only the fit without shrinking can bound. {self._lack_of_intervals} "
                "For a band around a prediction, use predict_interval."
            )
        return super()._kind(kind)

    @property
    def _unpenalised(self) -> Any:
        return list(self._keep)

    @documented
    def summary(self, level: float = 0.95, kind: str | None = None) -> pd.DataFrame:
        """Return every coefficient, with its standard error, interval and p-value if the rows allow.

        Parameters
        ----------
        {level}
        {kind}

        Returns
        -------
        pandas.DataFrame
            Columns tau, term and estimate. With four rows or more for each coefficient, also se, lower,
            upper and p_value.
        """
        return self._estimates_table() if not self.kinds and kind is None else super().summary(level, kind)

    @cached_property
    def _predictor_sd(self) -> np.ndarray:
        data = self._data
        centered = data.X - np.average(data.X, axis=0, weights=data.row_weights)
        return np.sqrt(np.average(np.square(centered), axis=0, weights=data.row_weights))

    @property
    def _has_many(self) -> bool:
        return len(self.names) > _MANY_PREDICTORS

    def _model_lines(self) -> list[str]:
        raise NotImplementedError

    def _heading(self) -> list[str]:
        if self.kinds:
            lines = super()._heading()
        else:
            rows = f"{self._rows_line()}; the slopes have no intervals, but predict_interval gives a band"
            lines = [f"{self._title} of {self._data.responses[0]}", rows]
        kept = [f"Not shrunk: {', '.join(self.names[j] for j in self._keep)}"] if self._keep else []
        return [*lines, *self._model_lines(), *kept]

    @property
    def _prints_by_level(self) -> bool:
        return self._has_many or not self.kinds or super()._prints_by_level

    def _printed_terms(self) -> list[int]:
        if not self._has_many:
            return super()._printed_terms()
        effects = np.abs(self._estimates[:, 1:]).max(axis=0) * self._predictor_sd
        largest = np.argsort(-effects, kind="stable")[: min(np.count_nonzero(effects), _LARGEST_PRINTED)]
        return [0, *np.sort(largest) + 1]

    def _footnotes(self) -> list[str]:
        rest = ["These are the slopes that matter most. summary() has them all."] if self._has_many else []
        return [*super()._footnotes(), *rest]

    @documented
    def plot_coefficients(self, *, standardized: bool = False) -> Figure:
        """Plot the slopes along the columns, with a curve for each level.

        Names such as ``nm900``, ``nm902`` give the axis their numbers.

        Parameters
        ----------
        standardized : bool
            Whether each slope is that for one standard deviation of its predictor.

        {figure}
        """
        from eqrjax._results.plots import coefficients

        coef = self._estimates[:, 1:] * (self._predictor_sd if standardized else 1)
        return coefficients.along_columns(
            self.names, self._levels, coef, "slope for one sd" if standardized else "slope"
        )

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
        """Plot each coefficient against τ, with its band if it has one.

        With more than 30 predictors and no ``terms``, this is `plot_coefficients`.

        Parameters
        ----------
        {plotted_terms}
        {level}
        {kind}
        {uniform}
        {plot_extras}

        {figure}
        """
        from eqrjax._results.plots import coefficients

        if terms is None and self._has_many and not (labels or least_squares):
            return self.plot_coefficients()
        if self.kinds or kind is not None or uniform or least_squares:
            return super().plot(
                terms, level=level, kind=kind, uniform=uniform, labels=labels, least_squares=least_squares
            )
        chosen = self._chosen_terms(terms)
        names, curves = self._titles(chosen, labels), self._estimates[:, chosen, None].repeat(3, axis=2)
        return coefficients.against_levels(self._levels, names, curves, self._title, None)
