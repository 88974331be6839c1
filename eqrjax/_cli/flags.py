"""Turning the text of a flag into the argument of a fitting function. A flag not given stays None."""

from typing import Any

from eqrjax._errors import InputError


def numbers(text: str, flag: str, kind: type = float) -> list[Any]:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise InputError(f"{flag} takes {what} separated by commas, not {text!r}.") from None


def size(text: str | None, flag: str) -> Any:
    """Return a dimension or a rank: "auto", a number, or one for each level."""
    if text is None or text == "auto":
        return text
    values = numbers(text, flag, int)
    return values[0] if len(values) == 1 else values


def names(text: str | None) -> Any:
    return [name.strip() for name in text.split(",")] if text else text


def _limit(text: str) -> float | str | None:
    try:
        return float(text)
    except ValueError:
        return None if text.lower() in ("", "none") else text


def limits(text: str | None) -> Any:
    """Return the lower and upper censoring limit, each a number, a column's name or None."""
    if not text:
        return text
    lower, _, upper = text.partition(",")
    if "," in upper:
        raise InputError(f"--censor takes LOWER,UPPER, either of which may be empty, not {text!r}.")
    return _limit(lower.strip()), _limit(upper.strip())


def points(text: str | None) -> Any:
    if text is None:
        return None
    found = [numbers(point, "--at") for point in text.split(";")]
    return found[0] if len(found) == 1 else found
