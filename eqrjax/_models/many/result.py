"""The result of many fits."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np

from eqrjax._docstrings import filler
from eqrjax._errors import InputError, listed
from eqrjax._inference import intervals
from eqrjax._input import categories, options
from eqrjax._input.dataset import Dataset
from eqrjax._models.many.data import Recipe
from eqrjax._models.many.members import Members
from eqrjax._models.many.run import Found, is_batched
from eqrjax._models.table import MODELS
from eqrjax._results import printing, saved
from eqrjax._results.base import INTERCEPT, counted, read_only
from eqrjax._results.regression import RegressionResult

if TYPE_CHECKING:
    import pandas as pd

_MOST_PRINTED = 10
_MOST_NOTES = 3

documented = filler(
    {
        "level": """
        level : float
            The confidence of the intervals.
        """,
        "groups": """
        Examples
        --------
        >>> import eqrjax as eq
        >>> engel = eq.datasets.engel()
        >>> engel["half"] = ["first"] * 115 + ["second"] * 120
        >>> fits = eq.fit_many("foodexp ~ income", engel, by="half")
        """,
    }
)


def _as_held(label: Any) -> Any:
    """Return a label as it may be held: a float32 as its decimal, and anything but a number as text."""
    if isinstance(label, tuple):
        return tuple(map(_as_held, label))
    return categories.label(label) if isinstance(label, Real) else str(label)


@documented
@saved.saved_as("many", _levels="K")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ManyResult:
    """The fits of `eqrjax.fit_many`: one for each response, group or window, which are its members.

    Its arrays have a leading axis M for the members, and then one for the levels unless ``tau`` was a single
    number. A member that could not be fitted has NaN there, and `overview` says why.

    Index it by a member's label for that whole fit, with its tests, predictions and plots. That runs the
    model again on the member's rows. A whole number is a position, unless the labels are numbers too.

    {groups}
    >>> print(len(fits), fits.coef.shape, fits["second"].nobs)
    2 (2, 1) 120
    """

    _data: Dataset  # all the rows, with a column of y for each response
    _members: Members
    _recipe: Recipe
    _levels: np.ndarray
    _single: bool
    _found: Found

    def _shaped(self, values: np.ndarray) -> np.ndarray:
        return read_only(values[:, 0] if self._single else values)

    @property
    def tau(self) -> np.ndarray:
        """The levels, in the caller's order: (K,)."""
        return read_only(self._levels)[0 if self._single else slice(None)]

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the p predictors."""
        return self._data.names

    @cached_property
    def labels(self) -> pd.Index:
        """Each member's response, group and window, if it has them. A window has its last row's label."""
        import pandas as pd

        columns = [key.column() for key in self._members.keys]
        return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)

    @property
    def intercept(self) -> np.ndarray:
        """The fitted quantiles at x = 0: (M, K)."""
        return self._shaped(self._found.estimates[..., 0])

    @property
    def coef(self) -> np.ndarray:
        """The slopes: (M, K, p)."""
        return self._shaped(self._found.estimates[..., 1:])

    @property
    def se(self) -> np.ndarray:
        """The slopes' standard errors, of the model's default kind: (M, K, p)."""
        return self._shaped(self._found.errors[..., 1:])

    @property
    def converged(self) -> np.ndarray:
        """Whether each fit was made, and met its tolerance: (M, K)."""
        return self._shaped(self._found.converged)

    @property
    def nobs(self) -> np.ndarray:
        """The number of rows of each member, without those in which its response is missing: (M,)."""
        return self._members.totals(~np.isnan(self._data.y))

    def _limits(self, level: float) -> np.ndarray:
        return intervals.student(*self._found[:3], options.probability(level, "level"))

    @documented
    def conf_int(self, level: float = 0.95) -> np.ndarray:
        """Return the slopes' confidence intervals.

        Parameters
        ----------
        {level}

        Returns
        -------
        (M, K, p, 2) array

        {groups}
        >>> fits.conf_int().shape
        (2, 1, 2)
        """
        return self._shaped(self._limits(level)[:, :, 1:])

    @documented
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return every coefficient of every member, as a tidy frame.

        Parameters
        ----------
        {level}

        Returns
        -------
        pandas.DataFrame
            The member's labels, and then tau, term, estimate, se, lower, upper, p_value, nobs and converged.

        {groups}
        >>> list(fits.summary().columns[:4])
        ['half', 'tau', 'term', 'estimate']
        """
        found, free = self._found, self._data.free
        limits, terms = self._limits(level), np.array([INTERCEPT, *self.names], object)
        columns = {
            "tau": self._levels[:, None],
            "term": terms,
            "estimate": found.estimates,
            "se": found.errors,
            "lower": limits[..., 0],
            "upper": limits[..., 1],
            "p_value": intervals.student_p_values(*found[:3]),
            "nobs": self.nobs[:, None, None],
            "converged": found.converged[..., None],
        }
        table = self.labels.repeat(len(self._levels) * len(terms[free])).to_frame(index=False)
        return table.assign(
            **{name: np.broadcast_to(v, found.errors.shape)[..., free].ravel() for name, v in columns.items()}
        )

    @documented
    def overview(self) -> pd.DataFrame:
        """Return a row for each member, with the reason why it could not be fitted, or any warning.

        Returns
        -------
        pandas.DataFrame
            The member's labels, and then nobs, converged (at every level) and note.

        {groups}
        >>> fits.overview()["nobs"].tolist()
        [115, 120]
        """
        notes = [self._found.notes.get(member, "") for member in range(len(self))]
        state = {"nobs": self.nobs, "converged": self._found.converged.all(axis=1), "note": notes}
        return self.labels.to_frame(index=False).assign(**state)

    @documented
    def at(self, position: int) -> RegressionResult:
        """Return the whole fit of the member at a position, whatever the labels are.

        Parameters
        ----------
        position : int
            From 0, or negative to count from the end.

        Returns
        -------
        RegressionResult
            The model's own result. A member that could not be fitted raises its error.

        {groups}
        >>> fits.at(-1).nobs
        120
        """
        member = options.whole(position, "The position", -len(self), len(self) - 1) % len(self)
        fit = self._recipe.fit(self._data, self._members, member, self.tau)
        if not is_batched(self._recipe):
            return fit
        # Where the optimum is not unique, the fit on its own may have found another.
        return replace(fit, _estimates=self._found.estimates[member].copy())

    def __getitem__(self, label: Hashable) -> RegressionResult:
        if isinstance(label, Integral) and self.labels.dtype.kind not in "iuf":
            return self.at(int(label))
        is_single = not isinstance(label, slice | list | np.ndarray)
        spellings = [label, _as_held(label)] if is_single else []
        for each in spellings:
            try:
                (position,) = np.atleast_1d(np.arange(len(self))[self.labels.get_loc(each)])
            except (KeyError, TypeError, ValueError):
                continue
            return self.at(int(position))
        raise InputError(
            f"No single member has the label {label!r}. The labels are {listed(self.labels, 4)}. "
            "For a position, use .at()."
        )

    def __len__(self) -> int:
        return len(self._members.first)

    def __iter__(self) -> Iterator[Hashable]:
        """Go over the labels, as a dict does."""
        return iter(self.labels)

    def save(self, path: str | os.PathLike) -> None:
        """Write the fits, with their data, as one file that `eqrjax.load` opens.

        Parameters
        ----------
        path : str or path
            Where to write. A file that is there is replaced only once the new one is whole.
        """
        saved.save(self, path)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def _heading(self) -> list[str]:
        nobs, keys = self.nobs, " and ".join(key.name for key in self._members.keys)
        sizes = f"{nobs.min():,}" + f" to {nobs.max():,}" * bool(np.ptp(nobs))
        lines = [
            f"{MODELS[self._recipe.model].function_name}, fitted for each {keys}",
            f"{counted(len(self), 'fit')} of {sizes} rows, {counted(len(self.names), 'predictor')}",
        ]
        if dropped := len(self._data.dropped):
            lines.append(f"{counted(dropped, 'row')} dropped as missing")
        if gaps := int(np.isnan(self._data.y).sum()):
            lines.append(f"{counted(gaps, 'missing response')}, left out of their own fits only")
        if failed := int((~self._found.converged.all(axis=1)).sum()):
            lines.append(f"NOT FITTED OR NOT CONVERGED: {failed} of them")
        return lines

    def _notes(self, members: Any, most: int = _MOST_NOTES) -> list[str]:
        shown = sorted(members, key=lambda member: (self._found.converged[member].all(), member))[:most]
        labels = self.labels[shown].to_frame().astype(str).to_numpy()
        lines = [
            f"For {', '.join(label)}: {self._found.notes[member]}"
            for label, member in zip(labels, shown, strict=True)
        ]
        return lines + [f"overview() has all {len(members)} notes."] * (len(members) > most)

    def _page(self) -> printing.Page:
        table = self.summary().drop(columns=["nobs", "converged"])
        rows = _MOST_PRINTED * len(table) // len(self)
        more = [f"These are the first {_MOST_PRINTED} fits. summary() has them all."] * (rows < len(table))
        return printing.Page(self._heading(), table[:rows], more + self._notes(self._found.notes))

    def __repr__(self) -> str:
        return self._page().as_text()

    def _repr_html_(self) -> str:
        return self._page().as_html()
