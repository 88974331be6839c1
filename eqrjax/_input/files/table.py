"""From a file to a frame."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import cells, columns, dates, frames, options
from eqrjax._input.files import conversion, eurostat, formats, layout, sheets, summaries, typed
from eqrjax._input.files.conversion import Conventions, Converted
from eqrjax._types import FilePath

if TYPE_CHECKING:
    import pandas as pd

_SEPARATOR_NAMES = {"tab": "\t", r"\t": "\t", "space": " "}
_LAST_LINE = "--last-line (last_line= in Python)"


class Cells(NamedTuple):
    """A file's table before its text is interpreted."""

    columns: dict[str, Any]  # a list of cells; or a series, where the file gives its type
    index: pd.Index
    usual_mark: str | None = "."
    labels: dict[str, dict[Any, str]] | None = None  # None unless the format is typed

    def first(self, count: int) -> Cells:
        shorter = {name: column[:count] for name, column in self.columns.items()}
        return self._replace(columns=shorter, index=self.index[:count])


def _from_rows(rows: list[layout.Row], header_line: int | None, last_line: int | None) -> Cells:
    import pandas as pd

    names, body = layout.table([row for row in rows if row.line <= (last_line or row.line)], header_line)
    names, found = eurostat.unpacked(names, [[row.cells[j] for row in body] for j in range(len(names))])
    kept = [j for j, name in enumerate(names) if name or any(cell != "" for cell in found[j])]
    # An unnamed first column holds row names. They stay for now, since they may mark a row of totals.
    if unnamed := [j + 1 for j in kept[len(kept) > 1 :] if not names[j]]:
        raise InputError(f"Column {listed(unnamed)} has values but no name. Name it in the header.")
    frames.refuse_repeated_names([names[j] for j in kept], "The file")
    return Cells({names[j]: found[j] for j in kept}, pd.Index([row.line for row in body], name="line"))


def _from_typed(found: typed.Typed, last_line: int | None) -> Cells:
    import pandas as pd

    frame = found.frame
    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    frame = frames.as_pandas(frame.rename(columns=cells.tidy), "The file")
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))[:last_line].dropna(how="all")
    labels = {
        cells.tidy(name): {
            cells.tidy(code) if isinstance(code, str) else code: word for code, word in known.items()
        }
        for name, known in found.labels.items()
    }

    def cells_of(column: pd.Series) -> Any:
        column = columns.standard(column)
        is_text = column.dtype == object and pd.api.types.infer_dtype(column) == "string"
        return [cells.tidy(cell) for cell in column.fillna("")] if is_text else column

    return Cells({name: cells_of(column) for name, column in frame.items()}, frame.index, labels=labels)


def _blanking(marks: Sequence[Any]) -> Callable[[Any], Any]:
    """Return a function that empties the cells of a column that are one of these marks."""
    texts = {cells.tidy(str(mark)).lower() for mark in marks}
    numbers = {float(text) for text in texts if cells.is_plain([text])}

    def is_mark(cell: Any) -> bool:
        text = str(cell).lower()
        number = text.replace(",", ".") if cells.readings(text) == "," else text
        return text in texts or (cells.is_plain([number]) and float(number) in numbers)

    def blank(column: Any) -> Any:
        if isinstance(column, list):
            marked = {cell for cell in set(column) if is_mark(cell)}
            return ["" if cell in marked else cell for cell in column]
        try:
            codes, distinct = column.factorize()
        except (TypeError, NotImplementedError):
            # Lists and other odd cells are not marks.
            return column
        values = columns.as_typed(distinct, column.dtype) if columns.narrow_type(column.dtype) else distinct
        is_marked = np.array([*map(is_mark, values), False])[codes]
        return column.mask(is_marked) if is_marked.any() else column

    return blank


def _interpreted(table: Cells, decimal: str | None, date_order: str | None) -> pd.DataFrame:
    import pandas as pd

    texts = [column for column in table.columns.values() if isinstance(column, list)]
    hints = cells.MarkHints(decimal, {mark for c in texts for mark in cells.evidence(c)}, table.usual_mark)
    has_types = len(texts) < len(table.columns) or any(
        not isinstance(cell, str) for column in texts for cell in column[:100]
    )
    known = Conventions(list(table.index), hints, date_order, has_types, table.labels is not None)

    def interpret(name: str, column: Any) -> Converted:
        if table.labels and name in table.labels:
            values = pd.Series(column, table.index, name=name)
            if isinstance(column, list):
                values = values.mask(values == "")
            return conversion.with_labels(values, table.labels[name])
        if not name:
            return Converted(np.array(list(map(str, column)), object))
        return conversion.converted(name, column, known) if isinstance(column, list) else Converted(column)

    found = {name: interpret(name, column) for name, column in table.columns.items()}
    frame = pd.DataFrame({name: each.values for name, each in found.items()}, table.index)
    frame.attrs = {
        frames.CAUTIONS: {name: each.caution for name, each in found.items() if each.caution},
        frames.STYLES: {name: each.style for name, each in found.items() if each.style},
    }
    return frame


def _without_summaries(table: Cells, interpret: Callable[[Cells], pd.DataFrame]) -> pd.DataFrame:
    frame = interpret(table)
    closing, suspects = summaries.find(frame)
    unit = str(frame.index.name)
    if suspects:
        warn(
            f"{unit.capitalize()} {listed(frame.index[suspects])} may hold totals or means, and is kept. "
            f"If so, remove it, or end the table above it with {_LAST_LINE}."
        )
    if not closing:
        return frame
    which = f"{unit.capitalize()}{'s' * (closing > 1)} {listed(frame.index[-closing:])}"
    warn(
        f"{which} {'hold' if closing > 1 else 'holds'} totals or means of the rows above, and "
        f"{'are' if closing > 1 else 'is'} left out. If that is data, say where it ends with {_LAST_LINE}."
    )
    return interpret(table.first(len(frame) - closing))


def read_cells(
    path: Path,
    separator: str | None,
    encoding: str | None,
    header_line: int | None,
    last_line: int | None,
    sheet: str | None,
) -> Cells:
    separator = _SEPARATOR_NAMES.get(separator or "", separator)
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f'separator must be one character, "tab" or "space", not {separator!r}.')
    encoding = layout.checked_encoding(encoding)
    source = formats.load(path, sheet)
    if source.format in sheets.FORMATS:
        return _from_rows(sheets.rows_of(source), header_line, last_line)
    if source.format != formats.TEXT:
        return _from_typed(typed.read(source._replace(encoding=encoding)), last_line)
    rows, separator = layout.text_rows(layout.decode(source.content, encoding), separator, header_line)
    # Files with semicolons come mostly from places where a dot separates thousands.
    return _from_rows(rows, header_line, last_line)._replace(usual_mark=None if separator == ";" else ".")


def read_with_cells(
    path: FilePath,
    *,
    decimal: str | None,
    date_order: str | None,
    missing: Any,
    last_line: int | None,
    **place: Any,
) -> tuple[pd.DataFrame, Cells]:
    """Return what `read_table` does, and the cells as the file wrote them."""
    options.choice(decimal, "decimal", (None, ".", ","))
    options.choice(date_order, "date_order", (None, *dates.ORDERS))
    last_line = None if last_line is None else options.whole(last_line, "last_line", 1)
    written = table = read_cells(Path(path), last_line=last_line, **place)
    if marks := [] if missing is None else list(np.atleast_1d(np.array(missing, object))):
        if marks[0] in options.MISSING_RULES or str(marks[0]).startswith("--"):
            raise InputError(
                f"Here missing lists the marks of a missing value, such as n.d. or -99, not {marks[0]!r}. "
                'To leave incomplete rows out, fit with missing="drop".'
            )
        blank = _blanking(marks)
        table = table._replace(columns={name: blank(column) for name, column in table.columns.items()})

    def interpret(table: Cells) -> pd.DataFrame:
        return _interpreted(table, decimal, date_order)

    frame = interpret(table) if last_line else _without_summaries(table, interpret)
    frame.attrs[frames.MARKS] = list(map(str, marks))
    return frame.drop(columns="", errors="ignore"), written.first(len(frame))


def read_table(
    path: FilePath,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    last_line: int | None = None,
    sheet: str | None = None,
    missing: Sequence[str | float] | str | float | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read a table from a file, into a frame that is indexed by the file's lines.

    It reads CSV and other text, xlsx, Parquet, Feather and Stata, compressed or not; and with an optional
    package SPSS, SAS, R, xls and ods. The format and the layout are found from the content. Where a file is
    ambiguous, an error or a warning says so, and names the argument that settles it.

    Parameters
    ----------
    path : str or path
        The file to read.
    separator : str, optional
        What divides the columns of a text file: one character, ``"tab"`` or ``"space"``.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The character encoding, such as ``"cp1250"``, of a text file or of another that does not state it.
    header_line, last_line : int, optional
        The line that names the columns, and the last that holds data, counting from 1. Unless the last is
        given, closing rows of totals or means are left out, with a warning.
    sheet : str, optional
        A workbook's sheet, a member of a zip archive, or a data frame in an R workspace.
    missing : list, optional
        Marks of a missing value beyond the usual ones, such as ``["n.d.", -99]``.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year in dates such as 03/04/2024.

    Returns
    -------
    pandas.DataFrame
        The table, with numbers and dates converted. Its index is each row's line in the file, or its number
        from 1 in a format without lines, so that a later error can point to it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import eqrjax as eq
    >>> lines = ["town;rent", "Bonn;812,5", "Kiel;n.d.", "Ulm;790,0"]
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "rents.csv")
    ...     _ = path.write_text("\\n".join(lines))
    ...     frame = eq.read_table(path, missing=["n.d."])
    >>> frame["rent"].to_dict()
    {2: 812.5, 3: nan, 4: 790.0}
    """
    return read_with_cells(
        path,
        separator=separator,
        decimal=decimal,
        encoding=encoding,
        header_line=header_line,
        last_line=last_line,
        sheet=sheet,
        missing=missing,
        date_order=date_order,
    )[0]
