"""The checked data of a fit, from whichever form the caller gave."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import checks, formula, frames, options
from eqrjax._input.formula import Coding
from eqrjax._input.frames import Table
from eqrjax._input.groups import groupings
from eqrjax._input.weights import by_type

_MOST_DROPPED_SHOWN = 5


@dataclass(frozen=True, eq=False)
class Dataset:
    X: np.ndarray
    y: np.ndarray  # (n,), or (n, k) for several responses
    weights: np.ndarray | None
    names: tuple[str, ...]
    responses: tuple[str, ...]
    named: bool  # whether the names are the caller's own
    coding: Coding | None
    categorical: tuple[int, ...]
    dropped: np.ndarray  # the positions, among the caller's rows, of those dropped as missing
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    response_coding: Coding | None = None
    sampled: bool = False  # whether the weights are sampling weights, which add up to the effective size
    groups: dict[str, np.ndarray] | None = None  # by name, the codes of the columns that could be clusters

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def observations(self) -> np.ndarray:
        """How many independent observations each row stands for."""
        return np.sign(self.row_weights) if self.sampled else self.row_weights

    @property
    def variance_weights(self) -> np.ndarray:
        """The factor on each row's variance, in that of a weighted total."""
        return np.square(self.row_weights) if self.sampled else self.row_weights

    @property
    def count(self) -> float:
        """The number of rows, counting each as often as its weight; or their effective number, if sampled."""
        return float(self.row_weights.sum())

    @property
    def design(self) -> np.ndarray:
        return np.column_stack([np.ones(len(self.X)), self.X])

    @property
    def side(self) -> np.ndarray | None:
        """−1 for a row censored from below, +1 from above and otherwise 0; None without censoring."""
        if self.lower is None or self.upper is None:
            return None
        return (self.y >= self.upper).astype(float) - (self.y <= self.lower)

    def require_enough_weight(self, more_predictors: int = 0) -> None:
        checks.enough_weight(self.count, self.sampled, len(self.names) + more_predictors)

    def why_unidentified(
        self, weights: np.ndarray, columns: Any = slice(None), among: str = ""
    ) -> str | None:
        """Return why these columns' slopes cannot be told apart under these weights, or None if they can."""
        names = tuple(np.array(self.names, object)[columns])
        try:
            checks.size(len(self.y), len(names))
            checks.columns(Table(self.X[:, columns], names, True), weights, among)
        except InputError as error:
            return str(error)
        return None

    def per_row(self, values: Any, argument: str) -> np.ndarray:
        """Return values that the caller gave for each row, less those of the rows that were dropped."""
        values = np.asarray(values)
        if values.ndim and len(self.dropped) and len(values) == len(self.y) + len(self.dropped):
            return np.delete(values, self.dropped, axis=0)
        if values.ndim == 0 or len(values) != len(self.y):
            raise InputError(
                f"{argument} must have one entry for each of the {len(self.y)} rows, "
                f"but has shape {values.shape}."
            )
        return values

    def new_predictors(self, X: Any) -> np.ndarray:
        """Return new rows as the columns of this fit: by name from a frame, by position from an array."""
        p = len(self.names)
        if frames.is_frame(X) and (self.named or self.coding):
            frame = frames.as_pandas(X, "X")
            if self.coding:
                table = formula.apply(self.coding, frame)
            else:
                frames.require_columns(frame, self.names)
                table = frames.as_table(frame[list(self.names)], "X", "x")
        elif p > 1 and np.ndim(X) == 1:
            labels = frames.row_labels(X)
            if labels is not None and self.named and not labels.inferred_type.startswith("integer"):
                return self.new_predictors(X.to_frame().T.infer_objects())
            table = frames.as_table(frames.as_array(X, "X")[None, :], "X", "x")
        else:
            table = frames.as_table(np.atleast_1d(X) if np.isscalar(X) else X, "X", "x")
        if len(table.names) != p:
            raise InputError(f"X has {len(table.names)} columns, but the fit has {p}: {listed(self.names)}.")
        frames.refuse_non_finite(table, "X", frames.row_labels(X) if frames.is_frame(X) else None)
        return table.values

    def new_responses(self, Y: Any) -> np.ndarray:
        """Return new rows of several responses: by name from a frame that has the fit's, else by position."""
        if frames.is_frame(Y) and self.responses[0] != "y0":
            Y = frames.as_pandas(Y, "Y")
            if self.response_coding and not set(self.responses) <= set(Y.columns):
                Y = formula.apply(self.response_coding, Y).values
            else:
                frames.require_columns(Y, self.responses)
                Y = Y[list(self.responses)]
        table = frames.as_table(Y if frames.is_frame(Y) else np.atleast_2d(frames.as_array(Y, "Y")), "Y", "y")
        if len(table.names) != len(self.responses):
            raise InputError(
                f"Y has {len(table.names)} columns, but the fit has {len(self.responses)}: "
                f"{listed(self.responses)}."
            )
        frames.refuse_non_finite(table, "Y")
        return table.values


class _Sides(NamedTuple):
    """The predictors and the responses as numbers, and how a formula coded them."""

    X: Table
    y: Table
    coding: Coding | None = None
    response_coding: Coding | None = None
    categorical: tuple[int, ...] = ()


class _FromArrays:
    """Data given as (X, y), before incomplete rows are dropped."""

    frame = None
    remedy = "Correct or remove those rows."

    def __init__(self, X: Any, y: Any, response: str) -> None:
        self.y = frames.as_table(y, response, "y")
        if not self.y.named and len(self.y.names) <= 1:
            self.y = self.y._replace(names=("y",))
        n = len(self.y.values)
        self.X = Table(np.empty((n, 0)), (), False) if X is None else frames.as_table(X, "X", "x")
        if len(self.X.values) != n:
            raise InputError(
                f"X has {len(self.X.values)} rows but {response} has {n}. They must have the same length."
            )
        self.given = frames.as_pandas(X, "X") if frames.is_frame(X) else None
        labels = frames.row_labels(X)
        _refuse_misaligned(labels, y, response)
        self.labels = frames.row_labels(y) if labels is None else labels
        self.columns = [*self.y.names, *self.X.names]
        self.absent = np.column_stack([np.isnan(self.y.values), np.isnan(self.X.values)])

    def sides(self, complete: np.ndarray, _labels: Any) -> _Sides:
        X, y = (table._replace(values=table.values[complete]) for table in (self.X, self.y))
        return _Sides(X, y)


class _FromFormula:
    """Data given as (formula, frame). Transforms learn only from the rows that are kept."""

    remedy = "Correct or remove those rows, or change the formula's transform."

    def __init__(self, text: str, frame: Any, spoken_for: tuple[str, ...]) -> None:
        self.frame = frames.as_pandas(frame, "With a formula, the second argument")
        self.given = self.frame
        self.left, self.right = formula.parse(text, self.frame, spoken_for)
        self.labels = self.frame.index
        self.columns = formula.variables(self.left + self.right)
        self.absent = self.frame[self.columns].isna().to_numpy()

    def sides(self, complete: np.ndarray, labels: Any) -> _Sides:
        frame = self.frame[complete].set_axis(labels)
        y, response_coding = formula.responses(self.left, frame)
        X, coding, categorical = formula.learn(self.right, frame)
        return _Sides(X, y, coding, response_coding, categorical)


def _per_row(value: Any, argument: str, n: int, frame: Any) -> np.ndarray:
    """Return an argument that is a column name, one value for each row or, for a limit, one number."""
    if isinstance(value, str):
        if frame is None:
            raise InputError(
                f"{argument}={value!r} names a column, which needs a formula. Pass the values instead."
            )
        frames.require_columns(frame, [value])
        return frames.as_table(frame[[value]], "the data", "x").values[:, 0]
    values = frames.as_array(value, argument)
    if values.shape != (n,) and (values.ndim or argument == "weights"):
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
    columns = listed(name for name, gaps in zip(names, absent.T, strict=True) if gaps.any())
    if missing == "raise":
        row, column = np.argwhere(absent)[0]
        verb = "has" if count == 1 else "have"
        raise InputError(
            f"{count} of {len(absent)} rows {verb} a missing value (NaN), in {columns}; "
            f"the first is {frames.row_name(row, labels)} of {names[column]!r}. "
            'Fill them in, or pass missing="drop" to leave those rows out.'
        )
    if incomplete.all():
        raise InputError(f"Every row has a missing value, in {columns}. Fill them in, or drop those columns.")
    rows = [frames.row_name(i, labels) for i in np.flatnonzero(incomplete)[:_MOST_DROPPED_SHOWN]]
    if count > _MOST_DROPPED_SHOWN:
        rows.append("...")
    warn(f"Dropped {count} of {len(absent)} rows with a missing value in {columns}: {', '.join(rows)}.")
    return ~incomplete


def _kept_labels(labels: Any, complete: np.ndarray) -> Any:
    """Return labels by which later messages can still name the caller's rows."""
    if complete.all():
        return labels
    if labels is not None and labels.name:
        return labels[complete]
    import pandas as pd

    return pd.Index(np.flatnonzero(complete), name="row")


def _refuse_misaligned(labels: Any, other: Any, argument: str) -> None:
    theirs = frames.row_labels(other)
    if labels is None or theirs is None or labels.equals(theirs) or not labels.is_unique:
        return
    if len(labels) == len(theirs) and labels.isin(theirs).all():
        raise InputError(
            f"{argument} has the same row labels as the predictors in another order. "
            "Rows are matched by position, so reorder it with .loc, or pass its .to_numpy()."
        )


def _row_arguments(extras: dict[str, Any], source: _FromArrays | _FromFormula) -> dict[str, np.ndarray]:
    """Return the weights and the censoring limits with one value for each of the caller's rows."""
    for name, value in extras.items():
        _refuse_misaligned(source.labels, value, name)
    return {name: _per_row(value, name, len(source.absent), source.frame) for name, value in extras.items()}


def _checked(
    sides: _Sides,
    rows: dict[str, np.ndarray],
    labels: Any,
    dropped: np.ndarray,
    *,
    weight_type: str | None,
    groups: dict[str, np.ndarray] | None,
    is_censored: bool,
    multiple: bool,
    wide: bool,
) -> Dataset:
    """Return the dataset of complete, finite rows, unless no model could be fitted to them."""
    X, y = sides.X, sides.y
    if not multiple and len(y.names) != 1:
        raise InputError(
            f"y must be one column, but has {len(y.names)}. For several responses use directional_qr."
        )
    weights = rows.get("weights")
    (checks.wide_size if wide else checks.size)(*X.values.shape)
    checks.weights(weights, labels)
    if not wide:
        checks.columns(X, weights, otherwise="" if multiple or is_censored else checks.ANY_PREDICTORS)
    lower, upper = checks.censoring(X, y.values[:, 0], rows, labels) if is_censored else (None, None)
    return Dataset(
        X=X.values,
        y=y.values if multiple else y.values[:, 0],
        weights=by_type(weights, weight_type),
        names=X.names,
        responses=y.names,
        named=X.named,
        coding=sides.coding,
        categorical=sides.categorical,
        dropped=dropped,
        lower=lower,
        upper=upper,
        response_coding=sides.response_coding,
        sampled=weights is not None and weight_type == "sampling",
        groups=groups,
    )


def gather(
    first: Any,
    second: Any,
    *,
    weights: Any = None,
    weight_type: str | None = None,
    censor: Any = None,
    missing: str = "raise",
    multiple: bool = False,
    wide: bool = False,
) -> Dataset:
    """Check and convert (X, y) or (formula, frame).

    With ``multiple``, y may have several columns. With ``wide``, the slopes need not be identified.
    """
    options.choice(missing, "missing", ("raise", "drop"))
    extras = {"weights": weights} | options.censor_limits(censor)
    extras = {name: value for name, value in extras.items() if value is not None}
    response = "Y" if multiple else "y"
    source: _FromArrays | _FromFormula
    if isinstance(first, str):
        spoken_for = tuple(value for value in extras.values() if isinstance(value, str))
        source = _FromFormula(first, second, spoken_for)
    else:
        source = _FromArrays(first, second, response)
    if len(source.absent) == 0:
        raise InputError("The data have no rows.")
    rows = _row_arguments(extras, source)

    absent = np.column_stack([source.absent, *map(np.isnan, rows.values())]) if rows else source.absent
    complete = _complete_rows(absent, [*source.columns, *rows], source.labels, missing)
    labels = _kept_labels(source.labels, complete)
    sides = source.sides(complete, labels)
    rows = {name: values[complete] for name, values in rows.items()}

    frames.refuse_non_finite(sides.y, response, labels, source.remedy)
    frames.refuse_non_finite(sides.X, "X", labels, source.remedy)
    dropped = np.flatnonzero(~complete)
    groups = None if source.given is None else groupings(source.given, complete)
    return _checked(
        sides,
        rows,
        labels,
        dropped,
        weight_type=weight_type,
        groups=groups,
        is_censored=censor is not None,
        multiple=multiple,
        wide=wide,
    )
