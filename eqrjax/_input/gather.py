"""Gathering the data of a fit, from whichever form the caller gave."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import censoring, checks, columns, frames, options, rows
from eqrjax._input.dataset import Dataset
from eqrjax._input.dependence import checked_dependence, unlabelled_rows
from eqrjax._input.formula import coding, parsing
from eqrjax._input.formula.coding import Coding
from eqrjax._input.formula.terms import INTERCEPT, variables
from eqrjax._input.frames import Table
from eqrjax._input.groups import groupings
from eqrjax._input.weights import by_type

_MOST_DROPPED_SHOWN = 5


class _Sides(NamedTuple):
    """The predictors and the responses as numbers, and how a formula coded them."""

    X: Table
    y: Table
    coding: Coding | None = None
    response_coding: Coding | None = None
    categorical: tuple[int, ...] = ()
    variables: dict[str, np.ndarray] | None = None


def _size_check(wide: bool) -> Callable[[int, int], None]:
    return checks.wide_size if wide else checks.size


class _FromArrays:
    """Data given as (X, y), before incomplete rows are dropped."""

    frame = None
    remedy = "Correct or remove those rows."

    def __init__(self, X: Any, y: Any, response: str, intercept: bool, wide: bool) -> None:
        # Sparse or narrow storage can be far smaller than the floats that it is about to become.
        if len(shape := getattr(X, "shape", ())) == 2:
            _size_check(wide)(*shape)
            if hasattr(X, "todense"):
                checks.room_to_build(*shape)
        self.y = frames.as_table(y, response, "y")
        if not self.y.named and len(self.y.names) <= 1:
            self.y = self.y._replace(names=("y",))
        n = len(self.y.values)
        self.X = Table(np.empty((n, 0)), (), False) if X is None else frames.as_table(X, "X", "x")
        if len(self.X.values) != n:
            raise InputError(
                f"X has {len(self.X.values)} rows but {response} has {n}. They must have the same length."
            )
        if not intercept and not self.X.names:
            raise InputError("With intercept=False and no predictor, there is nothing to fit.")
        self.given = frames.as_pandas(X, "X") if frames.is_frame(X) else None
        if self.given is not None:
            frames.repeat_cautions(self.given, self.X.names)
        self.labelled = {"X": X, response: y}
        self.intercept = intercept
        self.columns = [*self.y.names, *self.X.names]
        self.absent = np.column_stack([np.isnan(self.y.values), np.isnan(self.X.values)])

    def sides(self, complete: np.ndarray, _labels: Any) -> _Sides:
        X, y = (table._replace(values=table.values[complete]) for table in (self.X, self.y))
        return _Sides(X, y)


class _FromFormula:
    """Data given as (formula, frame). Transforms learn only from the rows that are kept."""

    remedy = "Correct or remove those rows, or change the formula's transform."

    def __init__(self, text: str, frame: Any, named: dict[str, str], intercept: bool, wide: bool) -> None:
        self.frame = frames.as_pandas(frame, "With a formula, the second argument")
        self.given = self.frame
        self.labelled = {"the data": frame}
        spoken_for = tuple(
            censoring.event_column(value, self.frame) if argument == "event" else value
            for argument, value in named.items()
        )
        self.left, self.right, parts = parsing.parse(text, self.frame, spoken_for, intercept)
        if parts:
            raise InputError(f"The formula {text!r} has several parts, and this model takes one. Drop the |.")
        self.intercept = INTERCEPT in self.right
        self.wide = wide
        self.columns = variables(self.left + self.right)
        self.used = columns.standard_frame(self.frame, self.columns)
        self.absent = self.used.isna().to_numpy()

    def sides(self, complete: np.ndarray, labels: Any) -> _Sides:
        frame = self.used[complete]
        frame = frame if labels is None else frame.set_axis(labels)
        y = coding.learn_responses(self.left, frame)
        X = coding.learn(self.right, frame, _size_check(self.wide), keep_empty_cells=self.wide)
        return _Sides(X.table, y.table, X.coding, y.coding, X.categorical, X.variables)


def _per_row(value: Any, argument: str, n: int, frame: Any) -> np.ndarray:
    """Return an argument that is a column name, one value for each row or, for a limit, one number."""
    if isinstance(value, str):
        if frame is None:
            raise InputError(
                f"{argument}={value!r} names a column, which needs a formula. Pass the values instead."
            )
        if argument == "event":
            return censoring.events_in(value, frame)
        frames.require_columns(frame, [value])
        frames.repeat_cautions(frame, [value])
        return frames.as_table(frame[[value]], "the data", "x").values[:, 0]
    values = frames.as_array(value, argument, times=True)
    if values.shape != (n,) and (values.ndim or argument in ("weights", "event")):
        raise InputError(
            f"{argument} has shape {values.shape}, but there are {n} rows. Give one value for each."
        )
    return np.broadcast_to(values, (n,))


def _complete_rows(absent: np.ndarray, names: list[str], labels: Any, missing: str) -> np.ndarray:
    """Return which rows have no missing value, or raise if the caller has not asked to drop the rest."""
    incomplete: Any = absent.any(axis=1)
    if not incomplete.any():
        return ~incomplete
    count = int(incomplete.sum())
    where = listed(name for name, gaps in zip(names, absent.T, strict=True) if gaps.any())
    if missing == "raise":
        row, column = np.argwhere(absent)[0]
        verb = "has" if count == 1 else "have"
        raise InputError(
            f"{count} of {len(absent)} rows {verb} a missing value (NaN), in {where}; "
            f"the first is {rows.name_of(row, labels)} of {names[column]!r}. "
            'Fill them in, or pass missing="drop" to leave those rows out.'
        )
    if incomplete.all():
        raise InputError(f"Every row has a missing value, in {where}. Fill them in, or drop those columns.")
    shown = [rows.name_of(i, labels) for i in np.flatnonzero(incomplete)[:_MOST_DROPPED_SHOWN]]
    if count > _MOST_DROPPED_SHOWN:
        shown.append("...")
    warn(f"Dropped {count} of {len(absent)} rows with a missing value in {where}: {', '.join(shown)}.")
    return ~incomplete


def _shared_labels(given: dict[str, Any]) -> tuple[Any, np.ndarray | None]:
    """Return the labels of the first argument that has any, and their keys, after comparing the others'."""
    labels = next((found for found in map(rows.labels_of, given.values()) if found is not None), None)
    keys = rows.keys_of(labels)
    for argument, value in given.items():
        if rows.labels_of(value) is not labels:
            rows.check_pairing(keys, value, argument)
    return labels, keys


def second_argument(first: Any, second: Any, data: Any, *, optional: bool = False) -> Any:
    """Return what goes with a fitting function's first argument: y, or a formula's frame by either route."""
    is_formula = isinstance(first, str)
    if data is not None and not is_formula:
        raise InputError(
            'data= goes with a formula, as in qr("y ~ x", data=frame). With arrays, pass X and y alone.'
        )
    if data is not None and second is not None:
        raise InputError(
            "With data=, leave out the second argument, and name the rest, "
            'as in qr("y ~ x", data=frame, tau=0.9).'
        )
    if data is None and second is None and (is_formula or not optional):
        raise InputError(
            "A formula needs its frame: pass it second, or as data=."
            if is_formula
            else "y is missing. Pass X and y, or a formula and a frame."
        )
    return second if data is None else data


def gather(
    first: Any,
    second: Any,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    censor: Any = None,
    event: Any = None,
    cluster: Any = None,
    lags: Any = 0,
    missing: str = "raise",
    intercept: bool | None = None,
    multiple: bool = False,
    wide: bool = False,
) -> Dataset:
    """Check and convert (X, y) or (formula, frame).

    ``intercept`` is None for a model that must have one. With ``multiple``, y may have several columns.
    With ``wide``, the slopes need not be identified.
    """
    options.choice(missing, "missing", options.MISSING_RULES)
    if censor is not None and event is not None:
        raise InputError(
            "Give censor or event, not both: censor if every row's limits are known, and otherwise event."
        )
    is_censored = censor is not None or event is not None
    extras = {"weights": weights, "event": event} | options.censor_limits(censor)
    extras = {name: value for name, value in extras.items() if value is not None}
    response = "Y" if multiple else "y"
    is_wanted = intercept is not False
    source: _FromArrays | _FromFormula
    if isinstance(first, str):
        named = {name: value for name, value in extras.items() if isinstance(value, str)}
        source = _FromFormula(first, second, named, is_wanted, wide)
    else:
        source = _FromArrays(first, second, response, is_wanted, wide)
    if intercept is None and not source.intercept:
        raise InputError(
            f"The formula {first!r} removes the intercept, which this model needs. "
            "Drop the 0 or -1, or fit qr or smoothed_qr."
        )
    if len(source.absent) == 0:
        raise InputError("The data have no rows.")
    per_row = {name: _per_row(v, name, len(source.absent), source.frame) for name, v in extras.items()}
    labels, keys = _shared_labels(source.labelled | extras)

    absent = np.column_stack([source.absent, *map(np.isnan, per_row.values())]) if per_row else source.absent
    checked = [*source.columns, *per_row]
    if cluster is not None:
        absent = np.column_stack([absent, unlabelled_rows(cluster, source.given, len(absent))])
        checked.append(cluster if isinstance(cluster, str) else "cluster")
    complete = _complete_rows(absent, checked, labels, missing)
    labels = rows.kept_labels(labels, complete)
    X, y, predictor_coding, response_coding, categorical, raw = source.sides(complete, labels)
    per_row = {name: values[complete] for name, values in per_row.items()}

    frames.refuse_non_finite(y, response, labels, source.remedy)
    frames.refuse_non_finite(X, "X", labels, source.remedy)
    if not multiple and len(y.names) != 1:
        raise InputError(
            f"y must be one column, but has {len(y.names)}. For several responses use directional_qr."
        )
    weights = per_row.get("weights")
    _size_check(wide)(*X.values.shape)
    checks.weights(weights, labels)
    if not wide:
        has_others = not multiple and not is_censored and source.intercept
        otherwise = checks.ANY_PREDICTORS if has_others else ""
        checks.columns(X, weights, otherwise=otherwise, intercept=source.intercept)
    lower = upper = None
    if is_censored:
        lower, upper = censoring.limits(X, y.values[:, 0], per_row, labels, source.intercept)
    data = Dataset(
        X=X.values,
        y=y.values if multiple else y.values[:, 0],
        weights=by_type(weights, weight_type),
        names=X.names,
        responses=y.names,
        named=X.named,
        coding=predictor_coding,
        categorical=categorical,
        dropped=np.flatnonzero(~complete),
        lower=lower,
        upper=upper,
        response_coding=response_coding,
        sampled=weights is not None and weight_type == "sampling",
        groups=None if source.given is None else groupings(source.given, complete),
        intercept=source.intercept,
        times=(y.times or {}) | (X.times or {}),
        row_keys=keys,
        drops_missing=missing == "drop",
        marks=() if source.given is None else tuple(source.given.attrs.get(frames.MARKS, ())),
        variables=raw,
    )
    return replace(data, dependence=checked_dependence(data, cluster, None, lags))


def gather_wide(X: Any, y: Any, keep: Any, **given: Any) -> tuple[Dataset, tuple[int, ...]]:
    """Gather the data and the kept columns of a model in which those alone must be identified."""
    data = gather(X, y, wide=True, **given)
    kept = options.kept_columns(keep, data.names, categorical=())
    cause = data.why_unidentified(data.row_weights, list(kept))
    if cause:
        raise InputError(
            f"The intercept and the columns in keep are not shrunk, so must be identified. {cause}"
        )
    data.require_enough_weight(len(kept) - len(data.names))
    return data, kept
