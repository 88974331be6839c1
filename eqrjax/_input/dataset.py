"""The checked data of a fit, from whichever form the caller gave."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import checks, formula, frames, options
from eqrjax._input.formula import Coding
from eqrjax._input.frames import Table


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

    @property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    @property
    def count(self) -> float:
        """The number of rows, counting each as often as its weight."""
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

    def per_row(self, values: Any, argument: str) -> np.ndarray:
        """Return values that the caller gave for each row, less those of the rows that were dropped."""
        values = np.asarray(values)
        if values.ndim and len(self.dropped) and len(values) == len(self.y) + len(self.dropped):
            return np.delete(values, self.dropped, axis=0)
        if values.ndim == 0 or len(values) != len(self.y):
            raise InputError(
                f"{argument} must have one entry for each of the {len(self.y)} rows, but has shape "
                f"{values.shape}."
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
    if incomplete.any():
        count, (row, column) = int(incomplete.sum()), np.argwhere(absent)[0]
        columns = listed(name for name, gaps in zip(names, absent.T, strict=True) if gaps.any())
        if missing == "raise":
            raise InputError(
                f"{count} of {len(absent)} rows {'has' if count == 1 else 'have'} a missing value (NaN), "
                f"in {columns}; "
                f"the first is {frames.row_name(row, labels)} of {names[column]!r}. "
                'Fill them in, or pass missing="drop" to leave those rows out.'
            )
        if incomplete.all():
            raise InputError(
                f"Every row has a missing value, in {columns}. Fill them in, or drop those columns."
            )
        rows = [frames.row_name(i, labels) for i in np.flatnonzero(incomplete)[:5]] + ["..."] * (count > 5)
        warn(f"Dropped {count} of {len(absent)} rows with a missing value in {columns}: {', '.join(rows)}.")
    return ~incomplete


def _refuse_misaligned(labels: Any, other: Any, argument: str) -> None:
    theirs = frames.row_labels(other)
    if labels is None or theirs is None or labels.equals(theirs) or not labels.is_unique:
        return
    if len(labels) == len(theirs) and labels.isin(theirs).all():
        raise InputError(
            f"{argument} has the same row labels as the predictors in another order. Rows are matched by "
            "position, so reorder it with .loc, or pass its .to_numpy()."
        )


def gather(
    first: Any,
    second: Any,
    *,
    weights: Any = None,
    censor: Any = None,
    missing: str = "raise",
    multiple: bool = False,
) -> Dataset:
    """Check and convert (X, y) or (formula, frame). With ``multiple``, y may have several columns."""
    options.choice(missing, "missing", ("raise", "drop"))
    extras = {"weights": weights} | options.censor_limits(censor)
    extras = {name: value for name, value in extras.items() if value is not None}
    frame, coding, response_coding, response = None, None, None, "Y" if multiple else "y"
    categorical: tuple[int, ...] = ()
    if isinstance(first, str):
        frame = frames.as_pandas(second, "With a formula, the second argument")
        left, right = formula.parse(first, frame, tuple(v for v in extras.values() if isinstance(v, str)))
        columns, labels = formula.variables(left + right), frame.index
        absent = frame[columns].isna().to_numpy()
    else:
        y = frames.as_table(second, response, "y")
        y = y if y.named or len(y.names) > 1 else y._replace(names=("y",))
        X = (
            Table(np.empty((len(y.values), 0)), (), False)
            if first is None
            else frames.as_table(first, "X", "x")
        )
        if len(X.values) != len(y.values):
            raise InputError(
                f"X has {len(X.values)} rows but {response} has {len(y.values)}. They must have the same "
                "length."
            )
        labels = frames.row_labels(first)
        _refuse_misaligned(labels, second, response)
        labels = frames.row_labels(second) if labels is None else labels
        columns, absent = [*y.names, *X.names], np.column_stack([np.isnan(y.values), np.isnan(X.values)])
    if len(absent) == 0:
        raise InputError("The data have no rows.")
    for name, value in extras.items():
        _refuse_misaligned(labels, value, name)
    rows = {name: _per_row(value, name, len(absent), frame) for name, value in extras.items()}
    absent = np.column_stack([absent, *map(np.isnan, rows.values())]) if rows else absent
    complete = _complete_rows(absent, [*columns, *rows], labels, missing)

    if not complete.all():
        import pandas as pd

        # Later messages must still name the caller's rows.
        labels = (
            pd.Index(np.flatnonzero(complete), name="row")
            if labels is None or not labels.name
            else labels[complete]
        )
    if frame is None:
        X, y = (table._replace(values=table.values[complete]) for table in (X, y))
    else:
        frame = frame[complete].set_axis(labels)
        (y, response_coding), (X, coding, categorical) = (
            formula.responses(left, frame),
            formula.learn(right, frame),
        )
    rows = {name: values[complete] for name, values in rows.items()}
    remedy = "Correct or remove those rows" + (
        "." if frame is None else ", or change the formula's transform."
    )
    frames.refuse_non_finite(y, response, labels, remedy)
    frames.refuse_non_finite(X, "X", labels, remedy)
    if not multiple and len(y.names) != 1:
        raise InputError(
            f"y must be one column, but has {len(y.names)}. For several responses use directional_qr."
        )
    checks.size(*X.values.shape)
    checks.weights(rows.get("weights"), labels)
    checks.columns(X, rows.get("weights"))

    lower, upper = (None, None) if censor is None else checks.censoring(X, y.values[:, 0], rows, labels)
    values = y.values if multiple else y.values[:, 0]
    return Dataset(
        X.values,
        values,
        rows.get("weights"),
        X.names,
        y.names,
        X.named,
        coding,
        categorical,
        np.flatnonzero(~complete),
        lower,
        upper,
        response_coding,
    )
