"""From a formula's text to its terms. Every check reads formulaic's parse tree."""

import ast
import itertools
import math
import re
import unicodedata
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import cells, checks, columns, frames
from eqrjax._input.formula import expansion
from eqrjax._input.formula.expansion import POWERS
from eqrjax._input.formula.masks import Masked, is_bare
from eqrjax._input.formula.terms import (
    EXPRESSION,
    INTERCEPT,
    LITERAL,
    LOOKUP,
    Terms,
    factors_in,
    variables,
    written,
)
from eqrjax._input.formula.vocabulary import expression

if TYPE_CHECKING:
    import pandas as pd

# Text with a new value in more than this share of the rows is a label, not a category.
_MOST_DISTINCT = 0.9
_IDENTIFIER = re.compile(r"(?i:(.*[_. ])?(id|no|key|obs|row|rownames|index))|.*[a-z](Id|ID|No)|Unnamed: \d+")
# A column that counts up is a trend, and no identifier, if it has such a name or these could be its years.
_TIME = re.compile(r"(?i)(.*[_. ])?(year|yr|quarter|month|week|day|hour|time|period|trend|age|t)s?([_. ].*)?")
_YEARS = 1500, 2200


def _needs_no_backticks(name: str) -> bool:
    """Whether a name that a parser would misread can still be picked out of a formula."""
    is_words = all(sign in "_. " or unicodedata.category(sign)[0] in "LMN" for sign in name)
    is_plain = name.isascii() and is_bare(name)
    return is_words and name[:1] not in ". " and not is_plain and not cells.is_plain([name])


def _masked(formula: str, names: Any) -> Masked:
    awkward = sorted((name for name in names if name in formula and _needs_no_backticks(name)), key=len)
    alternatives = "|".join(map(re.escape, reversed(awkward))) or "(?!)"
    return Masked(formula, rf"(?<![\w.])(?:{alternatives})(?![\w.(])")


def _symbol(node: Any) -> str | None:
    """Return a node's operator, or None for a leaf."""
    return node.operator.symbol if hasattr(node, "operator") else None


def _nodes(tree: Any) -> Iterator[Any]:
    """Yield every node, each before those below it. A long sum is too deep for recursion."""
    waiting = [tree]
    while waiting:
        yield (node := waiting.pop())
        waiting += getattr(node, "args", ())


def _has_dot(tree: Any) -> bool:
    return any(_symbol(node) == "." for node in _nodes(tree))


def _plain(found: Any) -> Terms:
    def factor(text: str, method: str) -> tuple[str, str]:
        return (text[1:-1] if method == LOOKUP else text), method

    ordered = sorted(found, key=lambda term: term.degree)
    return tuple(tuple(factor(f.expr, f.eval_method.value) for f in term.factors) for term in ordered)


class Part(NamedTuple):
    """What follows a | in a formula: some terms, or ``left ~ right``. Neither side has an intercept."""

    left: Terms
    right: Terms


class Parsed(NamedTuple):
    responses: Terms
    predictors: Terms
    parts: tuple[Part, ...]


def _split(formula: str, frame: "pd.DataFrame") -> list[str]:
    """Cut a formula at each | that is outside all brackets and quotes."""
    masked = _masked(formula, frame.columns)
    depths = itertools.accumulate((sign in "([{") - (sign in ")]}") for sign in masked.text)
    cuts = [at for at, depth in enumerate(depths) if masked.text[at] == "|" and depth == 0]
    spans = itertools.pairwise([-1, *cuts, len(masked.text)])
    return [masked.restored(masked.text[cut + 1 : end]).strip() for cut, end in spans] if cuts else [formula]


class _Reader:
    """One part of a formula, parsed. In its tree, every column's name is in backticks."""

    def __init__(self, part: str, frame: "pd.DataFrame", formula: str) -> None:
        from formulaic.parser import DefaultFormulaParser

        self.formula = formula
        self.frame = frame
        self.available: list[str] = []
        self._parser = DefaultFormulaParser()
        self._masked = _masked(part, frame.columns)
        left, tilde, right = self._masked.text.partition("~")
        if not (tilde and left.strip() and right.strip()) or ("~" in right and "(" not in right):
            raise self.error('needs one ~ with terms on both sides, as in "y ~ a + b".')
        tokens = self._attempt(lambda: list(self._parser.get_tokens(self._masked.text)))
        if any(token.token == "|" for token in tokens):
            raise self.error(
                "has a | within brackets. Only a | outside them divides it into several parts. "
                'There are no random effects: for rows in groups, pass cluster="group".'
            )
        tree = self._attempt(self._parser.get_ast, self._masked.text)
        if _symbol(tree) != "~" or len(tree.args) != 2:
            raise self.error('needs one ~ with terms on both sides, as in "y ~ a + b".')
        for node in _nodes(tree):
            self._restore_leaves(node)
        self.left, self.right = tree.args

    def error(self, complaint: str) -> InputError:
        return InputError(f"The formula {self.formula!r} {complaint}")

    def _attempt(self, step: Any, *arguments: Any, **options: Any) -> Any:
        from formulaic.errors import FormulaicError

        try:
            return step(*arguments, **options)
        # An operator raises any of the built-in ones if it is left with no terms to work on.
        except (FormulaicError, SyntaxError, ValueError, TypeError, StopIteration, RecursionError) as error:
            reason = self._masked.restored(str(error).partition("\n")[0])
            raise self.error(
                f"cannot be read: {reason} The columns are {listed(self.frame.columns, 20)}. "
                "A name with signs in it, or one that is a number, goes in backticks."
            ) from error

    def _restore_leaves(self, node: Any) -> None:
        for position, leaf in enumerate(getattr(node, "args", ())):
            if _symbol(leaf):
                continue
            hidden = self._masked.hidden.get(leaf.token)
            if hidden and not hidden.is_name:
                raise self.error(f"has {hidden.written} in quotes. Put a column's name in backticks.")
            if leaf.kind.value == "python":
                leaf.token = self._masked.restored(leaf.token)
            elif leaf.kind.value == "name" or self._is_column_named_by_number(leaf.token, node, position):
                leaf.kind = "name"
                leaf.token = f"`{hidden.value if hidden else leaf.token}`"

    def _is_column_named_by_number(self, number: str, parent: Any, position: int) -> bool:
        is_exponent = _symbol(parent) in POWERS and position == 1
        if number == "1" or is_exponent or number not in self.frame.columns:
            return False
        if _symbol(parent) == ":":
            warn(f"In the formula, {number} multiplies a term. For the column, write `{number}`.")
        return _symbol(parent) != ":"

    def terms(self, tree: Any) -> Terms:
        context = {
            "__formulaic_variables_available__": [f"`{name}`" for name in self.available],
            "__formulaic_variables_used_lhs__": [],
        }
        if tree is self.right:
            return _plain(self._attempt(self._parser.get_terms_from_ast, tree, context=context).root)
        return _plain(self._attempt(tree.to_terms, context=context))

    def refuse_explosion(self, most_terms: float = math.inf) -> None:
        """Raise, before expanding them, if interactions make more terms than the model can take."""
        sizes: dict[int, expansion.Size] = {}
        for node in reversed(list(_nodes(self.right))):
            if _symbol(node) == ".":
                size = expansion.of_factors(f"`{name}`" for name in self.available)
            elif _symbol(node) is None:
                size = expansion.of_leaf(node.token, node.kind.value == "value")
            else:
                size = expansion.combined(_symbol(node), *(sizes[id(child)] for child in node.args))
            if size.products > expansion.MOST_PRODUCTS:
                raise self.error(
                    f"expands to more than {expansion.MOST_PRODUCTS:,} terms. Cross fewer columns."
                )
            sizes[id(node)] = size
        # Without crossing, the terms are soon built, and the check of the design says more.
        if size.least_terms > max(most_terms, len(size.factors)):
            raise self.error(
                f"expands to at least {size.least_terms:,} terms, and the limit is {most_terms:,} "
                f"predictors. Cross fewer columns.{checks.ANY_PREDICTORS}"
            )

    def _is_one_measurement(self, tree: Any) -> bool:
        found = self.terms(tree)
        if len(found) != 1 or not variables(found):
            return False
        used = (columns.standard(self.frame[name]) for name in variables(found))
        return "C(" not in written(found[0]) and all(column.dtype.kind in "iuf" for column in used)

    def point_out_arithmetic(self) -> None:
        """Between terms, these operators do something other than arithmetic, and say nothing."""
        for node in _nodes(self.right):
            symbol = _symbol(node)
            if symbol not in ("-", "/", "*", ":", *POWERS) or len(node.args) != 2:
                continue
            first, second = map(self.terms, node.args)
            frames.require_columns(self.frame, variables(second))
            if symbol == "-":
                if (
                    variables(second)
                    and not _has_dot(node)
                    and not {*map(frozenset, first)} & {*map(frozenset, second)}
                ):
                    self._warn(f"- {written(second[0])} removes a term that is not there", "I(a - b)")
            elif len(first) == 1 and (symbol in POWERS or first == second) and variables(first):
                name = written(first[0])
                self._warn(f"{name} crossed with itself is only {name}", f"I({name}**2)")
            elif symbol == "/" and all(map(self._is_one_measurement, node.args)):
                self._warn("a/b stands for a + a:b", "I(a / b)")

    def point_out_years(self, terms: Terms) -> None:
        """Inside a function, a column's name that is a number is only that number, unless it is quoted."""
        trees = (expression(text).tree for text, method in factors_in(terms) if method == EXPRESSION)
        numbers = {
            str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant)
        }
        for number in sorted(numbers.intersection(self.frame.columns)):
            if len(number) == len("2020"):
                warn(f"Inside a function, {number} is a number. For the column, write `{number}`.")

    def _warn(self, meaning: str, remedy: str) -> None:
        warn(f"In the formula {self.formula!r}, {meaning}. For arithmetic, write {remedy}.")

    def named_outright(self) -> set[str]:
        leaves = (node for node in _nodes(self.right) if _symbol(node) is None)
        return {name for leaf in leaves for name in variables(_plain(leaf.to_terms()))}


def _point_out_identifier(column: "pd.Series", name: str) -> None:
    message = (
        f"The formula's dot takes in column {name!r}, which looks like an identifier. "
        f"To leave it out, add - `{name}`."
    )
    values = columns.standard(column).dropna()
    kind = columns.kind_of(values)
    if kind == columns.CATEGORY:
        is_distinct = len(values) > 2 and values.nunique() > _MOST_DISTINCT * len(values)
        if is_distinct or _IDENTIFIER.fullmatch(name):
            frames.refuse_stray_text(values, name)
            frames.repeat_cautions(column, [name])
            raise InputError(message)
    elif kind == columns.NUMBER:
        numbers = columns.as_numbers(values)
        counts_up = len(numbers) > 2 and (np.diff(np.sort(numbers)) == 1).all()
        is_time = _TIME.fullmatch(name) or ((numbers >= _YEARS[0]) & (numbers <= _YEARS[1])).all()
        is_code = _IDENTIFIER.fullmatch(name) and (numbers == np.round(numbers)).all()
        if is_code or (counts_up and not is_time):
            warn(message)


def _part(text: str, frame: "pd.DataFrame", formula: str) -> Part:
    if not text:
        raise InputError(f"The formula {formula!r} has several parts, and one is empty. Drop a |.")
    has_left = "~" in _masked(text, frame.columns).text
    reader = _Reader(text if has_left else f"1 ~ {text}", frame, formula)
    if _has_dot(reader.left) or _has_dot(reader.right):
        raise reader.error("has several parts, and a dot may stand only in the first. Name the columns.")
    reader.refuse_explosion()
    left, right = (
        tuple(t for t in reader.terms(side) if t != INTERCEPT) for side in (reader.left, reader.right)
    )
    frames.require_columns(frame, variables(left + right))
    return Part(left, right)


def parse(
    formula: str,
    frame: "pd.DataFrame",
    spoken_for: tuple[str, ...],
    intercept: bool = True,
    most_terms: float = math.inf,
) -> Parsed:
    """Return a formula's terms. A dot stands for all the columns that are not otherwise used."""
    first, *others = _split(formula, frame)
    reader = _Reader(first if intercept else f"{first} - 1", frame, formula)
    parts = tuple(_part(text, frame, formula) for text in others)
    if any(_symbol(node) not in (None, "+") for node in _nodes(reader.left)):
        raise reader.error("has arithmetic on its left. Wrap it, as in I(a - b) ~ x.")
    responses = reader.terms(reader.left)
    if any(method == LITERAL for term in responses for _, method in term):
        raise reader.error("has a number on its left. If that is a column's name, put it in backticks.")
    used = {*variables(sum((part.left + part.right for part in parts), responses)), *spoken_for}
    reader.available = [name for name in frame.columns if name not in used]
    reader.refuse_explosion(most_terms)
    predictors = reader.terms(reader.right)
    frames.require_columns(frame, variables(responses + predictors))
    reader.point_out_arithmetic()
    reader.point_out_years(responses + predictors)
    if repeated := [written(term) for term in responses if term in predictors]:
        raise InputError(
            f"The response {listed(repeated)} is also among the predictors. Remove it from the right side."
        )
    if INTERCEPT not in predictors and not variables(predictors):
        raise reader.error("has neither an intercept nor a predictor. Keep one of them.")
    outright = reader.named_outright()
    for name in variables(predictors):
        if name not in outright:
            _point_out_identifier(frame[name], name)
    return Parsed(responses, predictors, parts)
