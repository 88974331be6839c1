"""A treatment with two values, which may be numbers, truth values or labels."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import categories, columns, frames
from eqrjax._input.dataset import Dataset
from eqrjax._input.first_stage import FirstStage

_MEANINGS = {"no": 0.0, "yes": 1.0}


class Treatment(NamedTuple):
    codes: Any  # each row's position among the levels, or NaN; a series if the rows came with labels
    name: str
    levels: list[Any]
    has_order: bool


def read(given: Any, frame: Any) -> Treatment:
    import pandas as pd

    if isinstance(given, str):
        if frame is None:
            raise InputError(f"treatment={given!r} names a column, which needs a formula. Pass the values.")
        frames.require_columns(frame, [given])
        given = frame[given]
    name = str(getattr(given, "name", None) or "treatment")
    if np.ndim(given) != 1:
        raise InputError("treatment must be a column's name, or one value for each row.")
    if frames.is_series(given):
        column = frames.as_pandas(given.to_frame(), "treatment").iloc[:, 0]
    else:
        column = pd.Series(given if isinstance(given, pd.Categorical | list) else np.asarray(given))
    found = categories.of(columns.standard(column))
    codes = np.where(found.codes < 0, np.nan, found.codes)
    labelled = pd.Series(codes, given.index) if isinstance(given, pd.Series) else codes
    return Treatment(labelled, name, list(found.categories), found.ordered or column.dtype.kind in "iufmM")


def _treated_level(treatment: Treatment, levels: list[Any], treated: Any) -> tuple[int, str]:
    """Return which of two levels is treated, and the name of its term."""
    name, spelt = treatment.name, list(map(categories.spelling, levels))
    meanings = [_MEANINGS.get(text.lower(), categories.number_in(text)) for text in spelt]
    if treated is not None:
        (position,) = categories.positions([treated], levels)
        if position < 0:
            raise InputError(f"treated={treated!r} is not a value of {name!r}, which has {listed(spelt)}.")
    elif set(meanings) == {0, 1}:
        position = meanings.index(1)
    else:
        position = 1
        if not treatment.has_order:
            warn(
                f"{spelt[1]!r} is taken as the treatment, and {spelt[0]!r} as the control. Say which with "
                "treated=."
            )
    is_plain = set(meanings) == {0, 1} and meanings[position] == 1
    return position, name if is_plain else f"{name}[T.{spelt[position]}]"


def as_predictor(data: Dataset, treatment: Treatment, codes: np.ndarray, treated: Any) -> Dataset:
    """Make the treatment, with these codes in the data's rows, the one predictor. The others explain it."""
    data.require_enough_weight()
    present = np.unique(codes[data.row_weights > 0]).astype(int)
    levels = [treatment.levels[code] for code in present]
    if len(levels) != 2:
        among = " in the rows that count" * (len(levels) < len(treatment.levels))
        raise InputError(
            f"The treatment {treatment.name!r} must have exactly two values, but has {len(levels):,}{among}: "
            f"{listed(map(categories.spelling, levels), 5)}. Make a column that is 1 for the treated rows "
            "and 0 for the others."
        )
    position, name = _treated_level(treatment, levels, treated)
    X, stage = (codes == present[position])[:, None].astype(float), FirstStage(data.X, data.names, (0,))
    return replace(data, X=X, names=(name,), coding=None, categorical=(), variables=None, first_stage=stage)
