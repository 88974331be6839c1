"""Rows along which one predictor varies, while the others stay at typical values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import new_rows, options
from eqrjax._input.columns import CATEGORY, DATE, DURATION, NUMBER
from eqrjax._input.dataset import Dataset
from eqrjax._input.formula.coding import declared_columns, whole_categories
from eqrjax._input.formula.smooths import Curve, argument_of
from eqrjax._input.formula.variables import ColumnType

_POINTS = 200


class Sweep(NamedTuple):
    """``observed`` and ``grid`` are numbers, dates or, where there are ``labels``, positions among those."""

    name: str
    observed: np.ndarray
    grid: np.ndarray
    labels: list | None
    predictors: np.ndarray  # (grid, p)
    held: dict[str, Any]  # the values of the other variables

    @property
    def values(self) -> np.ndarray:
        return self.grid if self.labels is None else np.array(self.labels, object)


def _type_of(name: str, data: Dataset) -> ColumnType:
    if data.coding and data.coding.types:
        return data.coding.types[name]
    return ColumnType((data.times or {}).get(name, NUMBER))


def _numbers_of(name: str, data: Dataset) -> np.ndarray:
    if name in (data.variables or {}):
        return (data.variables or {})[name]
    if name not in data.names:
        raise InputError(f"This fit was saved without the values of {name!r}. Fit it again to plot them.")
    return data.X[:, data.names.index(name)]


def _values(numbers: np.ndarray, known: ColumnType) -> Any:
    """Turn the numbers that a fit keeps back into the values that they stand for."""
    import pandas as pd

    if known.kind == CATEGORY:
        return np.array(known.levels, object)[numbers]
    if known.kind == DATE:
        return pd.to_datetime(numbers, unit="D", utc=known.zone is not None).round("ms")
    return pd.to_timedelta(numbers, unit="D").round("ms") if known.kind == DURATION else numbers


def _typical(name: str, data: Dataset, is_category: bool) -> Any:
    """Return the most common category, or the median."""
    numbers = _numbers_of(name, data)
    if is_category:
        distinct, index = np.unique(numbers, return_inverse=True)
        middle = distinct[[np.bincount(index, data.row_weights).argmax()]]
    else:
        middle = np.quantile(numbers, [0.5], weights=data.row_weights, method="inverted_cdf")
    return _values(middle, _type_of(name, data))[0]


def _chosen(predictor: Any, names: list[str]) -> str:
    if predictor is None and len(names) != 1:
        choice = f"Name one of {listed(names)}." if names else "This fit has none."
        raise InputError(f"The plot needs a predictor to go along its axis. {choice}")
    return names[options.column_index(0 if predictor is None else predictor, names, "predictor")]


def in_group(data: Dataset, name: str, value: Any) -> Dataset:
    """Return the data with no weight on the rows at which a variable has any other value."""
    return replace(
        data, weights=data.row_weights * (_values(_numbers_of(name, data), _type_of(name, data)) == value)
    )


def along_curve(data: Dataset, curve: Curve) -> Sweep:
    """Return points along a smooth term's own argument, at which all other columns are zero."""
    name, read = argument_of(curve.term) or ("", [])
    grid = np.linspace(curve.spline.knots[0], curve.spline.knots[-1], _POINTS)
    rows = np.zeros((_POINTS, len(data.names)))
    rows[:, curve.columns] = curve.spline.columns(grid)
    # The values of an expression are not kept.
    observed = _numbers_of(name, data)[data.X[:, curve.columns].any(axis=1)] if read == [name] else grid[:0]
    if read == [name] and _type_of(name, data).kind == DATE:
        observed, grid = (_values(days, ColumnType(DATE)).to_numpy() for days in (observed, grid))
    return Sweep(name, observed, grid, None, rows, {})


def sweep(
    data: Dataset,
    predictor: Any,
    at: Mapping[str, Any] | None,
    over: np.ndarray | None = None,
    points: int = _POINTS,
) -> Sweep:
    """With ``over``, each point has a row for each of those fitted rows, whose other variables it takes."""
    import pandas as pd

    names = new_rows.needed_columns(data)
    name = _chosen(predictor, names)
    others = [other for other in names if other != name]
    at = {} if at is None else at
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
        raise InputError('at must give one value for each name, as in at={"age": 40}.')
    for given, value in at.items():
        options.column_index(str(given), others, "at")
        if pd.isna(value):
            raise InputError(f"at has a missing value for {given!r}. Give one, or leave that name out.")
    terms = data.coding.terms if data.coding else ()

    def is_category(variable: str) -> bool:
        return variable in whole_categories(terms) or _type_of(variable, data).kind == CATEGORY

    held = {
        other: at[other] if other in at else _typical(other, data, is_category(other)) for other in others
    }
    known = _type_of(name, data)
    numbers = _numbers_of(name, data)
    counted = numbers[data.row_weights > 0]
    if is_category(name) or (over is not None and len(np.unique(counted)) <= points):
        grid = np.unique(counted)
    elif name in declared_columns(terms):
        # Between the observed values, an expression inside C(...) could give a category that the fit lacks.
        grid = np.unique(np.quantile(counted, np.linspace(0, 1, points), method="inverted_cdf"))
    else:
        grid = np.linspace(counted.min(), counted.max(), points)
    frame = pd.DataFrame({name: _values(grid, known)} | held)[names]
    given = frame
    if over is not None:
        index = np.tile(over, len(grid))
        own = {other: _values(_numbers_of(other, data)[index], _type_of(other, data)) for other in others}
        given = pd.DataFrame({name: _values(np.repeat(grid, len(over)), known)} | own)[names]
    rows = new_rows.predictors(data, given if data.named or data.coding else given.to_numpy(), "raise")
    if is_category(name) and (known.kind == CATEGORY or len(grid) < _POINTS):
        return Sweep(
            name, np.searchsorted(grid, numbers), np.arange(len(grid)), list(frame[name]), rows, held
        )
    if known.kind == DATE:
        numbers, grid = (_values(days, ColumnType(DATE)).to_numpy() for days in (numbers, grid))
    return Sweep(name, numbers, grid, None, rows, held)
