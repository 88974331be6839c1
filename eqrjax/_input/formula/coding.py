"""What a fit learns from its frame, kept as plain data, and building the same columns from new rows."""

import ast
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import categories, checks, columns, frames
from eqrjax._input.columns import CATEGORY, DATE, DURATION, NUMBER
from eqrjax._input.formula import design, empty_cells, factors, smooths
from eqrjax._input.formula.design import Block
from eqrjax._input.formula.evaluation import Declared, Evaluation
from eqrjax._input.formula.factors import Categorical, Evaluated
from eqrjax._input.formula.terms import INTERCEPT, LOOKUP, Factor, Terms, factors_in, variables, written
from eqrjax._input.formula.variables import ColumnType, Variable, conformed, learned
from eqrjax._input.formula.vocabulary import Expression, expression
from eqrjax._input.frames import Table

if TYPE_CHECKING:
    import pandas as pd


class TooLarge(InputError):
    """A design cannot be built, and some term makes several of its columns."""


class Coding(NamedTuple):
    """All that is needed to build the same columns from new rows."""

    terms: Terms
    transform_state: dict[str, Any]
    categories: dict[str, list]  # the levels of each factor that is a category
    types: dict[str, ColumnType] | None = None  # by column. Some saved fits lack them
    omitted: tuple[int, ...] = ()  # the columns that empty cells leave nothing to estimate
    occupied: dict[int, np.ndarray] | None = None  # the cells that had rows, for the terms that lost columns
    column_terms: tuple[int, ...] | None = None  # the position in `terms` of the term that makes each column

    @property
    def curves(self) -> list[smooths.Curve]:
        return smooths.curves_of(self.terms, self.transform_state, self.column_terms or ())

    def is_like(self, other: "Coding") -> bool:
        """Whether both build the same columns."""

        def flat(state: Any) -> Any:
            return (
                {k: flat(v) for k, v in state.items()}
                if isinstance(state, dict)
                else np.array(state).tolist()
            )

        def learnt(coding: Coding) -> Any:
            states = sorted(repr(flat(state)) for state in coding.transform_state.values())
            levels = {
                text: list(map(categories.spelling, found)) for text, found in coding.categories.items()
            }
            return coding.terms, states, levels, coding.omitted

        return learnt(self) == learnt(other)


def declared_columns(terms: Terms) -> set[str]:
    """Return the columns that are read inside C(...)."""
    return {name for text, method in factors_in(terms) if _is_declared(text, method) for name in _read(text)}


def whole_categories(terms: Terms) -> set[str]:
    """Return the columns that C(...) takes as they are: ``a`` in ``C(a)``, but not in ``C(a > 0)``."""
    found = set()
    for text, method in factors_in(terms):
        if _is_declared(text, method):
            parsed = expression(text)
            arguments = cast(ast.Call, parsed.tree).args
            if arguments and isinstance(arguments[0], ast.Name):
                found.update(parsed.columns)
    return found


def _is_declared(text: str, method: str) -> bool:
    tree = None if method == LOOKUP else expression(text).tree
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) == "C"


def _read(text: str) -> list[str]:
    return expression(text).columns


def _is_whole(node: ast.AST, parsed: Expression, found: dict[str, Variable]) -> bool:
    """Whether NumPy would have computed this in integers."""
    if isinstance(node, ast.Compare):
        return True
    if isinstance(node, ast.Name) and parsed.column_at(node) in found:
        return found[parsed.word(node).value].column.dtype.kind in "iu"
    if isinstance(node, ast.Div) or (isinstance(node, ast.Constant) and isinstance(node.value, float)):
        return False
    return all(_is_whole(child, parsed, found) for child in ast.iter_child_nodes(node))


def _with_whole_levels(text: str, declared: Declared, found: dict[str, Variable]) -> Declared:
    """Arithmetic is done in floats, but that on whole numbers should name its levels without a point."""
    levels = list(declared.category.categories)
    are_whole = all(isinstance(level, float) and level.is_integer() for level in levels)
    if not (are_whole and _is_whole(expression(text).tree, expression(text), found)):
        return declared
    return declared._replace(category=declared.category.rename_categories([int(level) for level in levels]))


def _evaluated(
    coding: Coding, found: dict[str, Variable], n: int, learning: bool, weights: np.ndarray | None = None
) -> dict[Factor, Evaluated]:
    declared = declared_columns(coding.terms)

    def evaluate(text: str, method: str) -> Evaluated:
        value: Any = found.get(text)
        if method != LOOKUP:
            value = Evaluation(expression(text), found, coding.transform_state, learning, weights).result()
        if isinstance(value, Variable):
            if learning:
                is_declared = value.name in declared and value.category is not None
                value = value.category if is_declared else value.as_predictor()
            else:
                value = value.as_category() if text in coding.categories else value.as_numbers()
        if getattr(value, "ndim", 0) == 1 and value.dtype.kind in "OU":
            value = Declared(categories.of(value))
        if not isinstance(value, Declared):
            return factors.numeric(text, value, n)
        if len(value.category) != n:
            raise InputError(f"The formula term {text!r} does not give one level for each row.")
        if learning and method != LOOKUP:
            value = _with_whole_levels(text, value, found)
        return factors.categorical(text, value, None if learning else coding.categories.get(text))

    return {factor: evaluate(*factor) for factor in factors_in(coding.terms)}


def _table(blocks: list[Block], frame: "pd.DataFrame", coding: Coding) -> Table:
    names = np.delete(np.array([name for block in blocks for name in block.names()], object), coding.omitted)
    frames.refuse_repeated_names(names, "The formula's design")
    values = design.built(blocks, len(frame), coding.omitted)
    return Table(values, tuple(names), True, columns.rounding(frame.dtypes))


def _refuse_too_large(blocks: list[Block], n: int, check_size: Callable[[int, int], None]) -> None:
    p = sum(block.width for block in blocks)
    try:
        check_size(n, p)
        checks.room_to_build(n, p)
    except InputError as error:
        widest = max(blocks, key=lambda block: block.width, default=None)
        if widest is None or widest.width == 1:
            raise
        raise TooLarge(f"{written(widest.term)} alone makes {widest.width:,} columns. {error}") from error


class Learned(NamedTuple):
    table: Table
    coding: Coding
    categorical: tuple[int, ...]  # the columns that come from a category
    variables: dict[str, np.ndarray]  # see `Dataset`


def _beyond_the_design(found: dict[str, Variable], names: set[str]) -> dict[str, np.ndarray]:
    return {
        name: variable.as_typed().copy() if variable.category is None else np.array(variable.category.codes)
        for name, variable in found.items()
        if name not in names or variable.category is not None or columns.narrow_type(variable.column.dtype)
    }


def learn(
    terms: Terms,
    frame: "pd.DataFrame",
    check_size: Callable[[int, int], None],
    weights: np.ndarray | None = None,
    keep_empty_cells: bool = False,
) -> Learned:
    """Build the columns from a frame of `columns.standard` ones, unless ``check_size(n, p)`` raises.

    A transform learns from each row as many times as its weight.
    """
    found = {name: learned(frame[name]) for name in variables(terms)}
    undeclared = variables(tuple((factor,) for factor in factors_in(terms) if not _is_declared(*factor)))
    frames.repeat_cautions(frame, undeclared)
    coding = Coding(terms, {}, {}, {name: variable.type for name, variable in found.items()})
    evaluated = _evaluated(coding, found, len(frame), learning=True, weights=weights)
    counted: Any = slice(None)
    if weights is not None and not weights.all() and not keep_empty_cells:
        counted = weights > 0
        evaluated = {key: factors.without_idle_levels(value, counted) for key, value in evaluated.items()}
    coding.categories.update({f.text: f.levels for f in evaluated.values() if isinstance(f, Categorical)})
    blocks = design.blocks_of(terms, evaluated)
    _refuse_too_large(blocks, len(frame), check_size)
    if not keep_empty_cells:
        omitted, occupied = empty_cells.omit(terms, evaluated, blocks, INTERCEPT in terms, counted)
        coding = coding._replace(omitted=omitted, occupied=occupied)
    times = {name: found[name].type.kind for name in undeclared if found[name].type.kind in (DATE, DURATION)}
    table = _table(blocks, frame[list(found)], coding)._replace(times=times)
    owners = [block for block in blocks for _ in range(block.width)]
    owners = [owners[j] for j in np.delete(np.arange(len(owners)), coding.omitted)]
    positions = {term: position for position, term in enumerate(terms)}
    coding = coding._replace(column_terms=tuple(positions[block.term] for block in owners))
    categorical = tuple(j for j, block in enumerate(owners) if block.is_categorical)
    return Learned(table, coding, categorical, _beyond_the_design(found, set(table.names)))


def learn_responses(terms: Terms, frame: "pd.DataFrame", weights: np.ndarray | None = None) -> Learned:
    for text, method in factors_in(terms):
        variable = learned(frame[text]) if method == LOOKUP else None
        is_labelled = variable is not None and variable.category is not None
        if _is_declared(text, method) or (variable and is_labelled and not variable.spells_numbers()):
            raise InputError(f"The response {text!r} is not numeric. Convert it to numbers.")
        if variable and is_labelled:
            frame = frame.assign(**{text: variable.as_numbers()})
    found = learn(terms, frame, checks.size, weights)
    if found.coding.categories:
        raise InputError(
            f"The response {listed(found.coding.categories)} is not numeric. Convert it to numbers."
        )
    return found


def _as_in_fit(column: "pd.Series", coding: Coding) -> Variable:
    if coding.types is not None:
        return conformed(column, coding.types[column.name])
    if column.name in coding.categories:
        levels = coding.categories[column.name]
        # Levels that are not sorted had an order of their own.
        return conformed(column, ColumnType(CATEGORY, levels, levels != sorted(levels, key=str)))
    if (column.name, LOOKUP) in factors_in(coding.terms):
        return conformed(column, ColumnType(NUMBER))
    # A fit that recorded no types took a float32 column's values as they are stored.
    variable = learned(column)
    return variable._replace(type=variable.type._replace(storage=None))


def apply(coding: Coding, frame: "pd.DataFrame") -> Table:
    """Build a fit's columns from complete new rows of `columns.standard` columns."""
    found = {name: _as_in_fit(frame[name], coding) for name in variables(coding.terms)}
    evaluated = _evaluated(coding, found, len(frame), learning=False)
    for index, occupied in (coding.occupied or {}).items():
        empty_cells.refuse_new(coding.terms[index], evaluated, occupied, frame.index)
    blocks = design.blocks_of(coding.terms, evaluated)
    _refuse_too_large(blocks, len(frame), lambda n, p: None)
    return _table(blocks, frame, coding)
