"""Formulas, on formulaic. What a fit learns from its frame is kept as plain data."""

import re
import warnings
from collections import Counter
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import frames
from eqrjax._input.frames import Table
from eqrjax._input.vocabulary import NUMPY_FUNCTIONS, columns_used, quote_names

if TYPE_CHECKING:
    import pandas as pd

# A term is a product of factors, and a factor is its text and how formulaic evaluates it.
Terms = tuple[tuple[tuple[str, str], ...], ...]

# Text with a new value in more than this share of the rows is a label, not a category.
_MOST_DISTINCT = 0.9
_IDENTIFIER = re.compile(r"(?i:(.*[_. ])?(id|no|key|obs|row|rownames|index))|.*[a-z](Id|ID|No)|Unnamed: \d+")


class Coding(NamedTuple):
    """All that is needed to build the same columns from new rows."""

    terms: Terms
    transform_state: dict[str, Any]
    categories: dict[str, list]


def _plain(side: Any) -> Terms:
    return tuple(tuple((f.expr, f.eval_method.value) for f in term.factors) for term in side)


def _factor_columns(text: str, method: str) -> list[str]:
    return [] if method == "literal" else [text] if method == "lookup" else columns_used(text)


def variables(terms: Terms) -> list[str]:
    """Return the columns that the terms read, after checking that they are safe to evaluate."""
    return list(dict.fromkeys(name for term in terms for factor in term for name in _factor_columns(*factor)))


def _outside_brackets(text: str) -> str:
    """Return a side of a formula without its backticked names and its functions' arguments."""
    text, shorter = "", re.sub("`[^`]*`", "", text)
    while shorter != text:
        text, shorter = shorter, re.sub(r"\([^()]*\)", "", shorter)
    return text


def parse(formula: str, frame: "pd.DataFrame", spoken_for: tuple[str, ...]) -> tuple[Terms, Terms]:
    """Return the responses' terms and the predictors'. A dot stands for all columns not otherwise used."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    def read(text: str, available: list[str]) -> Any:
        try:
            return Formula(text, _context={"__formulaic_variables_available__": available})
        except (FormulaicError, SyntaxError, ValueError) as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"The formula {formula!r} cannot be read: {reason} The columns are "
                f"{listed(frame.columns, 20)}."
            ) from error

    left, tilde, right = quote_names(formula, frame.columns).partition("~")
    if not (tilde and left.strip() and right.strip()) or "~" in re.sub("`[^`]*`", "", right):
        raise InputError(f'The formula {formula!r} needs one ~ with terms on both sides, as in "y ~ a + b".')
    if re.search(r"[-*/:^]", _outside_brackets(left)):
        raise InputError(f"The formula {formula!r} has arithmetic on its left. Wrap it, as in I(a - b) ~ x.")
    removed = re.findall(r"-\s*(?:`([^`]*)`|([^\W\d][\w.]*)(?![\w.(]))", re.sub(r"\w\([^()]*\)", "", right))
    frames.require_columns(
        frame,
        [
            quoted or bare
            for quoted, bare in removed
            if quoted or f"-{bare}" not in "".join(re.findall("`[^`]*`", right))
        ],
    )
    sides = read(f"{left} ~ 1", [])
    responses = _plain(sides.lhs) if not isinstance(sides.lhs, tuple) else ()
    used = {*variables(responses), *spoken_for}
    others = [name for name in frame.columns if name not in used]
    parsed = read(f"{left} ~ {right}", others).rhs
    if isinstance(parsed, tuple) or not responses:
        raise InputError(f"The formula {formula!r} has several parts. Write it without |.")
    predictors = _plain(parsed)
    if (("1", "literal"),) not in predictors:
        raise InputError(
            f"The formula {formula!r} removes the intercept, which every model fits. Drop the 0 or -1."
        )
    columns = variables(responses + predictors)
    frames.require_columns(frame, columns)
    if repeated := [term[0][0] for term in responses if term in predictors]:
        raise InputError(
            f"The response {listed(repeated)} is also among the predictors. Remove it from the right side."
        )
    # formulaic has its own use for the first name, and gives the others a stand-in that must not clash.
    if clashing := [
        name
        for name in columns
        if name == "Intercept" or (not name.isidentifier() and re.sub(r"\W", "_", name) in columns)
    ]:
        raise InputError(
            f"A formula cannot use the column {listed(clashing)} under that name here. Rename it."
        )
    swept_in = set(variables(predictors)) - set(variables(_plain(read(f"{left} ~ {right}", []).rhs)))
    for name in others:
        if name in swept_in:
            _point_out_identifier(frame[name], name)
    return responses, predictors


def _point_out_identifier(column: "pd.Series", name: str) -> None:
    message = (
        f"The formula's dot takes in column {name!r}, which looks like an identifier. "
        f"To leave it out, add - `{name}`."
    )
    values = column.dropna()
    if not frames.is_numeric(column):
        if _IDENTIFIER.fullmatch(name) or (
            column.dtype.kind == "O"
            and len(values) > 2
            and values.astype(str).nunique() > _MOST_DISTINCT * len(values)
        ):
            frames.refuse_stray_text(column, name)
            raise InputError(message)
        return
    numbers = frames.as_numbers(values)
    if (len(numbers) > 2 and (np.diff(np.sort(numbers)) == 1).all()) or (
        _IDENTIFIER.fullmatch(name) and (numbers == np.round(numbers)).all()
    ):
        warn(message)


def _spelling(level: Any) -> str:
    """Return the text of a level, which is the same whether a file gave it as a word or as a number."""
    if isinstance(level, float) and level.is_integer():
        return str(int(level))
    return str(level).lower() if str(level).lower() in ("true", "false") else str(level)


def _prepared(frame: "pd.DataFrame", terms: Terms, learning: bool) -> "pd.DataFrame":
    """Return the columns in use, with numbers as floats so that arithmetic cannot overflow."""
    import pandas as pd

    factors = [factor for term in terms for factor in term]
    declared = {
        name for text, method in factors if text.startswith("C(") for name in _factor_columns(text, method)
    }
    columns = {}
    for name in variables(terms):
        column = frame[name]
        if column.dtype == "category":
            column = column.cat.remove_unused_categories() if learning else column
        elif name in declared:
            is_mixed = pd.api.types.infer_dtype(column).startswith("mixed")
            column = (
                column
                if column.dtype.kind in "biuf"
                else (column.map(_spelling) if is_mixed else column).astype(object)
            )
        elif frames.is_numeric(column):
            column = pd.Series(frames.as_numbers(column), column.index)
        elif pd.api.types.infer_dtype(column) == "string" and set(map(_spelling, column.unique())) <= {
            "true",
            "false",
        }:
            column = (column.map(_spelling) == "true").astype(float)
        elif column.dtype.kind == "O" and all(map(pd.api.types.is_scalar, column[:1])):
            frames.refuse_stray_text(column, name)
            column = column.astype(object)
        else:
            raise InputError(
                f"Column {name!r} has type {column.dtype}. Convert it to numbers or to categories."
            )
        columns[name] = column
    return pd.DataFrame(columns, index=frame.index).reset_index(drop=True)


def _materialise(coding: Coding, frame: "pd.DataFrame") -> Any:
    from formulaic import ModelSpec, SimpleFormula
    from formulaic.errors import DataMismatchWarning
    from formulaic.parser.types import Factor, Term

    terms = [Term([Factor(text, eval_method=method) for text, method in term]) for term in coding.terms]
    spec = ModelSpec(
        formula=SimpleFormula(terms, _ordering="none"),
        na_action="ignore",
        transform_state=dict(coding.transform_state),
        encoder_state={k: (Factor.Kind.CATEGORICAL, {"categories": v}) for k, v in coding.categories.items()},
    )
    # A column shadows a function of the same name, and must not be shadowed by one.
    functions = {name: getattr(np, name) for name in NUMPY_FUNCTIONS}
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("error", DataMismatchWarning)
        try:
            matrix = spec.get_model_matrix(frame, context=functions)
            return matrix.model_spec, np.asarray(matrix, dtype=float)
        # formulaic passes on whatever a transform raises for arguments that it does not expect.
        except Exception as error:
            raise InputError(
                f"The formula cannot be applied to these data: {str(error).partition(chr(10))[0]}"
            ) from error


def _table(built: tuple[Any, np.ndarray], frame: "pd.DataFrame") -> Table:
    spec, matrix = built
    kept = [j for term, columns in spec.term_indices.items() if term != "1" for j in columns]
    names = tuple(str(spec.column_names[j]) for j in kept)
    return Table(matrix[:, kept], names, True, frames.rounding(frame.dtypes))


def learn(terms: Terms, frame: "pd.DataFrame") -> tuple[Table, Coding, tuple[int, ...]]:
    """Return the columns, how they were coded, and which of them come from a categorical term."""
    if not variables(terms):
        return Table(np.empty((len(frame), 0)), (), True), Coding(terms, {}, {}), ()
    matrix = _materialise(Coding(terms, {}, {}), _prepared(frame, terms, True))
    spec, table = matrix[0], _table(matrix, frame[variables(terms)])
    categories = {
        text: [level.item() if isinstance(level, np.generic) else level for level in state["categories"]]
        for text, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    for text, levels in categories.items():
        if len(levels) < 2:
            raise InputError(f"Column {text!r} is constant: its only level is {listed(levels)}. Drop it.")
        spellings = Counter(str(level).strip().casefold() for level in levels)
        if alike := [level for level in levels if spellings[str(level).strip().casefold()] > 1]:
            warn(
                f"Column {text!r} has the levels {listed(alike)}, which differ only in case or spacing, "
                "and are fitted apart."
            )
    categorical = {
        spec.column_names[j]
        for term, columns in spec.term_indices.items()
        if any(factor.expr in categories for factor in term.factors)
        for j in columns
    }
    indexes = tuple(j for j, name in enumerate(table.names) if name in categorical)
    return table, Coding(terms, dict(spec.transform_state), categories), indexes


def responses(terms: Terms, frame: "pd.DataFrame") -> tuple[Table, Coding]:
    table, coding, _ = learn(terms, frame)
    if coding.categories:
        raise InputError(f"The response {listed(coding.categories)} is not numeric. Convert it to numbers.")
    return table, coding


def apply(coding: Coding, frame: "pd.DataFrame") -> Table:
    """Build a fit's columns from new rows."""
    names = variables(coding.terms)
    frames.require_columns(frame, names)
    if not names:
        return Table(np.empty((len(frame), 0)), (), True)
    absent = np.where(frame[names].isna().to_numpy(), np.nan, 0)
    frames.refuse_non_finite(Table(absent, tuple(names), True), "the new data", frame.index)
    frame = frame[names].copy()
    for text, method in dict.fromkeys(factor for term in coding.terms for factor in term):
        if text in coding.categories and (
            method == "lookup" or re.fullmatch(r"C\((`[^`]*`|\w+)(,.*)?\)", text)
        ):
            name, levels = (
                _factor_columns(text, method)[0],
                {_spelling(level): level for level in coding.categories[text]},
            )
            if unseen := [value for value in frame[name].unique() if _spelling(value) not in levels]:
                raise InputError(
                    f"Column {name!r} has the level {listed(unseen)}, which the fit has not seen. Its "
                    f"levels are {listed(levels.values(), 20)}."
                )
            if not frame[name].isin(list(levels.values())).all():
                frame[name] = [levels[_spelling(value)] for value in frame[name]]
            frame[name] = frame[name].astype("category") if method == "lookup" else frame[name]
        elif method == "lookup" and not {"true", "false"} >= set(map(_spelling, frame[text][:1])):
            frames.as_table(frame[[text]], "the new data", "x")
    return _table(_materialise(coding, _prepared(frame, coding.terms, False)), frame)
