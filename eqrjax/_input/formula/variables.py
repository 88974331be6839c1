"""The columns that a formula reads. Each gets its type once, and new rows are held to it."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import categories, cells, columns, dates, frames, rows
from eqrjax._input.columns import CATEGORY, DATE, NUMBER

if TYPE_CHECKING:
    import pandas as pd

# Text is judged by this many of its levels. With fewer than the second, a slope and dummies are one fit.
_LEVELS_JUDGED = 200
_FEWEST_LEVELS = 3
_CLOCK = re.compile(r"(\d+ days?,? )?\d+:\d\d(:\d\d(\.\d+)?)?")


class ColumnType(NamedTuple):
    kind: str
    levels: list | None = None  # of a category: all that it had, used or not
    ordered: bool = False
    style: str | None = None  # the unit in which a file wrote its amounts, or the order of its dates
    zone: str | None = None  # of its dates. Later ones that name no zone are taken to be in it
    storage: str | None = None  # the floating type of its numbers. Earlier releases did not record it


class Variable(NamedTuple):
    """A column with no missing value, and what it is taken to hold."""

    column: "pd.Series"
    type: ColumnType
    category: Any = None  # the column as a pandas Categorical, if it is one

    @property
    def name(self) -> str:
        return self.column.name

    def as_category(self) -> "pd.Categorical":
        return categories.of(self.column) if self.category is None else self.category

    def spells_numbers(self) -> bool:
        """Whether a category is text that says true or false, or codes that a file gave as text."""
        if self.column.dtype == object:
            frames.refuse_stray_text(self.column, self.name)
            return categories.are_truth_values(self.category.categories)
        is_from_file = self.name in self.column.attrs.get(frames.CAUTIONS, {})
        return is_from_file and numbers_of(self.category) is not None

    def as_numbers(self) -> np.ndarray:
        """Return the values as they are stored. A category has some only if its levels are numbers."""
        if self.category is None:
            return columns.as_numbers(self.column)
        found = numbers_of(self.category)
        if found is None:
            if self.column.dtype == object:
                frames.refuse_stray_text(self.column, self.name)
            raise InputError(
                f"Column {self.name!r} is not numeric: it holds {listed(self.category.categories, 3)}. "
                "Convert it to numbers."
            )
        return found

    @property
    def storage(self) -> Any:
        """The coarser of the floating types that the column has, and had in the fit.

        An older fit took the stored values as they are, and its coefficients are for those.
        """
        own = columns.narrow_type(self.column.dtype)
        if self.type.storage is None:
            return "float64"
        return min(np.dtype(own or float), np.dtype(self.type.storage), key=lambda dtype: dtype.itemsize)

    def as_typed(self) -> np.ndarray:
        """Return the values for an expression, in which they may meet a number that someone has typed."""
        return columns.as_typed(self.as_numbers(), self.storage)

    def as_predictor(self) -> Any:
        """Return the values of a column that stands alone in a term, as a fit first meets it."""
        if self.category is None or not _is_text(self.column):
            return self.as_numbers() if self.category is None else self.category
        levels = list(self.category.categories)
        if categories.are_truth_values(levels):
            return self.as_numbers()
        if not cells.are_codes(levels):
            frames.refuse_stray_text(self.column, self.name)
        if self.name not in self.column.attrs.get(frames.CAUTIONS, {}):
            _point_out_measurements(self.name, [str(level) for level in levels])
        return self.category


def _is_text(column: "pd.Series") -> bool:
    from pandas.api.types import infer_dtype

    return column.dtype == object and infer_dtype(column).startswith(("string", "mixed"))


def numbers_of(category: "pd.Categorical") -> np.ndarray | None:
    used = category.remove_unused_categories()
    numbers = [categories.number_in(level) for level in used.categories]
    return None if None in numbers else np.array(numbers, float)[used.codes]


def _point_out_measurements(name: str, levels: list[str]) -> None:
    judged = levels[:: 1 + len(levels) // _LEVELS_JUDGED]
    tests: dict[str, Callable[[str], Any]] = {
        "dates": dates.looks_like_one,
        "times": _CLOCK.fullmatch,
        "numbers": lambda text: cells.readings(text) or cells.quantity(text),
    }
    for what, test in tests.items():
        alike = [text for text in judged if test(cells.tidy(text))]
        if len(levels) >= _FEWEST_LEVELS and 2 * len(alike) > len(judged):
            warn(
                f"Column {name!r} holds text that looks like {what}, such as {alike[0]!r}, and each value "
                f"is fitted as a category. For one slope, convert it first; to keep that, write C({name})."
            )
            return


def learned(column: "pd.Series") -> Variable:
    """Return a `columns.standard` column, with the type that it has."""
    kind = columns.kind_of(column)
    if kind != CATEGORY:
        zone = columns.zone_of(column)
        style = column.attrs.get(frames.STYLES, {}).get(column.name)
        storage = np.dtype(columns.narrow_type(column.dtype) or float).name
        return Variable(column, ColumnType(kind, style=style, zone=zone and str(zone), storage=storage))
    category = categories.of(column)
    return Variable(column, ColumnType(kind, list(category.categories), bool(category.ordered)), category)


def _in_zone(column: "pd.Series", zone: str | None) -> "pd.Series":
    if zone is None or columns.zone_of(column) is not None:
        return column
    try:
        return column.dt.tz_localize(zone, np.zeros(len(column), bool), "shift_forward")
    except (KeyError, ValueError) as error:
        raise InputError(f"Give the dates of {column.name!r} a time zone, as they had in the fit.") from error


def _is_unit(unit: str, known: ColumnType) -> bool:
    return unit.removesuffix("s") == (known.style or "").removesuffix("s")


def from_labels(column: "pd.Series", known: ColumnType) -> "pd.Series | None":
    """Return labels as the numbers or the dates that they spell, or None."""
    import pandas as pd

    category = categories.of(column).remove_unused_categories()
    texts = [str(level) for level in category.categories]
    if known.kind == NUMBER:
        amounts = zip(map(cells.quantity, texts), texts, strict=True)
        bare = [
            amount.number if amount and _is_unit(amount.unit, known) else text for amount, text in amounts
        ]
        numbers: Any = list(map(categories.number_in, bare))
        return (
            None
            if None in numbers
            else pd.Series(np.take(numbers, category.codes), column.index, name=column.name)
        )
    found = dates.readings(texts) if known.kind == DATE else []
    if len(found) > 1:
        found = [reading for reading in found if reading.order == known.style]
    if not found:
        return None
    values = np.array([found[0].values[text] for text in texts], "datetime64[us]")[category.codes]
    zone = "UTC" if any(map(dates.names_its_zone, texts)) else known.zone
    return _in_zone(pd.Series(values, column.index, name=column.name), zone)


def conformed(column: "pd.Series", known: ColumnType) -> Variable:
    """Return a `columns.standard` column of new rows, with the type that it had in the fit."""
    kind = columns.kind_of(column)
    if known.kind == CATEGORY:
        category = categories.among(categories.of(column), known.levels or [], known.ordered)
        return Variable(column, known, category)
    unit = column.attrs.get(frames.STYLES, {}).get(column.name)
    if kind == known.kind == NUMBER and unit and known.style and not _is_unit(unit, known):
        raise InputError(
            f"Column {column.name!r} is in {unit}, and was in {known.style} in the fit. Convert it."
        )
    converted = None
    if kind == known.kind:
        converted = _in_zone(column, known.zone)
    elif kind == CATEGORY:
        converted = from_labels(column, known)
    if converted is None:
        if known.kind == NUMBER and column.dtype == object:
            frames.refuse_stray_text(column, column.name)
        frames.repeat_cautions(column, [column.name])
        wanted = "numeric" if known.kind == NUMBER else f"a column of {known.kind}s"
        example = " Write a date as 2024-12-31." if known.kind == DATE else ""
        raise InputError(
            f"Column {column.name!r} of the new data is not {wanted}, as it was in the fit: "
            f"{rows.name_of(0, column.index)} holds {listed(column[:1])}.{example}"
        )
    return Variable(converted, known)
