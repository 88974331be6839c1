"""The factors of a formula's terms: numbers in one or more columns, or a category with its contrasts."""

import dataclasses
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import categories
from eqrjax._input.formula.evaluation import Declared


class UnseenLevel(InputError):
    """New rows have a level for which the fit has no coefficient."""


@dataclass(frozen=True, eq=False)
class Numeric:
    """A factor of numbers. One that spans the intercept leaves out its first column when it is reduced."""

    text: str
    values: np.ndarray  # (n, width)
    fields: tuple[Any, ...] | None = None  # what tells its columns apart, unless it is a plain one
    spans_intercept: bool = False

    def width(self, reduced: bool = False) -> int:
        return self.values.shape[1] - reduced

    def names(self, reduced: bool) -> list[str]:
        return [self.text] if self.fields is None else [f"{self.text}[{f}]" for f in self.fields[reduced:]]

    def column(self, index: int, reduced: bool) -> np.ndarray:
        return self.values[:, index + reduced]


@dataclass(frozen=True, eq=False)
class Categorical:
    """A factor of categories, which has a column for each level, or for each contrast if it is reduced."""

    text: str
    codes: np.ndarray
    levels: list[Any]
    contrasts: Any
    spans_intercept: bool

    def width(self, reduced: bool = False) -> int:
        return len(self.levels) - reduced

    def names(self, reduced: bool) -> list[str]:
        layout = self.contrasts.get_factor_format(self.levels, reduced)
        fields = self.contrasts.get_coding_column_names(self.levels, reduced)
        return [layout.format(name=self.text, field=field) for field in fields]

    @cached_property
    def _coding(self) -> np.ndarray:
        try:
            return np.asarray(self.contrasts.get_coding_matrix(self.levels, reduced_rank=True), float)
        except (ValueError, TypeError) as error:
            raise InputError(f"The contrasts of {self.text} cannot be applied: {error}") from error

    def column(self, index: int, reduced: bool) -> np.ndarray:
        return self._coding[self.codes, index] if reduced else (self.codes == index).astype(float)


Evaluated = Numeric | Categorical


def numeric(text: str, value: Any, n: int) -> Numeric:
    """Wrap an array, or what one of formulaic's transforms returned."""
    described = getattr(value, "__formulaic_metadata__", None)
    fields = tuple(value) if isinstance(value, dict) else getattr(described, "column_names", None)
    try:
        values = np.asarray(np.transpose(list(value.values())) if isinstance(value, dict) else value, float)
    except (TypeError, ValueError):
        values = np.empty(())
    if values.ndim not in (1, 2) or len(values) != n or not values.size:
        raise InputError(
            f"The formula term {text!r} does not give a value for each row. "
            "If a number in it is a column's name, put that in backticks."
        )
    if values.ndim == 1:
        return Numeric(text, values[:, None])
    spans_intercept = getattr(described, "spans_intercept", False)
    return Numeric(text, values, fields or tuple(range(values.shape[1])), spans_intercept)


def _loosely(level: Any) -> str:
    """Return a level without its case, its spacing, the width of its letters, or a closing stop."""
    return " ".join(unicodedata.normalize("NFKC", str(level)).casefold().split()).rstrip(".,;")


def _check_levels(text: str, levels: list[Any]) -> None:
    if len(levels) < 2:
        raise InputError(f"Column {text!r} is constant: its only level is {listed(levels)}. Drop it.")
    spellings = Counter(map(_loosely, levels))
    if alike := [level for level in levels if spellings[_loosely(level)] > 1]:
        warn(
            f"Column {text!r} has the levels {listed(alike)}, which differ only in case or spacing, "
            "or by a closing stop, and are fitted apart."
        )


def _checked_contrasts(text: str, contrasts: Any, levels: list[Any]) -> Any:
    from formulaic.transforms.contrasts import Contrasts, TreatmentContrasts

    if contrasts is None:
        return TreatmentContrasts()
    if not isinstance(contrasts, Contrasts):
        raise InputError(
            f"The contrasts of {text} cannot be applied. Write C(g, contr.treatment('b')) to compare with "
            "level b, or give contr.sum, contr.helmert, contr.diff or contr.poly."
        )
    if not isinstance(contrasts, TreatmentContrasts) or contrasts == TreatmentContrasts():
        return contrasts
    (position,) = categories.positions([contrasts.base], levels)
    if position < 0:
        raise InputError(f"{text} names a level that no row has. The levels are {listed(levels, 20)}.")
    return dataclasses.replace(contrasts, base=levels[position])


def categorical(text: str, declared: Declared, known: list[Any] | None) -> Categorical:
    """Code a category by the levels that the fit knows, or else by those that it has."""
    category = declared.category
    if (category.codes < 0).any():
        raise InputError(f"The formula term {text!r} is not a number in some rows. Correct or remove them.")
    levels = known or declared.levels or list(category.remove_unused_categories().categories)
    if not isinstance(levels, list) or not all(map(np.isscalar, declared.levels or [])):
        raise InputError(f"The levels of {text} must be a list of texts or numbers.")
    if known is None:
        _check_levels(text, levels)
        if len(set(levels)) < len(levels):
            raise InputError(f"The levels of {text} repeat. Give each once.")
    coded = categories.among(category, levels)
    if unseen := list(coded.categories[len(levels) :]):
        raise (InputError if known is None else UnseenLevel)(
            f"Column {text!r} has the level {listed(unseen)}, which the fit has not seen. "
            f"Its levels are {listed(levels, 20)}."
        )
    contrasts = _checked_contrasts(text, declared.contrasts, levels)
    return Categorical(text, coded.codes, levels, contrasts, bool(declared.spans_intercept))


def without_idle_levels(factor: Evaluated, counted: np.ndarray) -> Evaluated:
    """Drop the levels that only rows of weight zero have. Those rows get the first of the others."""
    if not isinstance(factor, Categorical):
        return factor
    idle = np.setdiff1d(factor.codes, factor.codes[counted])
    if not len(idle):
        return factor
    kept = np.delete(np.arange(len(factor.levels)), idle)
    levels = [factor.levels[code] for code in kept]
    if len(levels) < 2:
        raise InputError(f"Column {factor.text!r} is constant among the rows with positive weights. Drop it.")
    warn(
        f"Only rows of weight zero have the level {listed(factor.levels[code] for code in idle)} of "
        f"{factor.text!r}, which is left out. Their fitted values are those of {levels[0]!r}."
    )
    codes = np.where(np.isin(factor.codes, idle), 0, np.searchsorted(kept, factor.codes))
    contrasts = _checked_contrasts(factor.text, factor.contrasts, levels)
    return dataclasses.replace(factor, codes=codes, levels=levels, contrasts=contrasts)
