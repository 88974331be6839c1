"""How a result shows itself, in a terminal and in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqrjax._errors import printable, printable_table

if TYPE_CHECKING:
    import pandas as pd

# A longer printed table is cut in the middle; `summary()` always has every row.
_MOST_PRINTED_ROWS = 400
_LEAST_P_VALUE = 1e-4
# Notebooks would otherwise take the text between two dollar signs for a formula.
NOT_MATHEMATICS = "tex2jax_ignore mathjax_ignore"


def p_value(value: float) -> str:
    return f"<{_LEAST_P_VALUE:.4f}" if value < _LEAST_P_VALUE else f"{value:.4f}"


def evenly_chosen(levels: np.ndarray, most: int) -> np.ndarray:
    """Return the indexes of all the levels or, if there are too many, of an even spread of them."""
    if len(levels) <= most:
        return np.arange(len(levels))
    return np.argsort(levels)[np.linspace(0, len(levels) - 1, most).round().astype(int)]


def by_level(
    terms: Sequence[str], levels: np.ndarray, estimates: np.ndarray, marked: np.ndarray | None
) -> "pd.DataFrame":
    """Return (K, terms) estimates with a row for each term, and a star after those that are marked."""
    import pandas as pd

    cells = np.char.mod("%.4g", estimates)
    if marked is not None:
        cells = np.char.add(cells, np.where(marked, "*", " "))
    columns = ["term", *(f"τ = {tau:g}" for tau in levels)]
    return pd.DataFrame(
        [[term, *row] for term, row in zip(terms, cells.T.tolist(), strict=True)], columns=columns
    )


def _paragraph(lines: Sequence[str]) -> str:
    return f"<p>{'<br>'.join(escape(printable(line)) for line in lines)}</p>" if lines else ""


class Page(NamedTuple):
    heading: list[str]  # the first line is the title
    table: "pd.DataFrame"
    footnotes: list[str]

    @property
    def _formats(self) -> dict[str, Any]:
        return {
            "index": False,
            "max_rows": _MOST_PRINTED_ROWS,
            "float_format": "{:.4g}".format,
            "formatters": {"tau": "{:g}".format, "p_value": p_value},
        }

    def as_text(self) -> str:
        table = printable_table(self.table).to_string(**self._formats)
        parts = ["\n".join(map(printable, self.heading)), table, "\n".join(map(printable, self.footnotes))]
        return "\n\n".join(part for part in parts if part)

    def as_html(self) -> str:
        title, *details = self.heading
        table = printable_table(self.table).to_html(border=0, escape=True, **self._formats)
        return (
            f'<div class="{NOT_MATHEMATICS}"><p><strong>{escape(printable(title))}</strong></p>'
            f"{_paragraph(details)}{table}{_paragraph(self.footnotes)}</div>"
        )


def for_maketables(summary: "pd.DataFrame") -> "pd.DataFrame":
    """Lay a summary out for maketables. A result is one column there, so each level has its own rows."""
    names = summary["term"].replace("(Intercept)", "Intercept")
    if summary["term"].duplicated().any():
        # maketables looks up a label for each side of a colon, and leaves a Greek letter raw in its LaTeX.
        names = names + summary["tau"].map(":tau = {:g}".format)
    columns = {"estimate": "b", "se": "se", "p_value": "p", "lower": "ci95l", "upper": "ci95u"}
    table = summary.reindex(columns=list(columns)).rename(columns=columns)
    return table.assign(t=table["b"] / table["se"]).set_index(names.rename("Coefficient"))
