"""Checks on the data that every model shares."""

import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input.frames import Table, refuse_non_finite
from eqrjax._input.options import BYTES_PER_NUMBER, fits_in_memory
from eqrjax._input.rows import name_of

# Limits on size, all well above real use. docs/limits.md lists them.
MOST_PREDICTORS = 2000
MOST_CELLS = 10**9
# The models that take any predictors decompose a matrix of the smaller of n and p.
MOST_RANK = 5000
ANY_PREDICTORS = " Or fit auto_qr, pls_qr or penalized_qr, which take any predictors."
# A column is dependent if less than this share of its sd is left after regression on those before it.
_DEPENDENT = 1e-10
# Above this eigenvalue of the correlation matrix no column can be, and the slower search is skipped.
_CLEARLY_INDEPENDENT = 1e-8
# The few operations that make a column may leave it wrong by this many roundings.
_ROUNDINGS = 4
# A column is named as part of a combination if its coefficient is above this share of the largest.
_NOTICEABLE_SHARE = 1e-4
_MOST_COMBINATIONS_SHOWN = 5
_MOST_NAMED = 20
_MOST_OF_A_TERM = 3
_LEVEL = re.compile(r"\[[^\[]*\](?=:|$)")
# The design is checked in parts of this many rows, so that it is never copied whole.
_ROWS_AT_ONCE = 2**15


def size(n: int, p: int) -> None:
    if p > MOST_PREDICTORS or n * (p + 1) > MOST_CELLS:
        gigabytes = BYTES_PER_NUMBER * n * (p + 1) / 1e9
        raise InputError(
            f"The design has {n:,} rows and {p:,} predictors ({gigabytes:.1f} GB). "
            f"The limits are {MOST_PREDICTORS:,} predictors and {MOST_CELLS:,} cells. "
            f"Fit fewer columns, or a sample of the rows.{ANY_PREDICTORS if p > MOST_PREDICTORS else ''}"
        )


def wide_size(n: int, p: int) -> None:
    if p == 0:
        raise InputError("There are no predictors to shrink or to compare models on. Fit qr alone.")
    if min(n, p) > MOST_RANK or n * (p + 1) > MOST_CELLS:
        raise InputError(
            f"The design has {n:,} rows and {p:,} predictors. The fewer of the two may be {MOST_RANK:,}, "
            f"and there may be {MOST_CELLS:,} cells. Fit fewer columns, or a sample of the rows."
        )


def room_to_build(n: int, p: int) -> None:
    """Raise unless there is memory for a design, and for the copies of it that a fit makes."""
    fits_in_memory(n * p, f"A design of {n:,} rows and {p:,} columns", "Use fewer columns or rows at a time.")


def weights(values: np.ndarray | None, labels: Any) -> None:
    if values is None:
        return
    refuse_non_finite(Table(values[:, None], ("weights",), False), "weights", labels)
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise InputError(
            f"weights must not be negative, but {name_of(row, labels)} has {values[row]:g}. "
            "Use 0 to leave a row out."
        )
    if len(values) and not values.any():
        raise InputError("All the weights are zero, so no row is left. Give some rows a positive weight.")


def enough_weight(count: float, sampled: bool, p: int) -> None:
    """Raise unless the weights amount to more rows than there are coefficients, which inference needs."""
    if count > p + 1:
        return
    if sampled:
        raise InputError(
            f"The sampling weights are so uneven that they amount to {count:.3g} rows: "
            f"too few for {p} predictors. Trim the largest weights, or use fewer predictors."
        )
    raise InputError(
        f"weights count repeated rows, and these add up to {count:g}: too few for {p} predictors. "
        'If they are survey or inverse-probability weights, pass weight_type="sampling".'
    )


def _by_term(names: list[str]) -> list[str]:
    """Quote some columns' names, with many columns of one term of a formula named as that term."""
    terms = [_LEVEL.sub("", name) for name in names]
    counts = Counter(terms)
    each = (
        f"the columns of {term}" if counts[term] > _MOST_OF_A_TERM else repr(name)
        for name, term in zip(names, terms, strict=True)
    )
    return list(dict.fromkeys(each))


def _combination(column: str, others: list[str]) -> str:
    """Say that a column is a combination of others."""
    names = [*others, column]
    terms = Counter(_LEVEL.sub("", name) for name in names)
    if len(terms) == 2:
        (category, count), (other, single) = terms.most_common()
        # Only a category that stands alone has columns such as g[T.b], whose term has no colon.
        dummies = sum(name.startswith(f"{category}[T.") for name in names)
        if dummies == count > _MOST_OF_A_TERM and ":" not in category and single == 1:
            return f"{other!r} is constant within each level of {category}"
    shown = _by_term(others)
    more = f" and {len(shown) - _MOST_NAMED} more" if len(shown) > _MOST_NAMED else ""
    return f"{column!r} is a combination of {', '.join(shown[:_MOST_NAMED])}{more}"


def _dependence(X: Table, values: np.ndarray, intercept: bool) -> list[str]:
    """Describe each column that is a linear combination of earlier ones."""
    center = np.full(len(values), 1 / len(values)) @ values if intercept else 0
    extremes = np.stack([values.min(axis=0), values.max(axis=0)])
    peak = np.abs(extremes - center).max(axis=0)

    def centered() -> Iterator[np.ndarray]:
        for first in range(0, len(values), _ROWS_AT_ONCE):
            yield (values[first : first + _ROWS_AT_ONCE] - center) / peak

    correlation: Any = sum(part.T @ part for part in centered())
    lengths = np.sqrt(np.diag(correlation))
    # What rounding the inputs leaves of an exact relation, as a share of each column's sd.
    noise = _ROUNDINGS * X.eps * np.abs(extremes).max(axis=0) / peak * np.sqrt(len(values)) / lengths
    smallest = np.linalg.eigvalsh(correlation / np.outer(lengths, lengths))[0]
    if smallest > max(_CLEARLY_INDEPENDENT, len(noise) * noise.max() ** 2):
        return []
    factor: Any = np.empty((0, len(lengths)))
    for part in centered():
        factor = np.linalg.qr(np.vstack([factor, part / lengths]), mode="r")
    independent = list(range(len(X.names)))
    found = []
    position = 1
    while position < len(independent):
        column = independent[position]
        if abs(factor[position, position]) < max(_DEPENDENT, noise[independent[: position + 1]].max()):
            share = np.abs(np.linalg.solve(factor[:position, :position], factor[:position, position]))
            involved = np.flatnonzero(share > _NOTICEABLE_SHARE * share.max())
            others = [X.names[independent[j]] for j in involved]
            found.append(_combination(X.names[column], others))
            independent.remove(column)
            factor = np.linalg.qr(np.delete(factor, position, axis=1), mode="r")
        else:
            position += 1
    return list(dict.fromkeys(found))


def is_constant(values: np.ndarray) -> np.ndarray:
    highest, lowest = values.max(axis=0), values.min(axis=0)
    return highest - lowest <= _ROUNDINGS * np.finfo(float).eps * np.maximum(highest, -lowest)


def columns(
    X: Table,
    row_weights: np.ndarray | None,
    among: str = "",
    what: str = "predictors",
    otherwise: str = "",
    intercept: bool = True,
) -> None:
    """Raise unless the columns and any intercept can all be told apart. ``otherwise`` is a further remedy."""
    values = X.values if row_weights is None or row_weights.all() else X.values[row_weights > 0]
    if not among and len(values) < len(X.values):
        among = " among the rows with positive weights"
    n, p = values.shape
    if n <= p + intercept:
        raise InputError(
            f"Too few rows: X has {p} {what}, which need at least {p + intercept + 1} rows, "
            f"but there are {n}{among}. Use fewer {what} or more rows.{otherwise}"
        )
    if p == 0:
        return
    constant: Any = is_constant(values) if intercept else ~values.any(axis=0)
    if constant.any():
        names = listed(name for name, flat in zip(X.names, constant, strict=True) if flat)
        remedy = "Drop it: the intercept is fitted apart." if intercept else "Drop it: it is all zeros."
        raise InputError(f"Column {names} is constant{among}. {remedy}")
    found = _dependence(X, values, intercept)
    if found:
        shown = "; ".join(found[:_MOST_COMBINATIONS_SHOWN])
        if len(found) > _MOST_COMBINATIONS_SHOWN:
            shown += "; and more"
        raise InputError(
            f"The {what} are linearly dependent{among}: {'up to a constant, ' * intercept}{shown}. "
            "Drop one column of each such set. "
            f"In a formula, remove a term or lower a spline's df.{otherwise}"
        )
