"""Turning arrays, series and frames into numbers, and finding the values that are not."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jax.errors import TracerArrayConversionError

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import columns, rows

if TYPE_CHECKING:
    import pandas as pd

# The keys in a frame's ``attrs`` under which the reader of files leaves what it assumed about each column,
# the unit or the order of dates in which each was written, and the caller's marks of a missing value.
CAUTIONS, STYLES, MARKS = "eqrjax_cautions", "eqrjax_styles", "eqrjax_marks"


class Table(NamedTuple):
    """Numeric columns. ``named`` says whether the names are the caller's own."""

    values: np.ndarray
    names: tuple[str, ...]
    named: bool
    eps: float = float(np.finfo(float).eps)  # the rounding of the type that the values came in
    times: dict[str, str] | None = None  # the kind of each column that came as dates or durations


def is_frame(value: Any) -> bool:
    is_records = bool(getattr(getattr(value, "dtype", None), "names", None))
    return is_records or isinstance(value, Mapping) or (not is_series(value) and hasattr(value, "columns"))


def is_series(value: Any) -> bool:
    return hasattr(type(value), "to_frame") and hasattr(type(value), "name")


def _from_other_library(frame: Any, argument: str) -> "pd.DataFrame":
    import narwhals as nw
    import pandas as pd

    try:
        other = nw.from_native(frame, eager_only=True)
    except TypeError as error:
        remedy = " Call its .collect() first." if hasattr(frame, "collect") else ""
        raise InputError(
            f"{argument} must be a pandas or polars frame, not {type(frame).__name__}.{remedy}"
        ) from error

    def converted(name: str, kind: Any) -> Any:
        if kind == nw.Enum:
            return pd.Categorical(other[name].to_list(), kind.categories, ordered=True)
        if kind.is_nested() or (kind.is_integer() and other[name].null_count()):
            return pd.Series(other[name].to_list(), dtype=object)
        if kind == nw.Datetime and kind.time_zone:
            return pd.to_datetime(other[name].to_numpy(), utc=True).tz_convert(kind.time_zone)
        return other[name].to_numpy()

    return pd.DataFrame({name: converted(name, kind) for name, kind in other.schema.items()})


def _from_mapping(mapping: Mapping, argument: str) -> "pd.DataFrame":
    """Return a dict of columns as a frame. A single value stands for itself in every row."""
    import pandas as pd

    given = {name: np.asarray(v) if hasattr(v, "__dlpack__") else v for name, v in mapping.items()}
    is_one_row = not any(map(pd.api.types.is_list_like, given.values()))
    try:
        return pd.DataFrame(given, index=[0] if is_one_row else None)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The columns of {argument} must all have the same length, and one dimension ({error})."
        ) from error


def as_pandas(frame: Any, argument: str) -> "pd.DataFrame":
    """Return a pandas, polars or other frame, or a dict of columns, as pandas with text column names."""
    import pandas as pd

    if isinstance(frame, Mapping):
        frame = _from_mapping(frame, argument)
    elif isinstance(frame, np.ndarray) and frame.dtype.names:
        frame = pd.DataFrame(frame)
    elif type(frame).__module__.startswith("pyarrow") and hasattr(frame, "column_names"):
        frame = frame.to_pandas(ignore_metadata=True)
    elif not isinstance(frame, pd.DataFrame):
        frame = _from_other_library(frame, argument)
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    refuse_repeated_names(frame.columns, argument)
    return frame


def refuse_repeated_names(names: Iterable[str], argument: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{argument} has more than one column named {listed(repeated)}. Rename or drop one.")


def refuse_stray_text(column: "pd.Series", name: str) -> None:
    """Raise if a text column is mostly numbers, since it must not silently become a factor."""
    import pandas as pd

    present = column.notna().to_numpy()
    parsed = pd.to_numeric(column.astype(str), errors="coerce").notna().to_numpy()
    if not present.any() or (
        2 * parsed.sum() < present.sum() and 2 * column[parsed].nunique() <= column.nunique()
    ):
        return
    remedy = f"or write C({name}) in a formula if it is a category"
    stray = np.flatnonzero(present & ~parsed)
    # Among real numbers, even text that Python could read is out of place: it has another decimal mark.
    if len(stray) == 0:
        is_text = np.array([isinstance(cell, str) for cell in column])
        if not is_text[present].all():
            stray = np.flatnonzero(is_text)
    if len(stray) == 0:
        raise InputError(f"Column {name!r} holds numbers stored as text. Convert it to numbers, {remedy}.")
    row = stray[0]
    if CAUTIONS in column.attrs:
        remedy = f"name it with --missing (missing= in read_table) if it marks a missing value, {remedy}"
    raise InputError(
        f"Column {name!r} is numeric, but {rows.name_of(row, column.index)} holds {column.iloc[row]!r}. "
        f"Correct that value, {remedy}."
    )


def repeat_cautions(frame: "pd.DataFrame | pd.Series", names: Iterable[str]) -> None:
    """Say what was assumed in reading these columns from a file, now that a model is to rest on it."""
    cautions = frame.attrs.get(CAUTIONS, {})
    for name in names:
        if name in cautions:
            warn(cautions[name])


def _unpacked(value: Any) -> np.ndarray:
    """Return an array-like as a NumPy array of numbers, dates or durations, as far as it holds those."""
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, np.ma.getdata(value).astype(object))
    values = np.asarray(value)
    if values.dtype != object:
        return values
    import pandas as pd

    flat = columns.in_utc(columns.standard(pd.Series(values.ravel(), dtype=object)))
    return (flat.to_numpy() if flat.dtype.kind in "OmM" else columns.as_numbers(flat)).reshape(values.shape)


def as_array(value: Any, argument: str, *, times: bool = False) -> np.ndarray:
    """Return any array-like as float64, with NaN where it is masked or missing.

    With ``times``, dates and durations are allowed, and are given in days.
    """
    try:
        values = _unpacked(value.todense() if hasattr(value, "todense") else value)
        if times and values.dtype.kind in "mM":
            return columns.in_days(values)
        if values.dtype.kind in "cmM":
            raise TypeError("it holds complex numbers, dates or durations")
        return np.asarray(values, dtype=float)
    except TracerArrayConversionError:
        raise InputError(
            f"{argument} is being traced by jit, vmap or grad, and the fitting functions and their results "
            "need its numbers. Use the function of the same name in eqrjax.core, such as eq.core.qr."
        ) from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} must be an array of real numbers ({error}).") from error


def _numeric_column(column: "pd.Series", argument: str) -> "pd.Series":
    column = columns.standard(column)
    if columns.kind_of(column) != columns.CATEGORY:
        return column
    if column.dtype == object:
        refuse_stray_text(column, column.name)
    raise InputError(
        f"Column {column.name!r} of {argument} is not numeric. "
        "Convert it, or pass a formula, which codes a categorical predictor by itself."
    )


def as_table(value: Any, argument: str, prefix: str) -> Table:
    """Return a frame, a series or an array of one or two dimensions as numeric columns."""
    if is_series(value) and value.name not in (None, ""):
        value = value.to_frame()
    if not is_frame(value):
        values = as_array(value, argument, times=True)
        if values.ndim not in (1, 2):
            raise InputError(f"{argument} must have one or two dimensions, but has shape {values.shape}.")
        values = values[:, None] if values.ndim == 1 else values
        names = tuple(f"{prefix}{j}" for j in range(values.shape[1]))
        return Table(values, names, False, columns.rounding([getattr(value, "dtype", float)]))
    frame = as_pandas(value, argument)
    values = np.empty(frame.shape)
    times = {}
    for j, (name, given) in enumerate(frame.items()):
        column = _numeric_column(given, argument)
        values[:, j] = columns.as_numbers(column)
        if (kind := columns.kind_of(column)) != columns.NUMBER:
            times[name] = kind
    return Table(values, tuple(frame.columns), True, columns.rounding(frame.dtypes), times)


def require_columns(frame: "pd.DataFrame", names: Any) -> None:
    absent = [name for name in names if name not in frame.columns]
    if absent:
        in_index = [name for name in absent if name in frame.index.names]
        remedy = f" {listed(in_index)} is in the index, so call .reset_index()." if in_index else ""
        raise InputError(
            f"The data have no column {listed(absent)}. "
            f"Their columns are {listed(frame.columns, 20)}.{remedy}"
        )


def refuse_non_finite(
    table: Table, argument: str, labels: Any = None, remedy: str = "Correct or remove those rows."
) -> None:
    finite = np.isfinite(table.values)
    if finite.all():
        return
    row, column = np.argwhere(~finite)[0]
    value = "a missing value (NaN)" if np.isnan(table.values[row, column]) else "an infinite value"
    has_names = table.named or len(table.names) > 1
    where = f"Column {table.names[column]!r} of {argument}" if has_names else argument
    count = int((~finite).any(axis=1).sum())
    verb = "is" if count == 1 else "are"
    raise InputError(
        f"{where} has {value} in {rows.name_of(row, labels)}; "
        f"{count} of {len(finite)} rows {verb} not finite. {remedy}"
    )
