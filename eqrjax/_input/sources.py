"""The forms in which data can be given, before their incomplete rows are dropped."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import censoring, checks, columns, effects, first_stage, frames, rows
from eqrjax._input.dataset import Dataset
from eqrjax._input.effects import Absorbed
from eqrjax._input.first_stage import FirstStage
from eqrjax._input.formula import coding, parsing, smooths
from eqrjax._input.formula.coding import Coding
from eqrjax._input.formula.terms import INTERCEPT, LOOKUP, Term, variables
from eqrjax._input.frames import Table

_MOST_DROPPED_SHOWN = 5


class Sides(NamedTuple):
    """The predictors and the responses as numbers, and how a formula coded them."""

    X: Table
    y: Table
    coding: Coding | None = None
    response_coding: Coding | None = None
    categorical: tuple[int, ...] = ()
    variables: dict[str, np.ndarray] | None = None
    effects: Absorbed | None = None
    first_stage: FirstStage | None = None


class Takes(NamedTuple):
    """What a model can take beyond plain columns whose slopes are all identified."""

    wide: bool = False
    effects: bool = False
    smooths: bool = False
    instruments: bool = False


def size_check(wide: bool) -> Callable[[int, int], None]:
    return checks.wide_size if wide else checks.size


class FromArrays:
    """Data given as (X, y)."""

    frame = None
    labels: Any = None  # of any absorbed effects
    stage: FirstStage | None = None
    remedy = "Correct or remove those rows."

    def __init__(self, X: Any, y: Any, response: str, intercept: bool, wide: bool) -> None:
        # Sparse or narrow storage can be far smaller than the floats that it is about to become.
        if len(shape := getattr(X, "shape", ())) == 2:
            size_check(wide)(*shape)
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
        self.predictor_columns = np.arange(len(self.columns)) >= len(self.y.names)
        self.absent = np.column_stack([np.isnan(self.y.values), np.isnan(self.X.values)])

    def absorb(self, given: Any) -> None:
        self.labels = effects.as_frame(given, len(self.absent))
        self.labelled |= effects.by_argument(given)
        self.columns += list(self.labels)
        self.absent = np.column_stack([self.absent, self.labels.isna().to_numpy(bool)])
        self.given = (
            self.labels
            if self.given is None
            else self.given.assign(**{k: v.array for k, v in self.labels.items()})
        )

    def instrument(self, instruments: Any, endogenous: Any) -> None:
        self.stage = first_stage.given_instruments(instruments, endogenous, self.X)
        self.labelled |= {"instruments": instruments}
        self.columns += self.stage.names
        self.absent = np.column_stack([self.absent, np.isnan(self.stage.values)])

    def sides(self, complete: np.ndarray, *_: Any) -> Sides:
        X, y = (table._replace(values=table.values[complete]) for table in (self.X, self.y))
        if self.labels is None:
            return Sides(
                X, y, first_stage=self.stage and self.stage._replace(values=self.stage.values[complete])
            )
        return Sides(X, y, effects=effects.absorbed(self.labels[complete], [(name,) for name in self.labels]))


class FromFormula:
    """Data given as (formula, frame). Transforms learn only from the rows that are kept."""

    remedy = "Correct or remove those rows, or change the formula's transform."

    def __init__(self, text: str, frame: Any, named: dict[str, str], intercept: bool, takes: Takes) -> None:
        """``named`` holds the columns that other arguments name, which a dot leaves out."""
        self.frame = frames.as_pandas(frame, "With a formula, the second argument")
        self.given = self.frame
        self.labelled = {"the data": frame}
        spoken_for = tuple(
            censoring.event_column(value, self.frame) if argument == "event" else value
            for argument, value in named.items()
        )
        most_terms = math.inf if takes.wide else checks.MOST_PREDICTORS
        self.left, self.right, parts = parsing.parse(text, self.frame, spoken_for, intercept, most_terms)
        _check_parts(text, parts, takes)
        self.absorbs = takes.effects
        self.right = smooths.arranged(self.left, self.right, takes.smooths, self.frame)
        self.sets = [effects.columns_of(term) for part in parts if not part.left for term in part.right]
        self.instrumented = parts[0] if takes.instruments else None
        if self.instrumented:
            first_stage.check_roles(self.left, self.right, *self.instrumented)
            self.right += self.instrumented.left
        self.intercept = INTERCEPT in self.right
        self.wide = takes.wide
        self.columns = variables(self.left + self.right + sum((part.right for part in parts), ()))
        self.predictor_columns = np.isin(self.columns, variables(self.right))
        self.used = columns.standard_frame(self.frame, self.columns)
        self.absent = self.used.isna().to_numpy()

    def sides(self, complete: np.ndarray, labels: Any, repeats: np.ndarray | None) -> Sides:
        frame = self.used[complete]
        frame = frame if labels is None else frame.set_axis(labels)
        y = coding.learn_responses(self.left, frame, repeats)

        def learn(absorbed: list[Term]) -> Sides:
            sets = self.sets + [effects.columns_of(term) for term in absorbed]
            terms = tuple(term for term in self.right if term not in absorbed)
            # Effects hold a constant, so the other categories must leave it out.
            terms = (INTERCEPT, *terms) if sets and INTERCEPT not in terms else terms
            X = coding.learn(terms, frame, size_check(self.wide), repeats, keep_empty_cells=self.wide)
            return Sides(
                X.table,
                y.table,
                X.coding,
                y.coding,
                X.categorical,
                X.variables,
                effects.absorbed(frame, sets, self.frame, complete) if sets else None,
                self.instrumented and first_stage.learn(X, *self.instrumented, frame, repeats),
            )

        try:
            return learn([])
        except coding.TooLarge:
            large = [term for term in self.right if self.absorbs and _is_large_category(term, frame)]
            if not large or not variables(tuple(term for term in self.right if term not in large)):
                raise
        return learn(large)


def _check_parts(text: str, parts: tuple[parsing.Part, ...], takes: Takes) -> None:
    """Raise unless the model takes what follows any |."""
    if takes.instruments:
        if len(parts) != 1 or not all(parts[0]):
            raise InputError(
                f"The formula {text!r} needs one |, followed by the endogenous terms and their instruments, "
                'as in "y ~ x | d ~ z". Write any fixed effects as C(group), before the |.'
            )
    elif parts and not takes.effects:
        raise InputError(
            f"The formula {text!r} has several parts, and this model takes one. Drop the |. Fixed effects "
            "after it are only for a single fit by qr, panel_qr or unconditional_qr, and instruments for "
            "iv_qr."
        )
    elif len(parts) > 1 or any(part.left or not part.right for part in parts):
        raise InputError(
            f'The formula {text!r} may have one |, followed by the fixed effects, as in "y ~ x | person '
            '+ year". For instruments, use iv_qr.'
        )


def _is_large_category(term: Term, frame: Any) -> bool:
    name = effects.column_of(term[0]) if len(term) == 1 and term != INTERCEPT else None
    if name is None or (term[0][1] == LOOKUP and columns.kind_of(frame[name]) != columns.CATEGORY):
        return False
    return frame[name].nunique() >= effects.MANY_LEVELS


class FromDataset:
    """Some rows of data that have been gathered already, with the columns that all the rows were given."""

    frame = given = None
    remedy = FromArrays.remedy

    def __init__(self, data: Dataset) -> None:
        self.data = data
        self.labelled: dict[str, Any] = {}
        self.intercept = data.intercept
        self.columns: list[str] = []
        self.absent = np.zeros((len(data.y), 0), bool)

    def sides(self, *_: Any) -> Sides:
        data = self.data
        X, y = (
            Table(data.X, data.names, data.named, times=data.times),
            Table(data.y[:, None], data.responses, True),
        )
        return Sides(X, y, data.coding, data.response_coding, data.categorical, data.variables)


Source: TypeAlias = FromArrays | FromFormula | FromDataset


def per_row_values(value: Any, argument: str, n: int, frame: Any) -> np.ndarray:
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
    if values.shape != (n,) and (values.ndim or argument in ("weights", "event", "time", "treatment")):
        raise InputError(
            f"{argument} has shape {values.shape}, but there are {n} rows. Give one value for each."
        )
    return np.broadcast_to(values, (n,))


def complete_rows(absent: np.ndarray, names: list[str], labels: Any, missing: str) -> np.ndarray:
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


def shared_labels(given: dict[str, Any]) -> tuple[Any, np.ndarray | None]:
    """Return the labels of the first argument that has any, and their keys, after comparing the others'."""
    labels = next((found for found in map(rows.labels_of, given.values()) if found is not None), None)
    keys = rows.keys_of(labels)
    for argument, value in given.items():
        if rows.labels_of(value) is not labels:
            rows.check_pairing(keys, value, argument)
    return labels, keys
