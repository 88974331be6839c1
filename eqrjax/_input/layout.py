"""Finding the table in a text file or a sheet: its encoding, its separator and its header."""

import codecs
import contextlib
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

from eqrjax._errors import InputError, warn
from eqrjax._input import cells

# In order of preference where two fit equally well. A space stands for any run of blanks.
SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE_ROWS = 200
_BLANKS_HANDICAP = 4
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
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


def decode(content: bytes, encoding: str | None) -> str:
    declared = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if declared is None and content[:1000].count(0) > len(content[:1000]) / 4:
        declared = "utf-16-le" if content[1:1000:2].count(0) > content[:1000:2].count(0) else "utf-16-be"
    try:
        text = content.decode(declared or "utf-8")
    except LookupError as error:
        raise InputError(f"There is no encoding named {encoding!r}. Try utf-8, utf-16 or cp1252.") from error
    except UnicodeError as error:
        if declared:
            raise InputError(
                f"The file is not valid {declared}. Name its encoding with --encoding, or save it as UTF-8."
            ) from error
        text = content.decode("cp1252", "replace")
        if "\0" not in text:
            warn(
                "The file is not UTF-8, and is read as Windows-1252. If names look wrong, pass --encoding "
                "(encoding= in Python)."
            )
    if "\0" in text.rstrip("\0"):
        raise InputError("The file is not a table in a known format. Save it as CSV, xlsx, Parquet or Stata.")
    # A byte-order mark survives an explicit encoding, and DOS ends a file with Ctrl-Z.
    return text.lstrip("\ufeff").rstrip("\0\x1a")


def _split(text: str, separator: str | None) -> Iterator[Row]:
    stream = io.StringIO(text, newline=None)
    if separator == " ":
        for number, line in enumerate(stream, 1):
            # NumPy writes its header as a comment.
            fields = _BLANK_SEPARATED.findall(line.strip().removeprefix("# "))
            yield Row(number, [cells.tidy(bare or quoted.replace('""', '"')) for quoted, bare in fields])
        return
    # With no separator, one that cannot occur leaves each line whole but still takes its quotes off.
    separator = separator or "\x1f"
    reader, start, width = csv.reader(stream, delimiter=separator, skipinitialspace=True), 1, 0
    try:
        for record in reader:
            if (
                reader.line_num > start
                and width > 1
                and any(
                    line.count(separator) >= width - 1 for field in record for line in field.split("\n")[1:]
                )
            ):
                raise csv.Error("a quoted field runs on into the next rows")
            yield Row(start, [cells.tidy(field) for field in record])
            start, width = reader.line_num + 1, len(record) or width
    except csv.Error as error:
        raise InputError(
            f"Line {start} cannot be read: {error}. Look for an unmatched quote in it."
        ) from error


def _width(rows: list[Row]) -> int:
    """Return the usual number of fields in the rows that hold numbers."""
    lengths = Counter(len(row.cells) for row in rows if row.numbers) or Counter(
        len(row.cells) for row in rows
    )
    return max(lengths, key=lambda length: (lengths[length], length))


def _header_candidates(rows: list[Row]) -> list[int]:
    """Return the rows above the first row of data that could name its columns, in order."""
    width, found = _width(rows), list[int]()
    full = max(row.filled for row in rows if len(row.cells) == width)
    typical = sorted(row.numbers for row in rows)[-(len(rows) + 1) // 2 :][0] or max(
        row.numbers for row in rows
    )
    for index, row in enumerate(rows):
        if len(row.cells) < width - 1:
            continue
        if 2 * row.numbers > typical or (
            found and (row.numbers or not typical or any(map(cells.is_missing, filter(None, row.cells))))
        ):
            break
        # R leaves its column of row names unnamed, or out of the header altogether.
        if (row.filled >= max(full - 1, min(full, 2)) or _names_all(row, width, full)) and not any(
            row.cells[width:]
        ):
            found.append(index)
    return [index for index in found if _names_all(rows[index], width, full)] or found[-1:]


def _names_all(row: Row, width: int, full: int) -> bool:
    return len(row.cells) >= width and row.filled + (row.cells[0] == "") >= full


def _fitness(text: str, separator: str, header_line: int | None) -> float:
    """Return how well a separator gives a header over rows of numbers, or 0 if it gives no table."""
    rows: list[Row] = []
    with contextlib.suppress(InputError):
        for row in islice((row for row in _split(text, separator) if row.filled), _SAMPLE_ROWS):
            rows += [row] * (row.line >= (header_line or 0))
    width = _width(rows) if rows else 0
    if width < 2 or (separator == " " and not any(row.numbers for row in rows)):
        return 0
    header = _header_candidates(rows)[:1]
    if not header and any(len(row.cells) != width for row in rows):
        return 0
    return sum(0.1 + row.numbers / row.filled for row in rows[sum(header) :] if len(row.cells) == width)


def text_rows(text: str, separator: str | None, header_line: int | None) -> tuple[list[Row], str | None]:
    """Return the rows that are not empty, and the separator, which is None for a single column."""
    if hint := re.match(r'"?sep=(.)"?[\r\n]', text):
        text, separator = text[hint.end() - 1 :], separator or hint[1]
    if separator is None:
        scores = [_fitness(text[: 2**20], candidate, header_line) for candidate in SEPARATORS]
        # Blanks inside fields are common, so they separate only where nothing else does nearly as well.
        scores[-1] *= scores[-1] > _BLANKS_HANDICAP * max(scores[:-1])
        separator = SEPARATORS[scores.index(max(scores))] if max(scores) else None
    return [row for row in _split(text, separator) if any(row.cells)], separator


def table(rows: list[Row], header_line: int | None) -> tuple[list[str], list[Row]]:
    """Return the names and the rows of data, all of one length."""
    if not rows:
        raise InputError("The file is empty.")
    found = (
        _header_candidates(rows[:_SAMPLE_ROWS])
        if header_line is None
        else [i for i, row in enumerate(rows) if row.line == header_line]
    )
    option = "Give the header's line with --header-line (header_line= in Python)"
    if not found:
        raise InputError(
            f"No header was found: no line names each column. Add one. {option} if its names are numbers."
        )
    if len(found) > 1:
        raise InputError(
            f"Lines {rows[found[0]].line} and {rows[found[1]].line} both look like the header. {option}, "
            "and remove any line of units."
        )
    header, body = rows[found[0]], rows[found[0] + 1 :]
    notes, is_labelled = [], not any(cells.readings(row.cells[0]) for row in body[:_SAMPLE_ROWS])
    # A last row that has only a label is data, if labels are what the first column holds.
    while header.filled > 1 and body and body[-1].filled == 1 and body[-1].cells[0] and not body[-1].numbers:
        if is_labelled and len(body[-1].cells) >= len(header.cells):
            break
        notes.append(body.pop().line)
    if notes:
        warn(f"From line {notes[-1]} on, the file holds notes below the table, which are skipped.")
    if not body:
        raise InputError("The file has a header but no rows.")
    names = [
        f"{cell:g}"
        if isinstance(cell, float)
        else " ".join(re.sub(r"[\x00-\x1f\x7f]", " ", str(cell)).split())
        for cell in header.cells
    ]
    if _width(body[:_SAMPLE_ROWS]) == len(names) + 1 and 2 * sum(row.cells[-1] != "" for row in body) > len(
        body
    ):
        labels = [str(row.cells[0]) for row in body]
        counts_up = all(label.isdecimal() for label in labels) and labels == sorted(labels, key=int)
        if len(set(labels)) < len(labels) or not (is_labelled or counts_up):
            raise InputError(
                f"The header on line {header.line} has {len(names)} names, but the rows have one field "
                "more. Name every column."
            )
        names.insert(0, "")
    while (
        len(names) > 1
        and not names[-1]
        and not any(cell != "" for row in body for cell in row.cells[len(names) - 1 :])
    ):
        names.pop()
    for row in body:
        if len(row.cells) < len(names) or any(cell != "" for cell in row.cells[len(names) :]):
            raise InputError(
                f"Line {row.line} has {len(row.cells)} fields, but the header has {len(names)}. Correct "
                "that line, or "
                "name the separator with --separator (separator= in Python)."
            )
    return names, body
