"""Finding the table in a text file or a sheet: its encoding, its separator and its header."""

import codecs
import contextlib
import csv
import io
import re
import statistics
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import cells

# In order of preference where two fit equally well. A space stands for any run of blanks.
SEPARATORS = ("\t", ";", ",", "|", " ")
# The layout is judged from the start of a file alone.
_SAMPLE_BYTES = 1000
_SAMPLE_CHARACTERS = 2**20
_SAMPLE_ROWS = 200
# Blanks inside fields are common, so they separate only where they score this many times the next best.
_BLANKS_HANDICAP = 4
# What a row of the right length scores before its numbers count, so that a table of words scores too.
_ROW_SCORE = 0.1
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
# Years, or quarters or months of them, as statistical offices head their columns.
_PERIOD = re.compile(r"(?:1[89]|2[01])\d\d(?:\.0|-?[QMSW]\d\d?|-\d\d)?")
_BLANK_SEPARATED = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')


class Row(NamedTuple):
    line: int
    cells: list[Any]

    @property
    def filled(self) -> int:
        return sum(cell != "" for cell in self.cells)

    @property
    def numbers(self) -> int:
        return sum(bool(cells.readings(cell)) for cell in self.cells)


def _evident_encoding(content: bytes) -> str | None:
    """Return the encoding that a byte-order mark declares, or that the zero bytes of UTF-16 betray."""
    for mark, name in _MARKS:
        if content.startswith(mark):
            return name
    sample = content[:_SAMPLE_BYTES]
    if sample.count(0) <= len(sample) / 4:
        return None
    return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"


def checked_encoding(encoding: str | None) -> str | None:
    """Return Python's own name for the caller's encoding, if one was given."""
    if not encoding:
        return None
    try:
        # This also refuses the codecs that are not for text, such as hex.
        "".encode(encoding)
    except LookupError as error:
        raise InputError(f"There is no encoding named {encoding!r}. Try utf-8, utf-16 or cp1252.") from error
    return codecs.lookup(encoding).name


def decode(content: bytes, encoding: str | None) -> str:
    declared = encoding or _evident_encoding(content)
    try:
        text = content.decode(declared or "utf-8")
    except UnicodeError as error:
        if declared:
            raise InputError(
                f"The file is not valid {declared}. Name its encoding with --encoding, or save it as UTF-8."
            ) from error
        text = content.decode("cp1252", "replace")
        if "\0" not in text:
            warn(
                "The file is not UTF-8, and is read as Windows-1252. "
                "If names look wrong, pass --encoding (encoding= in Python)."
            )
    if "\0" in text.rstrip("\0"):
        line = len(text[: text.index("\0") + 1].splitlines())
        raise InputError(
            f"Line {line} holds a NUL character. If the file is text, remove those. Otherwise it is not a "
            "table in a known format: save it as CSV, xlsx, Parquet or Stata."
        )
    # A byte-order mark survives an explicit encoding, and DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _split_at_blanks(text: str) -> Iterator[Row]:
    for number, line in enumerate(io.StringIO(text, newline=None), 1):
        # NumPy writes its header as a comment.
        fields = _BLANK_SEPARATED.findall(line.strip().removeprefix("# "))
        yield Row(number, [cells.tidy(bare or quoted.replace('""', '"')) for quoted, bare in fields])


def _swallows_a_row(record: list[str], separator: str, width: int) -> bool:
    """Whether a later line of a quoted field has enough separators to be a row of its own."""
    later_lines = (line for field in record for line in field.split("\n")[1:])
    return width > 1 and any(line.count(separator) >= width - 1 for line in later_lines)


def _split_at(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    start = 1
    width = 0
    try:
        for record in reader:
            if reader.line_num > start and _swallows_a_row(record, separator, width):
                raise csv.Error("a quoted field runs on into the next rows")
            yield Row(start, [cells.tidy(field) for field in record])
            start = reader.line_num + 1
            width = len(record) or width
    except csv.Error as error:
        raise InputError(
            f"Line {start} cannot be read: {error}. Look for an unmatched quote in it."
        ) from error


def _split(text: str, separator: str | None) -> Iterator[Row]:
    if separator == " ":
        return _split_at_blanks(text)
    # With no separator, one that cannot occur leaves each line whole but still takes its quotes off.
    return _split_at(text, separator or "\x1f")


def _width(rows: list[Row]) -> int:
    """Return the usual number of fields in the rows that hold numbers."""
    with_numbers = [row for row in rows if row.numbers]
    lengths = Counter(len(row.cells) for row in with_numbers or rows)
    return max(lengths, key=lambda length: (lengths[length], length))


def _is_headed_by_periods(rows: list[Row], index: int) -> bool:
    """Whether all of a row's numbers are years that run one way, over columns that hold something else."""
    header = rows[index]
    places = [j for j, cell in enumerate(header.cells) if cells.readings(cell)]
    years = [str(header.cells[j]) for j in places]
    # Eurostat's first cell says that one year is a heading too.
    if len(years) < 2 and "\\" not in str(header.cells[0]):
        return False
    if not all(map(_PERIOD.fullmatch, years)) or sorted(set(years)) not in (years, years[::-1]):
        return False
    below = [str(row.cells[j]) for row in rows[index + 1 :] for j in places if j < len(row.cells)]
    return not all(_PERIOD.fullmatch(cell) for cell in below if cell)


def _header_candidates(rows: list[Row]) -> list[int]:
    """Return the rows above the first row of data that could name its columns, in order."""
    width = _width(rows)
    full = max(row.filled for row in rows if len(row.cells) == width)
    found = _rows_of_words(rows, width, full)
    complete = [index for index in found if _names_all(rows[index], width, full)]
    if not complete:
        first = next((i for i, row in enumerate(rows) if row.numbers and len(row.cells) >= width - 1), None)
        if first is not None and _is_headed_by_periods(rows, first):
            return [first]
    return complete or found[-1:]


def _rows_of_words(rows: list[Row], width: int, full: int) -> list[int]:
    counts = [row.numbers for row in rows]
    typical = statistics.median_low(counts) or max(counts)
    found: list[int] = []
    for index, row in enumerate(rows):
        if len(row.cells) < width - 1:
            continue
        if 2 * row.numbers > typical:
            break
        if found and (row.numbers or not typical or any(map(cells.is_missing, filter(None, row.cells)))):
            break
        # R leaves its column of row names unnamed, or out of the header altogether.
        names_enough = row.filled >= max(full - 1, min(full, 2)) or _names_all(row, width, full)
        if names_enough and not any(row.cells[width:]):
            found.append(index)
    return found


def _names_all(row: Row, width: int, full: int) -> bool:
    """Whether a row has a name for every column, but perhaps for a first one of row names."""
    if len(row.cells) < width:
        return False
    return row.filled >= (full - 1 if row.cells[0] == "" else full)


def _fitness(text: str, separator: str, header_line: int | None) -> float:
    """Return how well a separator gives a header over rows of numbers, or 0 if it gives no table."""
    rows: list[Row] = []
    with contextlib.suppress(InputError):
        for row in islice((row for row in _split(text, separator) if row.filled), _SAMPLE_ROWS):
            if row.line >= (header_line or 0):
                rows.append(row)
    width = _width(rows) if rows else 0
    if width < 2 or (separator == " " and not any(row.numbers for row in rows)):
        return 0
    headers = _header_candidates(rows)
    if not headers and any(len(row.cells) != width for row in rows):
        return 0
    start = headers[0] if headers else 0
    return sum(_ROW_SCORE + row.numbers / row.filled for row in rows[start:] if len(row.cells) == width)


def _best_separator(sample: str, header_line: int | None) -> str | None:
    scores = {separator: _fitness(sample, separator, header_line) for separator in SEPARATORS}
    blanks = scores.pop(" ")
    best = max(scores, key=lambda separator: scores[separator])
    if blanks > _BLANKS_HANDICAP * scores[best]:
        return " "
    return best if scores[best] else None


def text_rows(text: str, separator: str | None, header_line: int | None) -> tuple[list[Row], str | None]:
    """Return the rows that are not empty, and the separator, which is None for a single column."""
    if hint := re.match(r'"?sep=(.)"?[\r\n]', text):
        text = text[hint.end() - 1 :]
        separator = separator or hint[1]
    if separator is None:
        separator = _best_separator(text[:_SAMPLE_CHARACTERS], header_line)
    return [row for row in _split(text, separator) if any(row.cells)], separator


def _header_index(rows: list[Row], header_line: int | None) -> int:
    if header_line is None:
        found = _header_candidates(rows[:_SAMPLE_ROWS])
    else:
        found = [index for index, row in enumerate(rows) if row.line == header_line]
    option = "Give the header's line with --header-line (header_line= in Python)"
    if not found:
        raise InputError(
            f"No header was found: no line names each column. Add one. {option} if its names are numbers."
        )
    if len(found) > 1:
        first, second = (rows[index].line for index in found[:2])
        raise InputError(
            f"Lines {first} and {second} both look like the header. {option}, and remove any line of units."
        )
    return found[0]


def _without_notes(header: Row, body: list[Row], is_labelled: bool) -> list[Row]:
    """Return the rows of data, less any lines of text below them."""

    def is_note(row: Row) -> bool:
        # A last row that has only a label is data, if labels are what the first column holds.
        if is_labelled and len(row.cells) >= len(header.cells):
            return False
        return header.filled > 1 and row.filled == 1 and bool(row.cells[0]) and not row.numbers

    end = len(body)
    while end and is_note(body[end - 1]):
        end -= 1
    # Whatever else it holds, text is a note if blank lines part it from the last numbers.
    last = next((index for index in reversed(range(end)) if body[index].numbers), end)
    for index in range(last + 1, end):
        if body[index].line > body[index - 1].line + 1:
            end = index
            break
    if end < len(body):
        warn(f"From line {body[end].line} on, the file holds notes below the table, which are skipped.")
    return body[:end]


def _name(cell: Any) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    return " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", str(cell)).split())


def _is_blank_from(row: Row, column: int) -> bool:
    return all(cell == "" for cell in row.cells[column:])


def _column_names(header: Row, body: list[Row], is_labelled: bool) -> list[str]:
    """Return a name for each column of the body. That of a column of row names is empty."""
    names = [_name(cell) for cell in header.cells]
    has_one_more = _width(body[:_SAMPLE_ROWS]) == len(names) + 1
    if has_one_more and 2 * sum(row.cells[-1] != "" for row in body) > len(body):
        labels = [str(row.cells[0]) for row in body]
        counts_up = all(label.isdecimal() for label in labels) and labels == sorted(labels, key=int)
        if len(set(labels)) < len(labels) or not (is_labelled or counts_up):
            raise InputError(
                f"The header on line {header.line} has {len(names)} names, but the rows have one field more. "
                "Name every column."
            )
        names.insert(0, "")
    while len(names) > 1 and not names[-1] and all(_is_blank_from(row, len(names) - 1) for row in body):
        names.pop()
    return names


def table(rows: list[Row], header_line: int | None) -> tuple[list[str], list[Row]]:
    """Return the names and the rows of data, all of one length."""
    if not rows:
        raise InputError("The file is empty.")
    header, *body = rows[_header_index(rows, header_line) :]
    if body and not body[0].numbers and str(body[0].cells[0]).endswith(("(Labels)", "(Codes)")):
        # Eurostat's workbooks name their first column on a line of its own.
        body = body[1:]
    # Joining files end to end repeats their header.
    if repeats := [row.line for row in body if row.cells == header.cells]:
        warn(f"Line {listed(repeats)} repeats the header, and is skipped.")
        body = [row for row in body if row.cells != header.cells]
    is_labelled = not any(cells.readings(row.cells[0]) for row in body[:_SAMPLE_ROWS])
    body = _without_notes(header, body, is_labelled)
    if not body:
        raise InputError("The file has a header but no rows.")
    names = _column_names(header, body, is_labelled)
    for row in body:
        if len(row.cells) < len(names) or not _is_blank_from(row, len(names)):
            raise InputError(
                f"Line {row.line} has {len(row.cells)} fields, but the header has {len(names)}. "
                "Correct that line, or name the separator with --separator (separator= in Python)."
            )
    return names, body
