"""Sets of fixed effects that a fit absorbs: their labels, and each row's level."""

import re
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import categories, columns, frames
from eqrjax._input.formula.coding import whole_categories
from eqrjax._input.formula.terms import LOOKUP, Term, written
from eqrjax.core._panel.effects import Effects

if TYPE_CHECKING:
    import pandas as pd

# A category with this many levels is taken for fixed effects, whose dummies nobody wants to read.
MANY_LEVELS = 100
_PERIOD = re.compile(r"(?i)year|yr|date|time|period|wave|t")


class EffectSet(NamedTuple):
    """An effect for each label of a column, or for each combination of several columns' that occurs."""

    labels: dict[str, list]  # by column
    cells: np.ndarray  # (levels, columns): the positions of each level's labels
    codes: np.ndarray  # (n,): each row's level

    @property
    def name(self) -> str:
        return ":".join(self.labels)

    def labelled(self, levels: Any = slice(None)) -> "pd.Index":
        """Return the labels of these levels."""
        import pandas as pd

        each = zip(self.labels.items(), self.cells[levels].T, strict=True)
        parts = [pd.Index(labels, name=name)[positions] for (name, labels), positions in each]
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)

    def levels_of(self, frame: "pd.DataFrame") -> np.ndarray:
        """Return the level of each of some complete new rows, or −1 if the fit had no such level."""
        import pandas as pd

        positions = []
        for name, labels in self.labels.items():
            category = categories.of(frame[name]).remove_unused_categories()
            positions.append(categories.positions(list(category.categories), labels)[category.codes])
        return pd.MultiIndex.from_arrays(self.cells.T).get_indexer(pd.MultiIndex.from_arrays(positions))


class Absorbed(NamedTuple):
    sets: tuple[EffectSet, ...]  # the first is of the units
    time: np.ndarray | None = None  # each row's period, if that is known
    time_name: str | None = None

    @property
    def arranged(self) -> Effects:
        return Effects(np.stack([each.codes for each in self.sets]), tuple(len(s.cells) for s in self.sets))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for each in self.sets for name in each.labels))


def column_of(factor: tuple[str, str]) -> str | None:
    """Return the column whose labels a factor takes as they are, as ``id`` and ``C(id)`` do; or None."""
    return factor[0] if factor[1] == LOOKUP else next(iter(whole_categories(((factor,),))), None)


def columns_of(term: Term) -> tuple[str, ...]:
    found = tuple(map(column_of, term))
    if None in found:
        raise InputError(
            f"After the |, {written(term)} is not a column of labels. Name columns there, as in "
            '"| person + year", or cross them, as in "| state:year". Compute any other in the frame first.'
        )
    return tuple(map(str, found))


def learn(frame: "pd.DataFrame", names: tuple[str, ...]) -> EffectSet:
    """Return the set that these `columns.standard` columns label."""
    import pandas as pd

    each = {}
    for name in names:
        # This refuses cells that cannot be labels.
        columns.kind_of(frame[name])
        each[name] = categories.of(frame[name]).remove_unused_categories()
    positions = np.column_stack([category.codes for category in each.values()]).astype(np.int32)
    codes = np.zeros(len(frame), int)
    for category in each.values():
        codes, _ = pd.factorize(codes * len(category.categories) + category.codes, sort=True)
    cells = np.empty((codes.max() + 1, len(names)), np.int32)
    cells[codes] = positions
    return EffectSet(
        {name: list(found.categories) for name, found in each.items()}, cells, codes.astype(np.int32)
    )


def _periods(found: Absorbed, frame: "pd.DataFrame", whole: Any, rows: Any) -> Absorbed:
    """Add the periods, if just one column plainly holds them: one named for time, or else a further set."""
    import pandas as pd

    unit = found.sets[0].codes.astype(int)
    further = [name for name in found.columns if name not in found.sets[0].labels]
    columns = {name: frame[name] for name in further}
    columns |= {
        name: whole[name][rows] for name in whole if _PERIOD.fullmatch(name) and name not in found.columns
    }
    named: dict[str, np.ndarray] = {}
    others: dict[str, np.ndarray] = {}
    for name, column in columns.items():
        try:
            time = periods_in(column)
        except InputError:
            continue
        if time is None or np.isnan(time).any():
            continue
        cells = len(pd.unique(unit * len(unit) + pd.factorize(time)[0]))
        is_named = _PERIOD.fullmatch(name) or column.dtype.kind == "M"
        if cells == len(unit) or (is_named and name in further and cells > len(found.sets[0].cells)):
            (named if is_named else others)[name] = time
    chosen = {name: time for name, time in named.items() if name in further} or named or others
    return (
        found._replace(time=chosen[name := next(iter(chosen))], time_name=name) if len(chosen) == 1 else found
    )


def absorbed(
    frame: "pd.DataFrame", sets: list[tuple[str, ...]], whole: Any = (), rows: Any = None
) -> Absorbed:
    """Return the effects that these columns label. The frame is some ``rows`` of any ``whole`` one."""
    found = Absorbed(tuple(learn(frame, names) for names in dict.fromkeys(sets)))
    if len(found.sets) > 1 and _PERIOD.fullmatch(first := found.sets[0].name):
        warn(
            f"The first set of effects, {first}, is taken for the panel's units, by which the errors are "
            "clustered. If it holds the periods, name it after the units."
        )
    return _periods(found, frame, whole, rows)


def _is_several(effects: Any) -> bool:
    return bool(isinstance(effects, list | tuple) and len(effects) and np.ndim(effects[0]))


def by_argument(effects: Any) -> dict[str, Any]:
    """Return each object that the caller gave, whose labels of the rows must be those of the data."""
    return (
        {f"effects[{j}]": each for j, each in enumerate(effects)}
        if _is_several(effects)
        else {"effects": effects}
    )


def as_frame(effects: Any, n: int, names: list[str] | None = None) -> "pd.DataFrame":
    """Return the labels that go with arrays, as `columns.standard` columns with any given ``names``."""
    import pandas as pd

    if frames.is_frame(effects):
        given = list(frames.as_pandas(effects, "effects").items())
    else:
        each = (
            effects if _is_several(effects) else np.asarray(effects).T if np.ndim(effects) == 2 else [effects]
        )
        own = [getattr(values, "name", None) or ("unit", f"set{j}")[j > 0] for j, values in enumerate(each)]
        given = [(str(name), values) for name, values in zip(own, each, strict=True)]
    if not given or any(np.shape(values) != (n,) for _, values in given):
        raise InputError(f"effects must hold a label for each of the {n} rows, in each of its sets.")
    own = [name for name, _ in given]
    frames.refuse_repeated_names(own, "effects")
    if names is not None and not set(names) <= set(own):
        if len(names) != len(own):
            raise InputError(f"effects has {len(own)} sets of labels, but the fit has {listed(names)}.")
        own = names
    series = (v if isinstance(v, pd.Series | list) else np.asarray(v) for _, v in given)
    frame = pd.DataFrame({k: pd.Series(v).reset_index(drop=True) for k, v in zip(own, series, strict=True)})
    return columns.standard_frame(frame, own)


def periods_in(column: "pd.Series") -> np.ndarray | None:
    """Return numbers in the order of a column's periods, or None if its labels have no sure order."""
    import pandas as pd

    column = columns.standard(column)
    if columns.kind_of(column) != columns.CATEGORY:
        return columns.as_numbers(column)
    if isinstance(column.dtype, pd.PeriodDtype) or getattr(column.dtype, "ordered", False):
        codes = pd.Categorical(column).codes
        return np.where(codes < 0, np.nan, codes)
    category = categories.of(column)
    numbers = [categories.number_in(level) for level in category.categories]
    return None if None in numbers else np.array([*numbers, np.nan], float)[category.codes]


def given_periods(time: Any, frame: "pd.DataFrame | None") -> Any:
    """Return the caller's ``time`` as numbers, with any labels of the rows that it had."""
    import pandas as pd

    if isinstance(time, str):
        if frame is None:
            raise InputError(f"time={time!r} names a column, which needs a formula. Pass the values instead.")
        frames.require_columns(frame, [time])
        time = frame[time]
    if np.ndim(time) != 1:
        raise InputError("time must name a column, or hold one period for each row.")
    column = time if isinstance(time, pd.Series) else pd.Series(np.asarray(time))
    if (found := periods_in(column)) is None:
        raise InputError(
            f"time holds text such as {listed(column.dropna()[:1])}, whose order is not sure. "
            "Convert it to numbers, dates or an ordered category."
        )
    return pd.Series(found, time.index) if column is time else found
