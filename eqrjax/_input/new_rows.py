"""New rows, turned into the columns of a fit."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import checks, columns, frames, new_levels, options, rows
from eqrjax._input.dataset import Dataset
from eqrjax._input.effects import Absorbed
from eqrjax._input.formula import coding
from eqrjax._input.formula.coding import Coding
from eqrjax._input.formula.factors import UnseenLevel
from eqrjax._input.formula.terms import variables
from eqrjax._input.formula.variables import ColumnType, conformed
from eqrjax._input.frames import Table

if TYPE_CHECKING:
    import pandas as pd

_REMEDY = 'Correct or remove those rows, or pass missing="drop" to get NaN for those that are missing.'


def needed_columns(data: Dataset) -> list[str]:
    """Return the columns that a frame of new rows must have."""
    return variables(data.coding.terms) if data.coding else list(data.names)


def sources_of(data: Dataset, column: int) -> list[str]:
    """Return those of them that one column of the design is made from."""
    if data.coding is None or data.coding.column_terms is None:
        return [data.names[column]]
    return variables((data.coding.terms[data.coding.column_terms[column]],))


def complete_rows(absent: np.ndarray, names: Any, labels: Any, drop: bool) -> np.ndarray:
    if not drop:
        marks = Table(np.where(absent, np.nan, 0), tuple(names), True)
        frames.refuse_non_finite(marks, "the new data", labels, _REMEDY)
    complete: Any = ~absent.any(axis=1)
    if not complete.all():
        warn(
            f"{(~complete).sum()} of {len(complete)} new rows have a missing value, and get NaN. "
            f"The first is {rows.name_of(int(complete.argmin()), labels)}."
        )
    return complete


def _coded(learnt: Coding, frame: "pd.DataFrame", dropped: int) -> Table:
    try:
        return coding.apply(learnt, frame)
    except UnseenLevel as error:
        hint = f" The fit dropped {dropped} of its rows as incomplete, with any level that only those had."
        raise InputError(f"{error}{hint * bool(dropped)} Leave out the rows that have it.") from None


def _by_name(
    frame: "pd.DataFrame", names: tuple[str, ...], learnt: Coding | None, data: Dataset, drop: bool
) -> np.ndarray:
    needed = variables(learnt.terms) if learnt else list(names)
    frames.require_columns(frame, needed)
    checks.room_to_build(len(frame), len(names))
    used = columns.standard_frame(frame, needed)
    complete = complete_rows(used.isna().to_numpy(bool), needed, frame.index, drop)
    values = np.full((len(frame), len(names)), np.nan)
    if not complete.any():
        return values
    used = used[complete].set_axis(rows.kept_labels(frame.index, complete))
    if learnt:
        table = _coded(learnt, used, len(data.dropped))
    else:
        kinds = data.times or {}
        each = [conformed(used[name], ColumnType(kinds.get(name, columns.NUMBER))) for name in names]
        table = Table(np.reshape([v.as_numbers() for v in each], (len(names), len(used))).T, names, True)
    _require_width(table, names, "X")
    frames.refuse_non_finite(table, "the new data", used.index)
    values[complete] = table.values
    return values


def _require_width(table: Table, names: tuple[str, ...], argument: str, remedy: str = "") -> None:
    if len(table.names) != len(names):
        raise InputError(
            f"{argument} has {len(table.names)} columns, "
            f"but the fit has {len(names)}: {listed(names)}.{remedy}"
        )


def _series_as_frame(series: Any, data: Dataset) -> Any:
    """Return a series as one row or as one column, if its names or the formula say which; otherwise None."""
    needed = needed_columns(data)
    labels = rows.labels_of(series)
    has_names = labels is not None and not labels.inferred_type.startswith("integer")
    names_all = has_names and set(needed) <= set(map(str, labels))
    is_column = series.name in needed and not (names_all and len(needed) > 1)
    if not is_column and (names_all or (has_names and len(needed) > 1)):
        return series.to_frame().T
    if str(series.name) in needed:
        return series.to_frame()
    if len(needed) != 1 or series.name in data.names:
        return None
    if series.name not in (None, ""):
        warn(f"The series is named {series.name!r}, and is taken to be {needed[0]!r}.")
    return series.rename(needed[0]).to_frame()


def _by_position(X: Any, data: Dataset, drop: bool) -> np.ndarray:
    p = len(data.names)
    if len(shape := getattr(X, "shape", ())) == 2:
        checks.room_to_build(*shape)
    if not frames.is_frame(X):
        values = frames.as_array(X, "X", times=True)
        X = values.reshape(1, -1) if values.ndim == 0 or (values.ndim == 1 and p > 1) else values
    table = frames.as_table(X, "X", "x")
    needed = needed_columns(data)
    by_name = f" To give values of {listed(needed)}, pass a frame or a dict." if data.coding else ""
    _require_width(table, data.names, "X", by_name)
    if tuple(needed) != data.names and len(needed) in (1, p):
        warn(f"An array is read as the columns {listed(data.names)}, already computed.{by_name}")
    complete = complete_rows(np.isnan(table.values), table.names, rows.labels_of(X), drop)
    known = np.where(complete[:, None], table.values, 0)
    frames.refuse_non_finite(table._replace(values=known), "X", rows.labels_of(X))
    return np.where(complete[:, None], known, np.nan)


def _drops(data: Dataset, missing: str | None) -> bool:
    options.choice(missing, "missing", (None, *options.MISSING_RULES))
    return missing == "drop" if missing else data.drops_missing or len(data.dropped) > 0


def _has_names(frame: Any, data: Dataset) -> bool:
    return data.named or set(needed_columns(data)) <= set(frames.as_pandas(frame, "X").columns)


def predictors(data: Dataset, X: Any, missing: str | None = None) -> np.ndarray:
    """Return new rows as the columns of a fit: by name from a frame, by position from an array.

    An incomplete row is all NaN if ``missing`` is "drop", or if it is None and the fit's own rule was that.
    """
    drop = _drops(data, missing)
    if X is None:
        return data.X
    if data.coding and not data.response_coding and not (frames.is_frame(X) and _has_names(X, data)):
        # The fit made its own formula from an array's columns.
        names = tuple(data.coding.types or ())
        X = dict(zip(names, _by_position(X, replace(data, names=names, coding=None), drop).T, strict=True))
    is_named = bool(data.named or data.coding)
    if is_named and frames.is_series(X) and (frame := _series_as_frame(X, data)) is not None:
        X = frame
    if is_named and frames.is_frame(X):
        return _by_name(frames.as_pandas(X, "X"), data.names, data.coding, data, drop)
    return _by_position(X, data, drop)


def levels(data: Dataset, X: Any, missing: str | None) -> np.ndarray:
    """Return the (sets, n) levels of new rows among the absorbed effects, with −1 if a row is dropped."""
    frame = new_levels.labels_in(data, X)
    complete = complete_rows(frame.isna().to_numpy(bool), frame.columns, frame.index, _drops(data, missing))
    known = new_levels.codes(data, frame[complete].set_axis(rows.kept_labels(frame.index, complete)))
    found = np.full((len(known), len(frame)), -1)
    found[:, complete] = known
    return found


def _named_responses(data: Dataset, Y: Any, drop: bool) -> np.ndarray:
    """Take a frame's responses as they are if it has their names, and otherwise compute them."""
    frame = frames.as_pandas(Y, "Y")
    is_computed = set(data.responses) <= set(frame.columns)
    return _by_name(frame, data.responses, None if is_computed else data.response_coding, data, drop)


def _sources_of_responses(data: Dataset) -> list[str]:
    return variables(data.response_coding.terms) if data.response_coding else list(data.responses)


def _warn_if_transformed(data: Dataset) -> None:
    if tuple(sources := _sources_of_responses(data)) != data.responses:
        warn(
            f"The new responses are read as {listed(data.responses)}, already computed. "
            f"To give values of {listed(sources)}, pass a frame or a dict."
        )


def responses(data: Dataset, Y: Any) -> np.ndarray:
    """Return new rows of several responses: by name from a frame that has the fit's, else by position."""
    labels = rows.labels_of(Y)
    if frames.is_series(Y) and labels is not None and not labels.inferred_type.startswith("integer"):
        Y = Y.to_frame().T
    if frames.is_frame(Y) and data.responses[0] != "y0":
        return _named_responses(data, Y, False)
    table = frames.as_table(
        Y if frames.is_frame(Y) else np.atleast_2d(frames.as_array(Y, "Y", times=True)), "Y", "y"
    )
    _require_width(table, data.responses, "Y")
    frames.refuse_non_finite(table, "Y")
    _warn_if_transformed(data)
    return table.values


def _one_response(data: Dataset, y: Any, drop: bool) -> np.ndarray:
    """Return a new response on the scale of the fit: by name from a frame, and otherwise as it is.

    A series named y proves nothing, since pandas gives its logarithm that name too.
    """
    if frames.is_frame(y) and data.response_coding:
        names = set(frames.as_pandas(y, "y").columns)
        if names >= set(data.responses) or names >= set(_sources_of_responses(data)):
            return _named_responses(data, y, drop)
    table = frames.as_table(y, "y", "y")
    _require_width(table, data.responses, "y")
    complete = complete_rows(np.isnan(table.values), table.names, rows.labels_of(y), drop)
    frames.refuse_non_finite(table._replace(values=table.values[complete]), "y")
    if table.names != data.responses:
        _warn_if_transformed(data)
    return table.values


def _limit_for_all(limit: np.ndarray | None, n: int) -> np.ndarray | None:
    if limit is not None and (limit != limit[0]).any():
        raise InputError("The fit's censoring limits differ by row, so only its own rows can be checked.")
    return None if limit is None else np.full(n, limit[0])


def paired(data: Dataset, X: Any, y: Any, missing: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Return new rows and a column for each of their responses, or the fit's own. A frame may hold both."""
    drop = _drops(data, missing)
    if X is None and y is None:
        return data.X, data.y.reshape(len(data.y), -1)
    if (X is None and data.names) or (y is None and not frames.is_frame(X)):
        raise InputError("New rows need both predictors and responses. Pass one frame with both, or each.")
    if y is None:
        frame = frames.as_pandas(X, "X")
        observed = _by_name(frame, data.responses, data.response_coding, data, drop)
    else:
        observed = responses(data, y) if data.y.ndim == 2 else _one_response(data, y, drop)
    n = len(observed)
    values = predictors(data, X, missing) if data.names else np.empty((n, 0))
    if len(values) != n or n == 0:
        raise InputError(f"There are {len(values)} new rows and {n} responses. Give one for each row.")
    rows.check_pairing(rows.keys_of(rows.labels_of(X)), y, "y")
    return values, observed


def with_responses(data: Dataset, X: Any, y: Any, missing: str | None) -> Dataset:
    """Do as `paired`, for a data set. New rows have no weights, and incomplete ones are left out."""
    values, observed = paired(data, X, y, missing)
    if X is None and y is None:
        return data
    kept = ~np.isnan(np.column_stack([values, observed])).any(axis=1)
    effects = data.effects
    if effects is not None:
        codes = levels(data, X, missing)
        kept &= codes[0] >= 0
        effects = Absorbed(
            tuple(each._replace(codes=own[kept]) for each, own in zip(effects.sets, codes, strict=True))
        )
    if not kept.any():
        raise InputError("Every new row has a missing value. Give some that are complete.")
    lower, upper = (_limit_for_all(limit, kept.sum()) for limit in (data.lower, data.upper))
    observed = observed.reshape(len(values), *data.y.shape[1:])[kept]
    unweighted = replace(data, weights=None, sampled=False, censored=None, effects=effects)
    return replace(unweighted, X=values[kept], y=observed, lower=lower, upper=upper)
