"""Turning arrays, series and frames into numbers, and finding the values that are not."""

import numbers
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed

if TYPE_CHECKING:
    import pandas as pd

# What pandas infers for a column of objects that are all numbers.
_NUMERIC_OBJECTS = ("floating", "integer", "mixed-integer-float", "boolean", "decimal", "empty")


class Table(NamedTuple):
    """Numeric columns. ``named`` says whether the names are the caller's own."""

    values: np.ndarray
    names: tuple[str, ...]
    named: bool
    eps: float = float(np.finfo(float).eps)  # the rounding of the type that the values came in


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") or isinstance(value, dict)


def _from_other_library(frame: Any, argument: str) -> "pd.DataFrame":
    import narwhals as nw
    import pandas as pd

    try:
        other = nw.from_native(frame, eager_only=True)
    except TypeError as error:
        raise InputError(
            f"{argument} must be a pandas or polars frame, not {type(frame).__name__}."
        ) from error
    columns = {}
    for name, kind in other.schema.items():
        if kind == nw.Enum:
            columns[name] = pd.Categorical(other[name].to_list(), kind.categories)
        else:
            columns[name] = other[name].to_numpy()
    return pd.DataFrame(columns)


def as_pandas(frame: Any, argument: str) -> "pd.DataFrame":
    """Return a pandas, polars or other frame, or a dict of columns, as pandas with text column names."""
    import pandas as pd

    if isinstance(frame, dict):
        try:
            frame = pd.DataFrame(frame)
        except ValueError as error:
            raise InputError(f"The columns of {argument} must all have the same length.") from error
    elif not isinstance(frame, pd.DataFrame):
        frame = _from_other_library(frame, argument)
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()].unique()
        raise InputError(f"{argument} has more than one column named {listed(repeated)}. Rename or drop one.")
    return frame


def row_name(position: int, labels: Any = None) -> str:
    """Name a row by its position, and by its label if that says more."""
    if labels is None:
        return f"row {position}"
    label = labels[position]
    if labels.name:
        return f"{labels.name} {label}"
    if isinstance(label, numbers.Integral) and label == position:
        return f"row {position}"
    return f"row {position} (label {label})"


def refuse_stray_text(column: "pd.Series", name: str) -> None:
    """Raise if a text column is mostly numbers, since it must not silently become a factor."""
    import pandas as pd

    present = column.notna().to_numpy()
    parsed = pd.to_numeric(column.astype(object), errors="coerce").notna().to_numpy()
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
    raise InputError(
        f"Column {name!r} is numeric, but {row_name(row, column.index)} holds {column.iloc[row]!r}. "
        f"Correct that value, {remedy}."
    )


def is_numeric(column: "pd.Series") -> bool:
    from pandas.api.types import infer_dtype

    if column.dtype == object:
        return infer_dtype(column) in _NUMERIC_OBJECTS
    return column.dtype.kind in "biuf"


def as_numbers(column: "pd.Series") -> np.ndarray:
    return column.to_numpy(dtype=float, na_value=np.nan)


def rounding(dtypes: Any) -> float:
    has_single = any(str(dtype).lower() == "float32" for dtype in dtypes)
    return float(np.finfo(np.float32 if has_single else float).eps)


def as_array(value: Any, argument: str) -> np.ndarray:
    """Return any array-like as float64, with NaN where it is masked or missing."""
    try:
        if isinstance(value, np.ma.MaskedArray):
            return np.ma.filled(value.astype(float), np.nan)
        if hasattr(value, "isna"):
            return value.to_numpy(dtype=float, na_value=np.nan)
        if np.asarray(value).dtype.kind in "cmM":
            raise TypeError("complex numbers and dates have no quantiles")
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{argument} must be a dense array of real numbers ({error}).") from error


def as_table(value: Any, argument: str, prefix: str) -> Table:
    """Return a frame, a series or an array of one or two dimensions as numeric columns."""
    if hasattr(value, "to_frame") and not is_frame(value) and value.name not in (None, ""):
        value = value.to_frame()
    if not is_frame(value):
        values = as_array(value, argument)
        if values.ndim not in (1, 2):
            raise InputError(f"{argument} must have one or two dimensions, but has shape {values.shape}.")
        values = values[:, None] if values.ndim == 1 else values
        names = tuple(f"{prefix}{j}" for j in range(values.shape[1]))
        return Table(values, names, False, rounding([getattr(value, "dtype", float)]))
    frame = as_pandas(value, argument)
    values = np.empty(frame.shape)
    for j, name in enumerate(frame.columns):
        if not is_numeric(frame[name]):
            if frame[name].dtype.kind == "O" and frame[name].dtype != "category":
                refuse_stray_text(frame[name], name)
            raise InputError(
                f"Column {name!r} of {argument} is not numeric. "
                "Convert it, or pass a formula, which codes a categorical predictor by itself."
            )
        values[:, j] = as_numbers(frame[name])
    return Table(values, tuple(frame.columns), True, rounding(frame.dtypes))


def row_labels(value: Any) -> Any:
    """Return the index of a pandas object, or None."""
    return value.index if hasattr(value, "iloc") else None


def require_columns(frame: "pd.DataFrame", names: Any) -> None:
    absent = [name for name in names if name not in frame.columns]
    if absent:
        raise InputError(
            f"The data have no column {listed(absent)}. Their columns are {listed(frame.columns, 20)}."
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
        f"{where} has {value} in {row_name(row, labels)}; "
        f"{count} of {len(finite)} rows {verb} not finite. {remedy}"
    )
