"""Combinations of categories that no row has. An interaction can estimate nothing there."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import rows
from eqrjax._input.formula import design
from eqrjax._input.formula.design import Block, Part
from eqrjax._input.formula.factors import Categorical, Evaluated, Numeric
from eqrjax._input.formula.terms import Term, written

# A column is new if more than this share of its length is left by those before it.
_NEW = 1e-8


def _crossed(term: Term, factors: dict[Any, Evaluated]) -> list[Categorical]:
    return [value for factor in term if isinstance(value := factors.get(factor), Categorical)]


def _cells(crossed: Sequence[Categorical]) -> np.ndarray:
    """Return the number of each row's combination."""
    return np.ravel_multi_index([factor.codes for factor in crossed], [factor.width() for factor in crossed])


def _described(cell: int, crossed: Sequence[Categorical]) -> str:
    codes = np.unravel_index(cell, [factor.width() for factor in crossed])
    return " and ".join(
        f"{f.text} = {listed([f.levels[code]])}" for f, code in zip(crossed, codes, strict=True)
    )


def _repeating(values: np.ndarray) -> list[int]:
    """Return the columns that are combinations of those before them."""
    basis = np.empty((min(values.shape), len(values)))
    size = 0
    found = []
    for index, column in enumerate(values.T):
        rest = column
        for _ in range(2):
            rest = rest - (basis[:size] @ rest) @ basis[:size]
        if np.linalg.norm(rest) > _NEW * np.linalg.norm(column):
            basis[size] = rest / np.linalg.norm(rest)
            size += 1
        else:
            found.append(index)
    return found


def _redundant(
    term: Term, factors: dict[Any, Evaluated], occupied: np.ndarray, blocks: list[Block], intercept: bool
) -> list[int]:
    """Return the term's columns that its empty cells make redundant.

    They are found on a row for each occupied cell, with arbitrary numbers for any numeric factor, so that
    a dependence with another cause is not put down to the cells.
    """
    crossed = _crossed(term, factors)
    numeric = {factors[factor] for factor in term if factor in factors} - set(crossed)
    cells = np.repeat(occupied, math.prod(factor.width() for factor in numeric))
    codes = np.unravel_index(cells, [factor.width() for factor in crossed])
    stand_ins: dict[Any, Any] = {
        f: dataclasses.replace(f, codes=c) for f, c in zip(crossed, codes, strict=True)
    }
    generator = np.random.default_rng(0)
    for factor in numeric:
        arbitrary = generator.normal(size=(len(cells), factor.width()))
        stand_ins[factor] = Numeric(factor.text, arbitrary)

    related: list[Block] = []
    owners: list[int | None] = [None] * intercept
    start = 0
    for block in blocks:
        if numeric <= {part.factor for part in block.parts} <= set(stand_ins):
            related.append(block._replace(parts=tuple(Part(stand_ins[f], r) for f, r in block.parts)))
            owners += [start + j if block.term == term else None for j in range(block.width)]
        start += block.width
    values = design.built(related, len(cells))
    if intercept:
        values = np.column_stack([np.full(len(cells), float(not numeric)), values])
    return [owner for index in _repeating(values) if (owner := owners[index]) is not None]


def omit(
    terms: Sequence[Term], factors: dict[Any, Evaluated], blocks: list[Block], intercept: bool, counted: Any
) -> tuple[tuple[int, ...], dict[int, np.ndarray]]:
    """Return the columns to leave out, and the occupied cells of each term that loses some, by its index."""
    names = [name for block in blocks for name in block.names()]
    omitted: list[int] = []
    occupancy = {}
    for index, term in enumerate(terms):
        crossed = _crossed(term, factors)
        if len(crossed) < 2:
            continue
        occupied = np.unique(_cells(crossed)[counted])
        count = math.prod(factor.width() for factor in crossed)
        if len(occupied) < count and (lost := _redundant(term, factors, occupied, blocks, intercept)):
            first = next(itertools.filterfalse(set(occupied).__contains__, range(count)))
            warn(
                f"{count - len(occupied)} of the {count} cells of {written(term)} are empty: "
                f"no row has {_described(first, crossed)}. "
                f"So {listed((names[j] for j in lost), 3)} cannot be estimated, and is left out."
            )
            omitted += lost
            occupancy[index] = occupied
    return tuple(omitted), occupancy


def refuse_new(term: Term, factors: dict[Any, Evaluated], occupied: np.ndarray, labels: Any) -> None:
    crossed = _crossed(term, factors)
    cells = _cells(crossed)
    if (is_new := ~np.isin(cells, occupied)).any():
        row = int(is_new.argmax())
        raise InputError(
            f"The new data have {_described(cells[row], crossed)} in {rows.name_of(row, labels)}, and no row "
            f"of the fit had that. Leave such rows out, or fit without {written(term)}."
        )
