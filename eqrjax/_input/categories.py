"""The levels of a category, which must be recognised however they are stored or saved."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from eqrjax._input import cells, columns, dates

if TYPE_CHECKING:
    import pandas as pd

_TRUTH_VALUES = {"true": 1.0, "false": 0.0}
_INTERVAL = re.compile(r"[(\[].+, .+[)\]]")


def label(value: Any) -> Any:
    """Return a level as a number or as text, which any saved fit can hold."""
    if isinstance(value, np.floating):
        value = columns.as_typed(value, value.dtype).item()
    elif isinstance(value, np.generic) and not isinstance(value, np.datetime64 | np.timedelta64):
        value = value.item()
    if isinstance(value, str | int | float):
        return value
    return str(value).removesuffix(" 00:00:00") if isinstance(value, datetime.datetime) else str(value)


def spelling(value: Any) -> str:
    """Return the text of a level, which is the same whether a file gave it as a word or as a number."""
    value = label(value)
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    text = str(value)
    if _INTERVAL.fullmatch(text):
        return re.sub(r"\.0\b", "", text)
    return text.lower() if text.lower() in _TRUTH_VALUES else text


def are_truth_values(values: Sequence[Any]) -> bool:
    return all(spelling(value) in _TRUTH_VALUES for value in values)


def number_in(value: Any) -> float | None:
    """Return the number that a level stands for, as "07" and "true" do, or None."""
    text = spelling(value)
    if text in _TRUTH_VALUES:
        return _TRUTH_VALUES[text]
    return float(text) if cells.is_plain([text]) else None


def _meanings(values: Sequence[Any]) -> list[Any]:
    """Return the date or the number that the reader of files would make of each value, or None."""
    found = dates.readings(str(label(value)) for value in values)
    if len(found) == 1:
        return [found[0].values[str(label(value))] for value in values]
    amounts = (cells.quantity(value) if isinstance(value, str) else None for value in values)
    numbers = (number_in(amount.number if amount else v) for v, amount in zip(values, amounts, strict=True))
    # A level may have been widened from float32 on its way here.
    with np.errstate(over="ignore"):
        return [label(np.float32(n)) if n and float(np.float32(n)) == n else n for n in numbers]


def positions(values: Sequence[Any], levels: Sequence[Any]) -> np.ndarray:
    """Return the position of each value among the levels, or −1.

    A value that is spelt like none of them still matches the only one that means the same, as 6 does "06".
    Two different texts never do, unless they are dates.
    """
    exact = {str(level): position for position, level in enumerate(levels)}
    spelt = {spelling(level): position for position, level in enumerate(levels)}
    found = np.array([exact.get(str(value), spelt.get(spelling(value), -1)) for value in values], int)
    if (found >= 0).all():
        return found
    meanings = _meanings(levels)
    counts = Counter(meanings)
    meant = {meaning: position for position, meaning in enumerate(meanings) if counts[meaning] == 1}
    for index, meaning in enumerate(_meanings(values)):
        if found[index] < 0 and meaning is not None and meaning in meant:
            are_texts = isinstance(values[index], str) and isinstance(levels[meant[meaning]], str)
            if isinstance(meaning, datetime.datetime) or not are_texts:
                found[index] = meant[meaning]
    return found


def of(values: Any) -> "pd.Categorical":
    """Return any values as a category whose levels are labels. They are sorted, unless they have an order."""
    import pandas as pd

    if values.dtype == object and pd.api.types.infer_dtype(values).startswith("mixed"):
        values = pd.Series(values).map(spelling, na_action="ignore")
    elif columns.narrow_type(values.dtype):
        values = columns.as_typed(columns.as_numbers(pd.Series(values)), values.dtype)
    found = pd.Categorical(values)
    levels = found.categories.to_numpy() if columns.narrow_type(found.categories.dtype) else found.categories
    labels = pd.Index([label(level) for level in levels], dtype=object)
    codes, distinct = pd.factorize(labels)
    return pd.Categorical.from_codes(np.append(codes, -1)[found.codes], distinct, ordered=found.ordered)


def among(values: "pd.Categorical", levels: Sequence[Any], ordered: bool = False) -> "pd.Categorical":
    """Return values on these levels. Those that match none get new levels, after them."""
    import pandas as pd

    values = values.remove_unused_categories()
    own = list(values.categories)
    found = positions(own, levels)
    new = [level for level, position in zip(own, found, strict=True) if position < 0]
    found[found < 0] = len(levels) + np.arange(len(new))
    # To pandas, 1 and True are one level, even where they are not taken for one here.
    extended = pd.Index([*map(label, levels), *map(str, new)], dtype=object)
    return pd.Categorical.from_codes(np.append(found, -1)[values.codes], extended, ordered=ordered)
