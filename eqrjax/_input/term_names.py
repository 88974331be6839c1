"""Finding the columns that a name stands for: one, or all those of a factor, a spline or an interaction."""

import itertools
import re

from eqrjax._errors import InputError, listed
from eqrjax._input.dataset import Dataset
from eqrjax._input.effects import MANY_LEVELS, column_of
from eqrjax._input.formula.terms import LOOKUP, Term, variables, written

# Up to this many factors, an interaction may be named in any order.
_MOST_REORDERED = 4


def _squeezed(text: str) -> str:
    """Remove backticks, and the spaces beside signs. A space between two words is part of a name."""
    return re.sub(r"(?<!\w)\s+|\s+(?!\w)", "", text.replace("`", ""))


def _is_spelt_by(name: str, term: Term) -> bool:
    orders = itertools.permutations(term) if len(term) <= _MOST_REORDERED else [term]
    # In a column's own name every space counts: "a - b" is not the column "a-b".
    if any(method == LOOKUP and not text.isidentifier() for text, method in term):
        return name.replace("`", "") in {written(order).replace("`", "") for order in orders}
    return _squeezed(name) in {_squeezed(written(order)) for order in orders}


def _of_terms(name: str, data: Dataset) -> list[int]:
    """Return the columns of the term with this text, or else of those that read only this variable."""
    coding = data.coding
    if coding is None or coding.column_terms is None:
        # Some saved fits do not record their terms' columns.
        stem = re.escape(name)
        return [
            j
            for j, column in enumerate(data.names)
            if re.fullmatch(rf"({stem}|C\({stem}\))\[[^]]*\]", column)
        ]
    terms = {index for index, term in enumerate(coding.terms) if _is_spelt_by(name, term)}
    terms = terms or {index for index, term in enumerate(coding.terms) if variables((term,)) == [name]}
    return [j for j, index in enumerate(coding.column_terms) if index in terms]


def find(name: str, data: Dataset) -> list[int]:
    """Return the positions among the slopes that a name stands for, which may be none."""
    return [data.names.index(name)] if name in data.names else _of_terms(name, data)


def large_categories(data: Dataset, least: int = MANY_LEVELS) -> dict[str, list[int]]:
    """Return the columns of each term that is one category with at least so many levels, by its name."""
    coding = data.coding
    if coding is None or coding.column_terms is None:
        return {}
    return {
        column_of(term[0]) or written(term): [
            j for j, owner in enumerate(coding.column_terms) if owner == index
        ]
        for index, term in enumerate(coding.terms)
        if len(coding.categories.get(written(term), ())) >= least
    }


def relabelled(name: str, term: object, label: str) -> str:
    """Give a column its term's label. Those of a factor or a spline keep their brackets."""
    part = ":".join(re.findall(r"\[.*?\](?=:|$)", name)) if name != term else ""
    return f"{label} {part}".strip()


def unknown(name: str, data: Dataset, argument: str) -> InputError:
    return InputError(f"{argument} names {name!r}, which is not one of {listed(data.names, 20)}.")


def columns_of(name: str, data: Dataset, argument: str) -> list[int]:
    found = find(name, data)
    if not found:
        raise unknown(name, data, argument)
    return found
