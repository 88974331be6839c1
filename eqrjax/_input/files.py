"""Reading a table from a file, in the forms in which people save one."""

import datetime
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import cells, frames, layout, options

if TYPE_CHECKING:
    import pandas as pd

# Text takes about this many times its size in memory while it is read.
_TEXT_EXPANSION = 12
MOST_FILE_BYTES = 4 * 10**9
_SEPARATOR_NAMES = {"tab": "\t", r"\t": "\t", "space": " "}
# The bytes with which each binary format starts.
_PARQUET = b"PAR1"
_XLSX = b"PK\x03\x04"
_STATA = b"<stata_dta>"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def _sheet_cell(value: Any) -> Any:
    if value is None:
        return ""
    return str(value) if isinstance(value, bool | datetime.date | datetime.time) else cells.tidy(value)


def _page_rows(page: Any) -> list[layout.Row]:
    """Return the rows of one sheet that are not empty, all of one length."""
    # Some programs write a wrong size for the sheet.
    page.reset_dimensions()
    values = [[_sheet_cell(value) for value in row] for row in page.values]
    width = max(map(len, values), default=0)
    rows = (layout.Row(line, found + [""] * (width - len(found))) for line, found in enumerate(values, 1))
    return [row for row in rows if row.filled]


def _sheet_rows(path: Path, sheet: str | None) -> list[layout.Row]:
    """Return the rows of the named sheet, or else of the first that is not empty."""
    import openpyxl

    with path.open("rb") as stream:
        book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
        if sheet is not None and sheet not in book.sheetnames:
            raise InputError(
                f"The workbook has no sheet {sheet!r}. Its sheets are {listed(book.sheetnames)}."
            )
        for page in book.worksheets if sheet is None else [book[sheet]]:
            if rows := _page_rows(page):
                if sheet is None and len(book.sheetnames) > 1:
                    warn(
                        f"Reading sheet {page.title!r}, one of {listed(book.sheetnames)}. "
                        "Choose another with --sheet (sheet= in Python)."
                    )
                return rows
    return []


def _from_columns(
    names: list[str], columns: list[Any], lines: list[int], decimal: str | None, usual: str | None
) -> dict[int, Any]:
    in_file = {mark for column in columns for mark in cells.evidence(column)}
    hints = cells.MarkHints(decimal, in_file, usual)
    return {
        j: cells.convert(name, column, lines, hints)
        for j, (name, column) in enumerate(zip(names, columns, strict=True))
    }


def _from_rows(
    rows: list[layout.Row], header_line: int | None, decimal: str | None, usual: str | None
) -> "pd.DataFrame":
    import pandas as pd

    names, body = layout.table(rows, header_line)
    columns = [[row.cells[j] for row in body] for j in range(len(names))]
    kept = [j for j, name in enumerate(names) if name or any(cell != "" for cell in columns[j])]
    # An unnamed first column holds row names.
    if len(kept) > 1 and not names[kept[0]]:
        kept = kept[1:]
    if unnamed := [j + 1 for j in kept if not names[j]]:
        raise InputError(f"Column {listed(unnamed)} has values but no name. Name it in the header.")
    names = [names[j] for j in kept]
    lines = [row.line for row in body]
    converted = _from_columns(names, [columns[j] for j in kept], lines, decimal, usual)
    frame = pd.DataFrame(converted, pd.Index(lines, name="line")).set_axis(names, axis=1)
    return frames.as_pandas(frame, "The file")


def _stata(path: Path) -> "pd.DataFrame":
    """Read a Stata file. A labelled value becomes text, so that one label among numbers is a stray word."""
    import pandas as pd

    with pd.read_stata(path, iterator=True, convert_categoricals=False) as reader:
        frame = reader.read()
        labels = reader.value_labels()
        # pandas has no public way to tell which set of labels belongs to which variable.
        for name, label_set in zip(frame.columns, reader._lbllist, strict=True):
            known = labels.get(label_set, {})
            values = frame[name]
            if values.isin(list(known)).any():
                frame[name] = values.map(lambda value, known=known: known.get(value, value)).astype(object)
                if values.dropna().isin(list(known)).all():
                    categories = list(dict.fromkeys(known[code] for code in sorted(known)))
                    frame[name] = pd.Categorical(frame[name], categories)
    return frame


def _from_typed(frame: "pd.DataFrame", decimal: str | None) -> "pd.DataFrame":
    import pandas as pd

    if any(frame.index.names) and not set(frame.index.names) & set(frame.columns):
        frame = frame.reset_index()
    frame = frames.as_pandas(frame.rename(columns=cells.tidy), "The file")
    frame = frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
    text = [name for name in frame.columns if pd.api.types.infer_dtype(frame[name]) == "string"]
    columns = [[cells.tidy(cell) for cell in frame[name].fillna("")] for name in text]
    for j, values in _from_columns(text, columns, list(frame.index), decimal, ".").items():
        frame[text[j]] = values
    return frame.dropna(how="all")


def _binary_format(path: Path) -> str | None:
    """Return the name of a file's format, or None for text."""
    with path.open("rb") as stream:
        start = stream.read(len(_STATA))
    if start.startswith(_OLD_EXCEL):
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as xlsx or CSV.")
    if start == _STATA or path.suffix.lower() == ".dta":
        return "Stata"
    if start.startswith(_PARQUET):
        return "Parquet"
    return "xlsx" if start.startswith(_XLSX) else None


def _read_binary(path: Path, kind: str, sheet: str | None) -> "list[layout.Row] | pd.DataFrame":
    import pandas as pd

    try:
        if kind == "xlsx":
            return _sheet_rows(path, sheet)
        return pd.read_parquet(path) if kind == "Parquet" else _stata(path)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        # Each of the three libraries has errors of its own for a damaged file.
        reason = str(error).splitlines()[0] if str(error) else type(error).__name__
        raise InputError(f"{path} cannot be read as {kind} ({reason}). Save it again.") from error


def read_table(
    path: str | os.PathLike,
    *,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    sheet: str | None = None,
) -> "pd.DataFrame":
    """Read CSV, TSV, a whitespace table, xlsx, Parquet or Stata into a frame indexed by the file's lines.

    The format, encoding, separator, header and decimal mark are found from the content. Where the file is
    ambiguous the error says so, and names the argument that settles it. docs/command-line.md has the rules.
    """
    path = Path(path)
    separator = _SEPARATOR_NAMES.get(separator or "", separator)
    options.choice(decimal, "decimal", (None, ".", ","))
    if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
        raise InputError(f'separator must be one character, "tab" or "space", not {separator!r}.')
    size = path.stat().st_size
    if size > MOST_FILE_BYTES:
        raise InputError(
            f"{path} is {size / 1e9:.1f} GB, and the limit is {MOST_FILE_BYTES / 1e9:g} GB. "
            "Keep only the columns in use, or sample the rows."
        )
    kind = _binary_format(path)
    if kind is None:
        numbers_held = size * _TEXT_EXPANSION / options.BYTES_PER_NUMBER
        options.fits_in_memory(numbers_held, f"Reading {path} as text", "Convert it to Parquet.")
        rows, separator = layout.text_rows(layout.decode(path.read_bytes(), encoding), separator, header_line)
        # Files with semicolons come mostly from places where a dot separates thousands.
        usual = None if separator == ";" else "."
        return _from_rows(rows, header_line, decimal, usual)
    found = _read_binary(path, kind, sheet)
    if isinstance(found, list):
        return _from_rows(found, header_line, decimal, ".")
    return _from_typed(found, decimal)
