"""The levels of a fit's absorbed effects that new rows belong to."""

from dataclasses import replace
from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import columns, effect_checks, effects, frames, rows
from eqrjax._input.dataset import Dataset


def labels_in(data: Dataset, X: Any) -> Any:
    """Return the columns of a frame of new rows that label the effects."""
    assert data.effects is not None
    needed = data.effects.columns
    if not frames.is_frame(X):
        raise InputError(
            f"New rows need their {listed(needed)}, for the fixed effects. "
            "Pass a frame that has those columns or, to predict, give effects=."
        )
    frame = frames.as_pandas(X, "X")
    frames.require_columns(frame, needed)
    return columns.standard_frame(frame, needed)


def _refuse_unknown(each: effects.EffectSet, frame: Any, is_unknown: np.ndarray) -> None:
    if is_unknown.any():
        labels = frame.loc[is_unknown, list(each.labels)].drop_duplicates().astype(object)
        shown = labels.iloc[:, 0] if len(each.labels) == 1 else labels.itertuples(index=False, name=None)
        raise InputError(
            f"The fit has no effect for {each.name} {listed(shown, 4)}, so it cannot predict "
            f"{rows.name_of(int(is_unknown.argmax()), frame.index)}. An effect is learnt only from rows that "
            "have it. Leave such rows out, or fit a model without these effects."
        )


def codes(data: Dataset, frame: Any) -> np.ndarray:
    """Return the (sets, n) levels of new rows whose labels are all there."""
    assert data.effects is not None
    sets = data.effects.sets
    found = np.stack([each.levels_of(frame) for each in sets])
    for each, levels in zip(sets, found, strict=True):
        _refuse_unknown(each, frame, (levels < 0) | (effect_checks.rows_by_level(data, each)[levels] == 0))
    sums = replace(data.effects.arranged, codes=found).at_rows(effect_checks.idle_effects(data))
    if (is_unknown := np.abs(sums) > effect_checks.IDLE).any():
        raise InputError(
            "No chain of fitted rows links the effects of "
            f"{rows.name_of(int(is_unknown.argmax()), frame.index)}, so their sum is not known. Leave such "
            "rows out."
        )
    return found
