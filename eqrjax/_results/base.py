"""What every result offers."""

from __future__ import annotations

import itertools
import os
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from eqrjax import _former_paths
from eqrjax._errors import InputError, listed, warn
from eqrjax._input import options
from eqrjax._input.columns import DATE
from eqrjax._input.dataset import Dataset
from eqrjax._input.dependence import own_terms
from eqrjax._results import printing, saved, shapes
from eqrjax._results.docstrings import documented
from eqrjax.core._inference.dependence import Dependence

if TYPE_CHECKING:
    import pandas as pd

__getattr__ = _former_paths.forwarder(__name__)

INTERCEPT = "(Intercept)"
# A caller's tau names a fitted level if they agree to this share, which float32 allows.
_SAME_LEVEL = 1e-6


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def read_only(values: np.ndarray) -> np.ndarray:
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view


@documented
@shapes.axes(_levels="K", _converged="K", _estimates="K * terms", _replicates="_ K * terms")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """What every fitting function returns: a fit at one or more quantile levels.

    A result cannot be changed, and holds a copy of its data. Its arrays have a leading axis K for the
    levels, unless ``tau`` was a single number. At a level that censoring hides they are NaN, and its frames
    have no rows.

    {engel}
    >>> isinstance(fit, eq.Result), fit.nobs, fit.converged.tolist()
    (True, 235, [True, True, True])
    """

    _data: Dataset
    _levels: np.ndarray
    _single: bool
    _converged: np.ndarray
    _estimates: np.ndarray  # the first axis is the level, and the last holds the intercept and the slopes
    _default_kind: str | None = None  # None stands for the first of the model's own
    _dependence: Dependence | None = None  # what a bootstrap or a jackknife was asked to allow for

    _own_kinds: ClassVar[tuple[str, ...]]

    def _shaped(self, values: np.ndarray) -> Any:
        """Hand out values whose first axis is the level."""
        return read_only(values)[0] if self._single else read_only(self._for_all_levels(values))

    def _for_all_levels(self, values: np.ndarray) -> np.ndarray:
        """Put NaN or False at the levels that censoring hides, which a result does not hold."""
        rows = self._data.censored
        if rows is None or rows.estimable.all():
            return values
        filled = np.full((len(rows.tau), *values.shape[1:]), False if values.dtype == bool else np.nan)
        filled[rows.estimable] = values
        return filled

    def _uncrossed(self, values: np.ndarray, by: np.ndarray | None = None) -> np.ndarray:
        """Sort (n, K, ...) values along the levels, or put them in the order that would sort ``by``.

        Sorting each limit of a band keeps its coverage (Chernozhukov, Fernández-Val and Galichon, 2009).
        """
        ranks = np.argsort(np.argsort(self._levels, kind="stable"))
        rising = np.sort(values, axis=1) if by is None else np.take_along_axis(values, by.argsort(axis=1), 1)
        return rising[:, ranks]

    def _placed(self, estimates: np.ndarray) -> Any:
        """Hand out values that are laid out as the estimates are."""
        return self._shaped(estimates)

    @property
    def tau(self) -> np.ndarray:
        """The levels, in the caller's order: (K,)."""
        rows = self._data.censored
        return self._shaped(self._levels) if rows is None or self._single else read_only(np.asarray(rows.tau))

    @property
    def converged(self) -> np.ndarray:
        """Whether the solver met its tolerance, or the chains agree: (K,)."""
        return self._shaped(self._converged)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the p predictors."""
        return self._data.names

    @property
    def nobs(self) -> int:
        """The number of rows that were fitted, whatever their weights."""
        return len(self._data.y)

    @property
    def dropped(self) -> np.ndarray:
        """The positions of the rows that ``missing="drop"`` left out."""
        return read_only(self._data.dropped)

    @property
    def _resampled_kinds(self) -> tuple[str, ...]:
        return ()

    @property
    def _offered_kinds(self) -> tuple[str, ...]:
        return self._own_kinds

    @property
    def kinds(self) -> tuple[str, ...]:
        """The ways of measuring uncertainty that ``kind`` may name. The first is the default."""
        return self._resampled_kinds + tuple(
            sorted(self._offered_kinds, key=lambda kind: kind != self._default_kind)
        )

    def _kind(self, kind: str | None) -> str:
        kind = self.kinds[0] if kind is None else options.choice(kind, "kind", self.kinds)
        if kind == "posterior" and self._data.dependence is not None:
            warn('The posterior takes the rows as independent. kind="jackknife" allows for cluster or lags.')
        return kind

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

    def summary(self) -> pd.DataFrame:
        """Return the estimates as a tidy frame.

        Returns
        -------
        pandas.DataFrame
        """
        raise NotImplementedError

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit, with the data it was fitted to, as one file that `eqrjax.load` opens.

        Parameters
        ----------
        path : str or path
            Where to write. A file that is there is replaced only once the new one is whole.
        """
        saved.save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _heading(self) -> list[str]:
        raise NotImplementedError

    def _rows_line(self) -> str:
        data = self._data
        weighted = "" if data.weights is None else f" (weights add up to {data.count:g})"
        if data.sampled:
            weighted = f" (sampling weights, worth {data.count:,.0f} equal rows)"
        dropped = f", {len(data.dropped)} dropped as missing" if len(data.dropped) else ""
        return f"{len(data.y):,} rows{weighted}{dropped}, {self._counted_terms()}"

    def _counted_terms(self) -> str:
        if curves := self._data.curves:
            return f"{counted(len(curves), 'curve')} and {counted(self._data.order - 1, 'linear term')}"
        return counted(len(self.names), "predictor")

    def _dependence_of(self, kind: str) -> Dependence | None:
        """Return the dependence between rows that this kind allows for."""
        return self._dependence if kind == "bootstrap" else self._data.dependence

    def _dependence_words(self, kind: str) -> str | None:
        dependence = self._dependence_of(kind)
        if dependence is None:
            return None
        is_by_lags = dependence.block is not None and self._dependence is None
        return f"{(dependence.block or 0) - 1} lags" if is_by_lags else str(dependence)

    def _dependence_lines(self) -> list[str]:
        kind = self.kinds[0]
        dependence = self._dependence_of(kind)
        if dependence is None:
            return []
        line = f"The {kind} errors allow for dependence within {self._dependence_words(kind)}"
        terms, _ = own_terms(self._data, dependence)
        if terms.any():
            own = itertools.compress((INTERCEPT, *self.names), terms)
            line += f", except those of the clusters' own effects: {listed(own, 3)}"
        return [line]

    def _unit_lines(self) -> list[str]:
        if not self._data.times:
            return []
        since = ", dates since 1970" if DATE in self._data.times.values() else ""
        return [f"Measured in days{since}: {listed(self._data.times)}"]

    def _printed_table(self) -> pd.DataFrame:
        return self.summary()

    def _footnotes(self) -> list[str]:
        return []

    def _own_figures(self) -> list[tuple[str, Any, str]]:
        """Return what the model adds to a report: each figure, with its title and what it shows."""
        return []

    def _convergence_lines(self) -> list[str]:
        failed = self._levels[~self._converged]
        return [f"NOT CONVERGED at tau = {listed(failed, 20)}"] if len(failed) else []

    def _page(self) -> printing.Page:
        heading = [*self._heading(), *self._unit_lines(), *self._convergence_lines()]
        return printing.Page(heading, self._printed_table(), self._footnotes())

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()
