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
# They are plain tuples, because saved fits hold them.
Terms = tuple[tuple[tuple[str, str], ...], ...]
_INTERCEPT = (("1", "literal"),)
_TRUTH_VALUES = frozenset({"true", "false"})
# A factor that declares one column, untransformed, to be categorical.
_DECLARED_COLUMN = re.compile(r"C\((`[^`]*`|\w+)(,.*)?\)")

# Text with a new value in more than this share of the rows is a label, not a category.
_MOST_DISTINCT = 0.9
_IDENTIFIER = re.compile(r"(?i:(.*[_. ])?(id|no|key|obs|row|rownames|index))|.*[a-z](Id|ID|No)|Unnamed: \d+")


class Coding(NamedTuple):
    """All that is needed to build the same columns from new rows."""

    terms: Terms
    transform_state: dict[str, Any]
    categories: dict[str, list]


class _Matrix(NamedTuple):
    """What formulaic built: its record of the columns, and their values with the intercept's among them."""

    spec: Any
    values: np.ndarray


def _plain(side: Any) -> Terms:
    return tuple(tuple((f.expr, f.eval_method.value) for f in term.factors) for term in side)


def _factor_columns(text: str, method: str) -> list[str]:
    if method == "literal":
        return []
    return [text] if method == "lookup" else columns_used(text)


def variables(terms: Terms) -> list[str]:
    """Return the columns that the terms read, after checking that they are safe to evaluate."""
    return list(dict.fromkeys(name for term in terms for factor in term for name in _factor_columns(*factor)))


def _outside_brackets(text: str) -> str:
    """Return a side of a formula without its backticked names and its functions' arguments."""
    text = re.sub("`[^`]*`", "", text)
    while (shorter := re.sub(r"\([^()]*\)", "", text)) != text:
        text = shorter
    return text


def _sides(formula: str, frame: "pd.DataFrame") -> tuple[str, str]:
    """Return the text on each side of the tilde, with awkward column names quoted."""
    left, tilde, right = quote_names(formula, frame.columns).partition("~")
    if not (tilde and left.strip() and right.strip()) or "~" in re.sub("`[^`]*`", "", right):
        raise InputError(f'The formula {formula!r} needs one ~ with terms on both sides, as in "y ~ a + b".')
    if re.search(r"[-*/:^]", _outside_brackets(left)):
        raise InputError(f"The formula {formula!r} has arithmetic on its left. Wrap it, as in I(a - b) ~ x.")
    return left, right


def _removed_columns(right: str) -> list[str]:
    """Return the names after a minus. formulaic would not notice if one were misspelt."""
    outside_calls = re.sub(r"\w\([^()]*\)", "", right)
    removed = re.findall(r"-\s*(?:`([^`]*)`|([^\W\d][\w.]*)(?![\w.(]))", outside_calls)
    backticked = "".join(re.findall("`[^`]*`", right))
    return [quoted or bare for quoted, bare in removed if quoted or f"-{bare}" not in backticked]


def _check_terms(formula: str, responses: Terms, predictors: Terms, frame: "pd.DataFrame") -> None:
    if _INTERCEPT not in predictors:
        raise InputError(
            f"The formula {formula!r} removes the intercept, which every model fits. Drop the 0 or -1."
        )
    columns = variables(responses + predictors)
    frames.require_columns(frame, columns)
    first_factors = [term[0] for term in responses if term in predictors]
    if repeated := [text for text, _ in first_factors]:
        raise InputError(
            f"The response {listed(repeated)} is also among the predictors. Remove it from the right side."
        )
    # formulaic has its own use for the first name, and gives the others a stand-in that must not clash.
    clashing = [
        name
        for name in columns
        if name == "Intercept" or (not name.isidentifier() and re.sub(r"\W", "_", name) in columns)
    ]
    if clashing:
        raise InputError(
            f"A formula cannot use the column {listed(clashing)} under that name here. Rename it."
        )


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
                f"The formula {formula!r} cannot be read: {reason} "
                f"The columns are {listed(frame.columns, 20)}."
            ) from error

    left, right = _sides(formula, frame)
    frames.require_columns(frame, _removed_columns(right))
    parsed_left = read(f"{left} ~ 1", []).lhs
    responses = () if isinstance(parsed_left, tuple) else _plain(parsed_left)
    used = {*variables(responses), *spoken_for}
    others = [name for name in frame.columns if name not in used]
    parsed_right = read(f"{left} ~ {right}", others).rhs
    if isinstance(parsed_right, tuple) or not responses:
        raise InputError(f"The formula {formula!r} has several parts. Write it without |.")
    predictors = _plain(parsed_right)
    _check_terms(formula, responses, predictors, frame)
    without_dot = _plain(read(f"{left} ~ {right}", []).rhs)
    swept_in = set(variables(predictors)) - set(variables(without_dot))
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
    counts_up = len(numbers) > 2 and (np.diff(np.sort(numbers)) == 1).all()
    if counts_up or (_IDENTIFIER.fullmatch(name) and (numbers == np.round(numbers)).all()):
        warn(message)


def _spelling(category: Any) -> str:
    """Return the text of a category, which is the same whether a file gave it as a word or as a number."""
    if isinstance(category, float) and category.is_integer():
        return str(int(category))
    text = str(category)
    return text.lower() if text.lower() in _TRUTH_VALUES else text


def _are_truth_values(values: Any) -> bool:
    return set(map(_spelling, values)) <= _TRUTH_VALUES


def _prepared_column(column: "pd.Series", name: str, is_declared: bool, learning: bool) -> "pd.Series":
    """Return a column as categories, or as floats so that arithmetic cannot overflow."""
    import pandas as pd
    from pandas.api.types import infer_dtype, is_scalar

    if column.dtype == "category":
        return column.cat.remove_unused_categories() if learning else column
    if is_declared:
        if column.dtype.kind in "biuf":
            return column
        is_mixed = infer_dtype(column).startswith("mixed")
        return (column.map(_spelling) if is_mixed else column).astype(object)
    if frames.is_numeric(column):
        return pd.Series(frames.as_numbers(column), column.index)
    if infer_dtype(column) == "string" and _are_truth_values(column.unique()):
        return (column.map(_spelling) == "true").astype(float)
    if column.dtype.kind == "O" and all(map(is_scalar, column[:1])):
        frames.refuse_stray_text(column, name)
        return column.astype(object)
    raise InputError(f"Column {name!r} has type {column.dtype}. Convert it to numbers or to categories.")


def _prepared(frame: "pd.DataFrame", terms: Terms, learning: bool) -> "pd.DataFrame":
    """Return the columns in use, in the types that formulaic should see."""
    import pandas as pd

    factors = [factor for term in terms for factor in term]
    declared = {
        name for text, method in factors if text.startswith("C(") for name in _factor_columns(text, method)
    }
    columns = {
        name: _prepared_column(frame[name], name, name in declared, learning) for name in variables(terms)
    }
    return pd.DataFrame(columns, index=frame.index).reset_index(drop=True)


def _materialise(coding: Coding, frame: "pd.DataFrame") -> _Matrix:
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
            return _Matrix(matrix.model_spec, np.asarray(matrix, dtype=float))
        # formulaic passes on whatever a transform raises for arguments that it does not expect.
        except Exception as error:
            reason = str(error).partition("\n")[0]
            raise InputError(f"The formula cannot be applied to these data: {reason}") from error


def _table(matrix: _Matrix, frame: "pd.DataFrame") -> Table:
    kept = [j for term, columns in matrix.spec.term_indices.items() if term != "1" for j in columns]
    names = tuple(str(matrix.spec.column_names[j]) for j in kept)
    return Table(matrix.values[:, kept], names, True, frames.rounding(frame.dtypes))


def _check_categories(text: str, categories: list) -> None:
    if len(categories) < 2:
        raise InputError(f"Column {text!r} is constant: its only level is {listed(categories)}. Drop it.")
    spellings = Counter(str(category).strip().casefold() for category in categories)
    if alike := [category for category in categories if spellings[str(category).strip().casefold()] > 1]:
        warn(
            f"Column {text!r} has the levels {listed(alike)}, which differ only in case or spacing, "
            "and are fitted apart."
        )


def learn(terms: Terms, frame: "pd.DataFrame") -> tuple[Table, Coding, tuple[int, ...]]:
    """Return the columns, how they were coded, and which of them come from a categorical term."""
    if not variables(terms):
        return Table(np.empty((len(frame), 0)), (), True), Coding(terms, {}, {}), ()
    matrix = _materialise(Coding(terms, {}, {}), _prepared(frame, terms, learning=True))
    spec = matrix.spec
    table = _table(matrix, frame[variables(terms)])
    categories = {
        text: [value.item() if isinstance(value, np.generic) else value for value in state["categories"]]
        for text, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    for text, found in categories.items():
        _check_categories(text, found)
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


def _in_known_categories(column: "pd.Series", name: str, categories: list) -> Any:
    """Return a column's values as the fit spells them, or raise if one is new."""
    known = {_spelling(category): category for category in categories}
    if unseen := [value for value in column.unique() if _spelling(value) not in known]:
        raise InputError(
            f"Column {name!r} has the level {listed(unseen)}, which the fit has not seen. "
            f"Its levels are {listed(known.values(), 20)}."
        )
    if column.isin(list(known.values())).all():
        return column
    return [known[_spelling(value)] for value in column]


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
        is_lookup = method == "lookup"
        if text in coding.categories and (is_lookup or _DECLARED_COLUMN.fullmatch(text)):
            name = _factor_columns(text, method)[0]
            frame[name] = _in_known_categories(frame[name], name, coding.categories[text])
            if is_lookup:
                frame[name] = frame[name].astype("category")
        elif is_lookup and not _are_truth_values(frame[text][:1]):
            # The fit saw numbers here, so this raises for anything else.
            frames.as_table(frame[[text]], "the new data", "x")
    return _table(_materialise(coding, _prepared(frame, coding.terms, learning=False)), frame)
