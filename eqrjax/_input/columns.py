"""The types of columns. However a column is stored, it holds numbers, dates, durations or categories."""

import numbers
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from eqrjax._errors import InputError

if TYPE_CHECKING:
    import pandas as pd

NUMBER, DATE, DURATION, CATEGORY = "number", "date", "duration", "category"
_KINDS = dict.fromkeys("biuf", NUMBER) | {"M": DATE, "m": DURATION, "O": CATEGORY}
# As NumPy, pandas and Arrow name them.
_NARROW = re.compile(r"(?P<half>float16|halffloat)|float32|float\[pyarrow\]")


def _from_objects(column: "pd.Series") -> "pd.Series":
    """Give a column of Python objects the type that they share, if they share one."""
    import pandas as pd

    inferred = pd.api.types.infer_dtype(column)
    if inferred == "string":
        return column
    if inferred in ("date", "datetime", "datetime64"):
        zones = {getattr(cell, "tzinfo", None) for cell in column.dropna()}
        return pd.to_datetime(column, utc=len(zones) > 1)
    if inferred in ("timedelta", "timedelta64"):
        return pd.to_timedelta(column)
    present = column.dropna()
    if not all(
        isinstance(cell, numbers.Number | np.bool_) and not isinstance(cell, complex) for cell in present
    ):
        return column
    if len(present) == len(column) and inferred in ("integer", "boolean"):
        return pd.Series(column.tolist(), column.index, name=column.name).convert_dtypes()
    dtype = np.float32 if set(map(type, present)) == {np.float32} else float
    return pd.Series(column.to_numpy(dtype=dtype, na_value=np.nan), column.index, name=column.name)


def standard(column: "pd.Series") -> "pd.Series":
    """Return a column free of Arrow and sparse storage, with text as objects.

    Whole numbers stay whole, because they may be codes that a float cannot hold.
    """
    import pandas as pd

    if isinstance(column.dtype, pd.ArrowDtype):
        import pyarrow as pa

        unpacked = pa.array(column).to_pandas(integer_object_nulls=True)
        column = unpacked.set_axis(column.index).rename(column.name)
    elif isinstance(column.dtype, pd.SparseDtype):
        column = column.sparse.to_dense()
    own_types = pd.CategoricalDtype, pd.PeriodDtype, pd.IntervalDtype
    if column.dtype.kind in "OU" and not isinstance(column.dtype, own_types):
        try:
            column = _from_objects(column.astype(object))
        except (ValueError, OverflowError) as error:
            raise InputError(f"Column {column.name!r} cannot be converted: {error}") from error
    return column


def zone_of(column: "pd.Series") -> Any:
    return getattr(column.dtype, "tz", None)


def in_utc(column: "pd.Series") -> "pd.Series":
    return column if zone_of(column) is None else column.dt.tz_convert(None)


def kind_of(column: "pd.Series") -> str:
    """Return what a `standard` column holds."""
    from pandas.api.types import infer_dtype, is_hashable

    kind = _KINDS.get(column.dtype.kind)
    is_mixed = column.dtype == object and infer_dtype(column).startswith("mixed")
    if kind is None or (is_mixed and not all(map(is_hashable, column))):
        raise InputError(
            f"Column {column.name!r} has type {column.dtype}, with cells that are not real numbers, dates "
            "or labels. Convert it to numbers or to categories."
        )
    return kind


def in_days(values: Any) -> np.ndarray:
    """Return durations in days, or dates in days since 1970. Every storage unit gives the same bits."""
    whole = values.astype(f"{values.dtype.kind}8[D]")
    return whole.astype(np.int64) + (values - whole) / np.timedelta64(1, "D")


def as_numbers(column: "pd.Series") -> np.ndarray:
    """Return a `standard` column of numbers, dates or durations as floats, with NaN where it is missing."""
    if column.dtype.kind in "mM":
        return in_days(in_utc(column).to_numpy())
    return column.to_numpy(dtype=float, na_value=np.nan)


def narrow_type(dtype: Any) -> type[np.floating] | None:
    """Return the floating type of a storage that has less than double precision, or None."""
    found = _NARROW.search(str(dtype).lower())
    return found and (np.float16 if found["half"] else np.float32)


def as_typed(values: Any, dtype: Any) -> np.ndarray:
    """Return the decimals for which values of this storage type stand.

    In float32, 0.3 is held as 0.30000001, which is more than a 0.3 that someone types. So each value becomes
    the shortest decimal that is stored alike. Whole numbers and short binary fractions are exact already.
    """
    narrow = narrow_type(dtype)
    if narrow is None:
        return np.asarray(values, float)
    precision = np.finfo(narrow)
    with np.errstate(all="ignore"):
        stored = np.asarray(values).astype(narrow)
        found = exact = stored.astype(float)
        is_exact = np.ldexp(np.frexp(exact)[0], precision.nmant // 2) % 1 == 0
        leading_place = np.floor(np.log10(np.abs(exact)))
        for digits in range(precision.precision + 3, precision.precision - 1, -1):
            scale = 10 ** np.maximum(digits - 1 - leading_place, 0)
            decimal = np.round(exact * scale) / scale
            found = np.where((decimal.astype(narrow) == stored) & ~is_exact, decimal, found)
    return found


def rounding(dtypes: Any) -> float:
    """Return the rounding of the coarsest of these storage types."""
    return float(np.finfo(np.float32 if any(map(narrow_type, dtypes)) else float).eps)


def standard_frame(frame: "pd.DataFrame", names: list[str]) -> "pd.DataFrame":
    """Return these columns, each `standard`."""
    import pandas as pd

    # Without their labels, which may repeat, the columns cannot be realigned.
    each = {name: standard(frame[name]).reset_index(drop=True) for name in names}
    found = pd.DataFrame(each, pd.RangeIndex(len(frame)))
    found = found.set_axis(frame.index)
    found.attrs = frame.attrs
    return found
