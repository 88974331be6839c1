"""Writing a table as text, Markdown, HTML or LaTeX. In each, a user's text stays text."""

import html
import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from eqrjax._errors import printable
from eqrjax._results.latex import escaped as _latex
from eqrjax._results.printing import NOT_MATHEMATICS


class Cell(NamedTuple):
    text: str = ""
    stars: int = 0
    is_text: bool = False  # otherwise it holds numbers that we wrote ourselves, and needs no escape


class Row(NamedTuple):
    label: str
    cells: list[Cell]


class Table(NamedTuple):
    groups: list[tuple[str, int]]  # each fit's label and its number of columns; none for a lone fit
    columns: list[str]
    body: list[Row]
    foot: list[Row]
    notes: list[str]

    @property
    def group_of_each(self) -> list[str]:
        return [label for label, span in self.groups for _ in range(span)]


def _width(text: str) -> int:
    """Return how many cells of a terminal the text takes."""
    visible = (character for character in text if not unicodedata.combining(character))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in visible)


def _aligned(rows: list[list[str]]) -> list[list[str]]:
    """Pad the first column on the right, and the others on the left."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
    gaps = [[" " * (width - _width(text)) for text, width in zip(row, widths, strict=True)] for row in rows]
    return [
        [row[0] + gap[0], *(space + text for space, text in zip(gap[1:], row[1:], strict=True))]
        for row, gap in zip(rows, gaps, strict=True)
    ]


def _as_text(table: Table) -> str:
    room = max(cell.stars for row in table.body for cell in row.cells)
    titles = [labels for labels in (table.group_of_each, table.columns) if labels]
    head = [["", *(printable(label) + " " * room for label in labels)] for labels in titles]
    rest = [
        [printable(label), *(printable(cell.text) + ("*" * cell.stars).ljust(room) for cell in cells)]
        for label, cells in table.body + table.foot
    ]
    lines = ["  ".join(row) for row in _aligned(head + rest)]
    rule = "-" * _width(lines[0])
    lines.insert(len(lines) - len(table.foot), rule)
    lines.insert(len(head), rule)
    return "\n".join(line.rstrip() for line in [rule, *lines, rule, *map(printable, table.notes)])


def _markdown(text: str) -> str:
    """Escape what would be markup. Not every dialect honours a backslash before the second set."""
    text = re.sub(r"[\\`*_\[\]|{}]", r"\\\g<0>", printable(text))
    return re.sub(r"[&<>~$^@]|:(?=//)|(?<=www)\.", lambda match: f"&#{ord(match[0])};", text)


def _markdown_cell(cell: Cell) -> str:
    return _markdown(cell.text) if cell.is_text else cell.text.replace("<", "&lt;") + r"\*" * cell.stars


def _as_markdown(table: Table) -> str:
    titles = table.columns
    if table.groups:
        titles = [f"{group}, {title}" for group, title in zip(table.group_of_each, titles, strict=True)]
    rows = [["", *map(_markdown, titles)]] + [
        [_markdown(label), *(_markdown_cell(cell) for cell in cells)]
        for label, cells in table.body + table.foot
    ]
    head, *rest = _aligned(rows)
    rule = [":" + "-" * (_width(head[0]) - 1), *("-" * (_width(title) - 1) + ":" for title in head[1:])]
    lines = [f"| {' | '.join(row)} |" for row in (head, rule, *rest)]
    # In one paragraph that starts with our own words, no note can become a heading or a list.
    return "\n".join([*lines, "", " ".join(map(_markdown, table.notes))])


def _html(text: str) -> str:
    return html.escape(printable(text))


def _as_html(table: Table) -> str:
    def row_of(label: str, cells: list[Cell]) -> str:
        marked = (_html(text) + (f"<sup>{'*' * stars}</sup>" if stars else "") for text, stars, _ in cells)
        numbers = "".join(f'<td style="text-align: center">{cell}</td>' for cell in marked)
        return f'<tr><th scope="row" style="text-align: left">{_html(label)}</th>{numbers}</tr>'

    def titles(spanning: list[tuple[str, int]]) -> str:
        each = (
            f'<th colspan="{span}" style="text-align: center">{_html(text)}</th>' for text, span in spanning
        )
        return f"<tr><td></td>{''.join(each)}</tr>"

    head = [titles(row) for row in (table.groups, [(title, 1) for title in table.columns]) if row]
    width = len(table.columns) + 1
    notes = "<br>".join(map(_html, table.notes))
    return "\n".join(
        [
            f'<table class="{NOT_MATHEMATICS}">',
            *("<thead>", *head, "</thead>"),
            *("<tbody>", *(row_of(*row) for row in table.body), "</tbody>"),
            *("<tbody>", *(row_of(*row) for row in table.foot), "</tbody>"),
            f'<tfoot><tr><td colspan="{width}" style="text-align: left">{notes}</td></tr></tfoot>',
            "</table>",
        ]
    )


def _latex_cell(cell: Cell) -> str:
    if cell.is_text:
        return _latex(cell.text)
    text = re.sub(r"e\+?(-?)0*(\d+)", r"{\\times}10^{\1\2}", cell.text)
    text = re.sub(r",(?=\d)", "{,}", text).replace("inf", r"\infty").replace("nan", r"\mathrm{NaN}")
    stars = f"{{}}^{{{'*' * cell.stars}}}" if cell.stars else ""
    return f"${text}{stars}$" if text else ""


def _as_latex(table: Table) -> str:
    def line(*cells: str) -> str:
        return " & ".join(cells) + r" \\"

    def lines(rows: list[Row]) -> list[str]:
        return [line(_latex(label), *map(_latex_cell, cells)) for label, cells in rows]

    count = len(table.columns)
    groups = [rf"\multicolumn{{{span}}}{{c}}{{{_latex(label)}}}" for label, span in table.groups]
    # A note wraps at about the table's own width, which LaTeX cannot tell us without a package.
    width = 1 + max(len(row.label) for row in table.body + table.foot) // 2 + 5 * count
    notes = " ".join(map(_latex, table.notes))
    return "\n".join(
        [
            rf"\begin{{tabular}}{{l{'c' * count}}}",
            r"\hline",
            *([line("", *groups)] if groups else []),
            line("", *map(_latex, table.columns)),
            *(r"\hline", *lines(table.body)),
            *(r"\hline", *lines(table.foot)),
            r"\hline",
            line(rf"\multicolumn{{{count + 1}}}{{p{{{width}em}}}}{{\footnotesize {notes}}}"),
            r"\end{tabular}",
        ]
    )


FORMATS: dict[str, Callable[[Table], str]] = {
    "text": _as_text,
    "markdown": _as_markdown,
    "html": _as_html,
    "latex": _as_latex,
}
