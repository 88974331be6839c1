"""A censored response: its limits, or which of its rows are events."""

from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import categories, checks, frames
from eqrjax._input.frames import Table
from eqrjax._input.rows import name_of

_EQUALS = "=="
# This many responses that tie at their greatest or least value suggest a limit there.
_HEAP = 3


def event_column(event: str, frame: Any) -> str:
    """Return the column that ``"died"`` or ``"status == 2"`` names."""
    return event if event in frame.columns else event.partition(_EQUALS)[0].strip()


def events_in(event: str, frame: Any) -> np.ndarray:
    """Return the values that ``"died"`` or ``"status == 2"`` stands for, with NaN where one is missing."""
    import pandas as pd

    name = event_column(event, frame)
    if name not in frame.columns and set(name) & set("<>!="):
        raise InputError(f'event must be a column, or "column == value", not {event!r}. Or pass its values.')
    frames.require_columns(frame, [name])
    codes, levels = pd.factorize(frame[name])
    if name != event:
        wanted = event.partition(_EQUALS)[2].strip().strip("\"'")
        (position,) = categories.positions([wanted], list(levels))
        if position < 0:
            raise InputError(f"Column {name!r} never holds {wanted!r}. Its values are {listed(levels)}.")
        return np.where(codes < 0, np.nan, codes == position)
    numbers = [categories.number_in(level) for level in levels]
    if not set(numbers) <= {0, 1}:
        raise _not_events(levels, f'event="{name} == {{}}"')
    return np.array([*numbers, np.nan], float)[codes]


def _not_events(values: Any, example: str) -> InputError:
    """``example`` has a place for the event's value."""
    is_from_r = set(values) == {1, 2}
    coding = " R codes a censored row as 1 and an event as 2, but that is not guessed." * is_from_r
    example = example.replace("{}", "2" if is_from_r else "VALUE")
    return InputError(
        "event must be 1 or True for an event, and 0 or False for a censored row, "
        f"but holds {listed(values)}.{coding} Say which value is the event, as in {example}."
    )


def _of_events(y: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Return upper limits that censor just the rows with no event."""
    if not np.isin(event, (0, 1)).all():
        raise _not_events(np.unique(event), "event=(status == {})")
    return np.where(event == 1, np.inf, y)


def _as_stored(limit: np.ndarray, y: np.ndarray, eps: float) -> np.ndarray:
    """Move a limit onto a response that is that limit, but for the rounding of float32."""
    with np.errstate(over="ignore"):
        is_limit = limit.astype(np.float32) == y
    if eps > np.finfo(float).eps:
        # A transform such as the logarithm turns a relative rounding into an absolute one.
        is_limit |= np.abs(limit - y) <= 2 * eps * (np.abs(y) + np.median(np.abs(y)))
    return np.where(is_limit, y, limit)


def _warn_if_missed(y: np.ndarray, limit: np.ndarray, end: float, which: str) -> None:
    if np.isfinite(limit).all() and not (y == limit).any() and (ties := (y == end).sum()) >= _HEAP:
        warn(
            f"No row is at the {which} limit of censor, but {ties} responses equal {end:.15g}. If those are "
            "censored, give that as the limit. It is on the scale of the response as fitted, such as log(y)."
        )


def limits(
    X: Table, response: Table, given: dict[str, np.ndarray], labels: Any, intercept: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper limit of each row, after checking them against the response."""
    y = response.values[:, 0]
    lower = _as_stored(given.get("censor[0]", np.full_like(y, -np.inf)), y, response.eps)
    upper = _as_stored(given.get("censor[1]", np.full_like(y, np.inf)), y, response.eps)
    if "event" in given:
        upper = _of_events(y, given["event"])
    if (lower >= upper).any():
        row = int(np.argmax(lower >= upper))
        where = name_of(row, labels)
        raise InputError(
            "censor is (lower, upper), "
            f"but in {where} the lower limit {lower[row]:g} is not below the upper limit {upper[row]:g}."
        )
    beyond = (y < lower) | (y > upper)
    if beyond.any():
        row = int(np.argmax(beyond))
        is_below = y[row] < lower[row]
        side = "below the lower" if is_below else "above the upper"
        limit = lower[row] if is_below else upper[row]
        raise InputError(
            f"y is {y[row]:.15g} in {name_of(row, labels)}, {side} limit {limit:.15g} of censor; "
            f"{beyond.sum()} of {len(y)} rows lie beyond the limits. "
            "Record a censored row at its limit, or correct censor."
        )
    seen = (y > lower) & (y < upper) & (given.get("weights", 1) > 0)
    if not seen.any():
        where = "which value of event marks an event" if "event" in given else "the limits in censor"
        raise InputError(f"Every row of y is censored, so nothing can be estimated. Check {where}.")
    checks.columns(X, seen, " among the rows that are not censored", intercept=intercept)
    _warn_if_missed(y, lower, y.min(), "lower")
    _warn_if_missed(y, upper, y.max(), "upper")
    return lower, upper
