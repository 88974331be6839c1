"""The term s(...): the columns of one penalised spline, or of one for each level of a category."""

import ast
import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import categories, columns, options
from eqrjax._input.formula.terms import EXPRESSION, LOOKUP, Term, Terms, factors_in, written
from eqrjax._input.formula.vocabulary import expression
from eqrjax.core._additive import splines
from eqrjax.core._additive.splines import DEFAULT_DF, FEWEST_DF, FEWEST_VALUES, Spline

# A row is far outside a range if it lies beyond it by this share of its width.
FAR = 0.25
_MOST_DF = 200
_MOST_LEVELS = 50
_ARGUMENTS = "by", "shape", "cyclic", "df"


class Curve(NamedTuple):
    name: str
    term: Term
    spline: Spline
    shapes: tuple[str, ...]
    columns: slice


def _splines_in(state: dict[str, Any]) -> list[tuple[Any, Spline]]:
    return [
        (level, Spline(**state[f"spline {index}"])) for index, level in enumerate(state["levels"] or [None])
    ]


def _calls(text: str, method: str) -> list[ast.Call]:
    nodes = ast.walk(expression(text).tree) if method == EXPRESSION else ()
    return [node for node in nodes if isinstance(node, ast.Call) and ast.unparse(node.func) == "s"]


def is_smooth(term: Term) -> bool:
    return any(_calls(*factor) for factor in term)


def curves_of(terms: Terms, states: dict[str, Any], column_terms: tuple[int, ...]) -> list[Curve]:
    """Return a formula's curves, whose columns follow all those of its linear terms."""
    found = []
    short = {term: f"s({(argument_of(term) or ('',))[0]})" for term in terms if is_smooth(term)}
    for index, term in enumerate(terms):
        if term in short:
            name = short[term] if list(short.values()).count(short[term]) == 1 else written(term)
            parsed, start = expression(term[0][0]), column_terms.index(index)
            state = states[parsed.written(parsed.tree)]
            for level, spline in _splines_in(state):
                own, label = slice(start, start + len(spline.variance)), "" if level is None else f"[{level}]"
                found.append(Curve(name + label, term, spline, tuple(state["shapes"]), own))
                start += len(spline.variance)
    return found


def argument_of(term: Term, name: str | None = None) -> tuple[str, list[str]] | None:
    """Return the text of a smooth term's predictor or named argument, and the columns that it reads."""
    parsed, call = expression(term[0][0]), _calls(*term[0])[0]
    node = next(iter(call.args if name is None else (k.value for k in call.keywords if k.arg == name)), None)
    if node is None:
        return None
    return parsed.column_at(node) or parsed.written(node), expression(parsed.written(node)).columns


def _with_category(terms: list[Term], text: str, read: list[str], frame: Any) -> list[Term]:
    """Return the terms with one that gives each level of a ``by`` its own effect."""
    bare: Term = ((text, LOOKUP),)
    if bare in terms:
        column = columns.standard(frame[text])
        if columns.kind_of(column) == columns.CATEGORY or column.nunique() <= 2:
            return terms
    source = f"`{text}`" if read == [text] and not text.isidentifier() else text
    declared = source if source.startswith("C(") else f"C({source})"
    stem = declared.replace(" ", "").removesuffix(")")
    spellings = (written(term).replace(" ", "") for term in terms if len(term) == 1)
    if any(each.startswith((f"{stem})", f"{stem},")) or each == f"I{stem[1:]})" for each in spellings):
        return terms
    # One slope in the codes would not do, and would repeat the category.
    return [*(term for term in terms if term != bare), ((declared, EXPRESSION),)]


def arranged(responses: Terms, terms: Terms, is_allowed: bool, frame: Any) -> Terms:
    """Put the smooth terms last, after a category for each ``by`` that the formula does not have already."""
    smooth = tuple(filter(is_smooth, terms))
    if (smooth and not is_allowed) or any(_calls(*factor) for factor in factors_in(responses)):
        raise InputError(
            "s(...) is a penalised spline, which only additive_qr (--model additive) fits, on the right of a "
            "formula. For a spline of a fixed size in any model, write cr(x, df=5)."
        )
    others = [term for term in terms if term not in smooth]
    for term in smooth:
        if len(term) > 1 or _calls(*term[0]) != [expression(term[0][0]).tree]:
            raise InputError(
                f"{written(term)} has s(...) within another term. For a curve in each group, write s(x, "
                "by=group)."
            )
        if (by := argument_of(term, "by")) and by[1]:
            others = _with_category(others, *by, frame)
    return (*others, *smooth)


def _period(text: str, cyclic: Any, x: np.ndarray) -> np.ndarray | None:
    if cyclic is False:
        return None
    if cyclic is True:
        # Hours from 0 to 23 come round at 24. Other values are taken to reach both ends.
        return np.array([x.min(), x.max() + (0 if (x % 1).any() else np.diff(np.unique(x)).min())])
    ends = [0, cyclic] if isinstance(cyclic, Real | np.ndarray) else cyclic
    try:
        low, high = map(float, ends)
    except (TypeError, ValueError):
        low = high = math.nan
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"In {text}, cyclic must be True, the length of a period, or its two ends, as in (0, 24)."
        )
    return np.array([low, high])


def _learn(text: str, x: np.ndarray, weights: np.ndarray, period: Any, df: Any, where: str) -> Spline:
    seen = x[weights > 0]
    distinct = len(
        np.unique(seen if period is None else np.round((seen - period[0]) / np.ptp(period) % 1, 9) % 1)
    )
    if distinct < FEWEST_VALUES:
        raise InputError(
            f"{text} has only {distinct} distinct value{'s' * (distinct != 1)}{where}, and a curve needs at "
            f"least {FEWEST_VALUES}. Enter it as a linear term, or as a category by C(...)."
        )
    return splines.learn(x, weights, min(df, distinct - (period is not None)), period)


def _learnt(text: str, x: np.ndarray, weights: np.ndarray, by: Any, given: dict[str, Any]) -> dict[str, Any]:
    try:
        shapes = splines.shapes_in(given.get("shape"), given.get("cyclic", False) is not False)
    except ValueError as error:
        raise InputError(f"In {text}, {error}") from None
    df = options.whole(given.get("df", DEFAULT_DF), f"The df of {text}", FEWEST_DF, _MOST_DF)
    counted = x[weights > 0]
    period = _period(text, given.get("cyclic", False), counted) if np.ptp(counted) else None
    levels = [] if by is None else list(by[weights > 0].remove_unused_categories().categories)
    if len(levels) > _MOST_LEVELS:
        raise InputError(
            f"In {text}, by has {len(levels):,} levels. It must be a category of at most {_MOST_LEVELS}."
        )
    state: dict[str, Any] = {"shapes": list(shapes), "levels": levels}
    for index, level in enumerate(levels or [None]):
        own, where = (
            (weights, "") if by is None else (weights * (by == level), f" at the level {listed([level])}")
        )
        state[f"spline {index}"] = _learn(text, x, own, period, df, where)._asdict()
    return state


def _warn_if_far(text: str, x: np.ndarray, spline: Spline) -> None:
    low, high = spline.knots[[0, -1]]
    if spline.rotation is not None and (far := np.maximum(low - x, x - high) > FAR * (high - low)).any():
        warn(
            f"{far.sum()} row(s) lie far outside the range of {text}, {low:.6g} to {high:.6g}. "
            "Beyond it the curve goes on in a straight line, which is a guess."
        )


def basis(
    text: str, arguments: list[Any], given: dict[str, Any], state: dict, weights: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Return the term's columns by name. If ``state`` is empty, it is learnt from these rows."""
    if len(arguments) != 1 or np.ndim(arguments[0]) != 1 or not given.keys() <= set(_ARGUMENTS):
        hint = " The largest number of coefficients is df=." if "k" in given else ""
        raise InputError(f"{text} takes one column, and then any of {listed(_ARGUMENTS)} by name.{hint}")
    x, by, is_new = np.asarray(arguments[0], float), given.get("by"), bool(state)
    if not np.isfinite(x).all():
        raise InputError(f"{text} is given values that are not finite. Correct or remove those rows.")
    if not state:
        state |= _learnt(text, x, np.ones(len(x)) if weights is None else weights, by, given)
    codes = np.zeros(len(x)) if by is None else categories.among(by, state["levels"]).codes
    if is_new and by is not None and (is_unseen := codes >= len(state["levels"])).any():
        raise InputError(
            f"{text} has no curve for the level {listed(by[is_unseen].unique())}, which the fit has not "
            f"seen. Its levels are {listed(state['levels'], 20)}."
        )
    found: dict[str, np.ndarray] = {}
    for index, (level, spline) in enumerate(_splines_in(state)):
        if is_new:
            _warn_if_far(text, x[codes == index], spline)
        own = np.zeros((len(spline.variance), len(x)))
        own[:, codes == index] = spline.columns(x[codes == index]).T
        found |= {(f"{level}, {j}" if by is not None else str(j)): column for j, column in enumerate(own)}
    return found
