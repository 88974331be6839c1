"""The rows of a workbook's sheet."""

import datetime
import io
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from eqrjax._errors import InputError, listed
from eqrjax._input import cells
from eqrjax._input.files import formats
from eqrjax._input.files.formats import Source
from eqrjax._input.files.layout import Row

FORMATS = "xlsx", "xls", "xlsb", "ods"
_Book = tuple[list[str], Callable[[str], Iterable[Sequence[Any]]]]


def _cell(value: Any) -> Any:
    if value is None:
        return ""
    is_written_out = isinstance(value, bool | datetime.date | datetime.time)
    return str(value).removesuffix(" 00:00:00") if is_written_out else cells.tidy(value)


def _rows(values: Iterable[Sequence[Any]]) -> list[Row]:
    """Return the rows that are not empty, all of one length."""
    rows = [Row(line, [_cell(value) for value in row]) for line, row in enumerate(values, 1)]
    rows = [row for row in rows if row.filled]
    width = max((len(row.cells) for row in rows), default=0)
    return [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in rows]


def _by_openpyxl(source: Source) -> _Book:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(source.content), read_only=True, data_only=True)

    def values(name: str) -> Iterable[Sequence[Any]]:
        # Some programs write a wrong size for the sheet.
        book[name].reset_dimensions()
        return book[name].values

    shown_first = sorted(book.worksheets, key=lambda page: page.sheet_state != "visible")
    return [page.title for page in shown_first], values


def _by_calamine(source: Source) -> _Book:
    calamine = formats.reader_for(source, "python_calamine", "python-calamine", "excel")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(source.content))

    def values(name: str) -> Any:
        try:
            sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        except TypeError:
            # Older versions lack the option, and newer ones warn unless it is given.
            sheet = book.get_sheet_by_name(name)
        return sheet.to_python(skip_empty_area=False)

    return book.sheet_names, values


def rows_of(source: Source) -> list[Row]:
    """Return the rows of the named sheet, or else of the first that is not empty."""
    with formats.reading_as(source.path, source.format):
        names, values = (_by_openpyxl if source.format == "xlsx" else _by_calamine)(source)
        if source.part is not None:
            if source.part not in names:
                raise InputError(
                    f"The workbook has no sheet {source.part!r}. Its sheets are {listed(names)}."
                )
            return _rows(values(source.part))
        chosen, rows = next(((name, rows) for name in names if (rows := _rows(values(name)))), ("", []))
    if rows:
        formats.announce("sheet", chosen, names)
    return rows
