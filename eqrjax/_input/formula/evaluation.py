"""Computing an expression from a frame's columns, by walking its tree."""

import ast
import copy
import functools
import itertools
import re
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import categories, columns
from eqrjax._input.formula import smooths, transforms, vocabulary
from eqrjax._input.formula.variables import Variable, from_labels
from eqrjax._input.formula.vocabulary import Expression

_ARITHMETIC: dict[type, np.ufunc] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
}
_LOGIC: dict[type, np.ufunc] = {
    ast.BitAnd: np.logical_and,
    ast.And: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Or: np.logical_or,
}
_EQUALITIES: dict[type, np.ufunc] = {ast.Eq: np.equal, ast.NotEq: np.not_equal}
_ORDERS: dict[type, np.ufunc] = {
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
# What formulaic put after the stand-in of a name that came twice in one term.
_RANDOM_ENDING = re.compile(r"_[a-z]{10}\b")


class Declared(NamedTuple):
    """What C() gives: a category, and how to code it."""

    category: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def _is_category(value: Any) -> bool:
    return isinstance(value, Variable) and value.category is not None


def _is_text(value: Any) -> bool:
    return isinstance(value, str) or (isinstance(value, np.ndarray) and value.dtype.kind in "OU")


def _is_undefined(value: Any) -> Any:
    """Where a computed value is NaN, as the logarithm of a negative number is. A column's own never are."""
    return value != value if isinstance(value, np.ndarray | float) else False


def _unless(is_undefined: Any, values: Any) -> Any:
    """Return the values, with NaN where they are undefined."""
    if not np.any(is_undefined):
        return values
    return np.where(is_undefined, np.nan, values.astype(object) if _is_text(values) else values)


def _joined(operator: np.ufunc, left: Any, right: Any) -> Any:
    """Apply "and" or "or". As in R, an undefined side is ignored only if it could not change the answer."""
    least, most = operator(left == 1, right == 1), operator(left != 0, right != 0)
    return _unless(least != most, least)


def _as_text(value: Any) -> Any:
    if isinstance(value, Variable):
        category = value.as_category()
        return np.array([categories.spelling(level) for level in category.categories], object)[category.codes]
    return np.frompyfunc(categories.spelling, 1, 1)(value)


def _declared(data: Any, contrasts: Any = None, *, levels: Any = None, spans_intercept: bool = True) -> Any:
    category = data.as_category() if isinstance(data, Variable) else categories.of(np.asarray(data))
    return Declared(category, contrasts, levels, spans_intercept)


def _contrast(name: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    first, _, attribute = name.partition(".")
    return getattr(TRANSFORMS[first], attribute) if attribute else TRANSFORMS[first]


class Evaluation:
    """One expression on some rows. ``state`` holds what each transform has learned, under its text."""

    def __init__(
        self,
        expression: Expression,
        variables: dict[str, Variable],
        state: dict[str, Any],
        learning: bool,
        weights: np.ndarray | None = None,
    ) -> None:
        self._expression = expression
        self._variables = variables
        self._state = state
        self._learning = learning
        self._weights = weights

    def result(self) -> Any:
        try:
            with np.errstate(all="ignore"):
                return self._value(self._expression.tree)
        except InputError:
            raise
        # NumPy and the transforms raise all of these for arguments that they do not expect.
        except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
            reason = str(error).partition("\n")[0].rstrip(".")
            raise self._expression.error(f"cannot be applied to these data: {reason}.") from error

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Name():
                word = self._expression.word(node)
                return self._variables[word.value] if word.is_name else word.value
            case ast.Constant(value=value):
                return value
            case ast.Attribute(attr=name):
                return getattr(np, name)
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._value(item) for item in items]
            case ast.UnaryOp(op=ast.Not() | ast.Invert(), operand=operand):
                truth = self._truth(self._value(operand))
                return _unless(np.isnan(truth), truth == 0)
            case ast.UnaryOp(op=sign, operand=operand):
                operator = np.subtract if isinstance(sign, ast.USub) else np.add
                return self._arithmetic(operator, 0, self._value(operand))
            case ast.BinOp(left=left, op=kind, right=right) if type(kind) in _ARITHMETIC:
                return self._arithmetic(_ARITHMETIC[type(kind)], self._value(left), self._value(right))
            case ast.BinOp(left=left, op=kind, right=right):
                return _joined(_LOGIC[type(kind)], *(self._truth(self._value(i)) for i in (left, right)))
            case ast.BoolOp(op=joint, values=items):
                truths = (self._truth(self._value(item)) for item in items)
                return functools.reduce(functools.partial(_joined, _LOGIC[type(joint)]), truths)
            case ast.Compare(left=left, ops=relations, comparators=rest):
                pairs = itertools.pairwise(map(self._value, [left, *rest]))
                each = (
                    _unless(_is_undefined(a) | _is_undefined(b), self._compared(type(relation), a, b))
                    for relation, (a, b) in zip(relations, pairs, strict=True)
                )
                return functools.reduce(functools.partial(_joined, np.logical_and), each)
        assert isinstance(node, ast.Call)
        return self._called(node)

    def _numbers(self, value: Any) -> np.ndarray:
        """Return floats, in which arithmetic neither overflows nor turns into logic."""
        if isinstance(value, Variable):
            return value.as_typed()
        if _is_text(value) or isinstance(value, Declared) or value is None:
            raise self._expression.error("uses text or a category where it needs numbers.")
        return np.asarray(value, float)

    def _arithmetic(self, operator: np.ufunc, left: Any, right: Any) -> Any:
        found = operator(self._numbers(left), self._numbers(right))
        # An argument such as df must stay a whole number.
        is_whole = isinstance(left, int) and isinstance(right, int) and found.is_integer()
        return int(found) if is_whole else found

    def _truth(self, value: Any) -> np.ndarray:
        numbers = self._numbers(value)
        if numbers.ndim == 0 or not (np.isin(numbers, (0, 1)) | np.isnan(numbers)).all():
            raise self._expression.error(
                "applies logic to values that are not true or false. "
                "Put brackets round each comparison, as in (a > 0) & (b > 0)."
            )
        return numbers

    def _meant_by(self, text: str, other: Any) -> Any:
        """Return the number for which text stands, beside numbers or dates."""
        number: Any = categories.number_in(text)
        if isinstance(other, Variable) and other.type.kind != columns.NUMBER:
            import pandas as pd

            date = from_labels(pd.Series([text], dtype=object, name=other.name), other.type)
            number = None if date is None else columns.as_numbers(date)
        if number is None:
            raise self._expression.error(
                f"compares {text!r} with numbers, dates or durations. "
                "Write a date as '2024-12-31', and a duration as a number of days."
            )
        return number

    def _places(self, value: Any, variable: Variable) -> Any:
        """Return the positions of a value, or of a category's values, in the order of an ordered category."""
        levels = variable.type.levels or []
        own = value.category if _is_category(value) else categories.of(np.atleast_1d(value))
        category = categories.among(own, levels)
        if unknown := list(category.categories[len(levels) :]):
            raise self._expression.error(
                f"has {listed(unknown)}, which has no place in the order of {variable.name!r}: "
                f"{listed(levels, 20)}."
            )
        return category.codes

    def _equal_to_level(self, variable: Variable, level: Any) -> np.ndarray:
        (position,) = categories.positions([level], list(variable.category.categories))
        if position < 0 and self._learning:
            warn(
                f"No row of {variable.name!r} has the level {level!r}, which {self._expression.text} asks "
                f"for. Its levels are {listed(variable.category.categories, 20)}."
            )
        return variable.category.codes == position

    def _compared(self, relation: type, left: Any, right: Any) -> Any:
        compare = (_EQUALITIES | _ORDERS)[relation]
        variable, other = (left, right) if _is_category(left) else (right, left)
        if _is_category(variable):
            if relation in _EQUALITIES and np.isscalar(other):
                return compare(self._equal_to_level(variable, other), True)
            if relation in _ORDERS and variable.type.ordered and self._is_level(other, variable):
                return compare(self._places(left, variable), self._places(right, variable))
        if all(_is_category(side) or _is_text(side) for side in (left, right)):
            return compare(_as_text(left), _as_text(right))
        return compare(self._beside(left, right), self._beside(right, left))

    def _beside(self, value: Any, other: Any) -> np.ndarray:
        """Return one side of a comparison as numbers. A constant is rounded as the column that it meets."""
        numbers = self._numbers(self._meant_by(value, other) if isinstance(value, str) else value)
        is_constant = numbers.ndim == 0 and isinstance(other, Variable)
        return columns.as_typed(numbers, other.storage) if is_constant else numbers

    @staticmethod
    def _is_level(value: Any, variable: Variable) -> bool:
        """Whether to compare by the category's order. A number that is no level is compared as a number."""
        levels = variable.type.levels or []
        if _is_category(value) or _is_text(value):
            return True
        is_numerical = not any(isinstance(level, str) for level in levels) and levels == sorted(levels)
        return np.isscalar(value) and not is_numerical and categories.positions([value], levels)[0] >= 0

    def _state_of(self, call: ast.Call) -> dict[str, Any]:
        text = self._expression.written(call)
        if self._learning:
            return self._state.setdefault(text, {})
        former = self._expression.written_by_formulaic(call)
        by_former = {_RANDOM_ENDING.sub("", key): state for key, state in self._state.items()}
        for known, key in (self._state, text), (self._state, former), (by_former, former):
            if key in known:
                return copy.deepcopy(known[key])
        raise InputError(f"The fit does not hold what {text} learned from its data. Fit it again.")

    def _chosen(self, condition: Any, *options: Any) -> np.ndarray:
        if len(options) != 2:
            raise self._expression.error("needs three arguments: where(condition, this, otherwise).")
        has_labels = any(_is_text(v) or (_is_category(v) and self._has_words(v)) for v in options)
        values = [
            _as_text(v) if has_labels else v if isinstance(v, int) else self._numbers(v) for v in options
        ]
        condition = self._numbers(condition)
        is_undefined = np.isnan(condition) | np.where(condition != 0, *map(_is_undefined, options))
        return _unless(is_undefined, np.where(condition != 0, *values))

    @staticmethod
    def _has_words(variable: Variable) -> bool:
        return any(categories.number_in(level) is None for level in variable.type.levels or [])

    def _called(self, call: ast.Call) -> Any:
        name = ast.unparse(call.func).removeprefix("np.")

        def argument(node: ast.expr) -> Any:
            is_contrast = node is vocabulary.contrast_of(call) and ast.unparse(node) in vocabulary.CONTRASTS
            return _contrast(ast.unparse(node))() if is_contrast else self._value(node)

        def numeric(value: Any) -> Any:
            return self._numbers(value) if isinstance(value, Variable | np.ndarray) else value

        arguments = [argument(node) for node in call.args]
        keywords: dict[Any, Any] = {k.arg: argument(k.value) for k in call.keywords}
        if name == "C":
            return _declared(*arguments, **keywords)
        if name in vocabulary.CONTRASTS:
            return _contrast(name)(*arguments, **keywords)
        if name == "where":
            return self._chosen(*arguments, **keywords)
        if name == "I" and len(arguments) == 1 and not keywords:
            return arguments[0]
        arguments = [numeric(value) for value in arguments]
        if name == "s":
            if isinstance(by := keywords.get("by"), Variable | np.ndarray | Declared):
                keywords["by"] = (by if isinstance(by, Declared) else _declared(by)).category
            elif by is not None:
                raise self._expression.error("needs a column after by=, whose name has no quotes.")
            return smooths.basis(
                self._expression.written(call), arguments, keywords, self._state_of(call), self._weights
            )
        keywords = {key: numeric(value) for key, value in keywords.items()}
        if name in vocabulary.TRANSFORMS:
            text = self._expression.written(call)
            state = self._state_of(call)
            return transforms.transformed(text, name, arguments, keywords, state, self._weights)
        return self._of_numpy(name, arguments, keywords)

    def _of_numpy(self, name: str, arguments: list[Any], keywords: dict[str, Any]) -> Any:
        """NumPy would take one argument too many for a place to write its answer."""
        if name == "clip" and len(arguments) <= 3 and "out" not in keywords:
            return np.clip(*arguments, **keywords)
        count = 3 if name == "clip" else getattr(getattr(np, name, None), "nin", 1)
        if len(arguments) != count or keywords:
            raise self._expression.error(
                f"gives {name} the wrong arguments. It takes {count}, with no names."
            )
        return getattr(np, name)(*map(self._numbers, arguments))
