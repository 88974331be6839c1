"""Telling a file's format from its bytes, after taking it out of any compression."""

import bz2
import gzip
import importlib
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import IO, Any, NamedTuple

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import options

MOST_FILE_BYTES = 4 * 10**9
TEXT = "text"
# Text takes about this many times its size in memory while it is read, and other formats the second.
_TEXT_EXPANSION = 12
_BINARY_EXPANSION = 1
_PIECE = 2**24
# An archive inside an archive is common enough. Deeper nesting is not.
_MOST_LAYERS = 3
# The bytes with which each format starts.
_STARTS = {
    b"PAR1": "Parquet",
    b"ARROW1": "Feather",
    b"<stata_dta>": "Stata",
    b"\xd0\xcf\x11\xe0": "xls",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    bytes(12) + b"\xc2\xea\x81\x60": "SAS",
    b"HEADER RECORD*******LIB": "SAS transport",
    b"RDX2\n": "R",
    b"RDX3\n": "R",
    b"X\n\0\0\0": "R",
    b"PK\x03\x04": "zip",
    b"\x1f\x8b": "gzip",
    b"\xfd7zXZ": "xz",
    b"\x28\xb5\x2f\xfd": "zstd",
    **{f"BZh{size}1AY&SY".encode(): "bzip2" for size in range(1, 10)},
}
_BY_SUFFIX = {".dta": "Stata", ".por": "SPSS portable"}
# A workbook is a zip archive with one of these members.
_WORKBOOKS = {"xl/workbook.bin": "xlsb", "[Content_Types].xml": "xlsx", "content.xml": "ods"}
_NOT_DATA = ("metadata", "readme", "licen", "__macosx", ".")


class Source(NamedTuple):
    path: Path
    content: bytes
    format: str
    part: str | None  # the sheet or the table that the caller named, unless an archive had that member
    encoding: str | None = None  # that the caller named


def _open_zstd(stream: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(stream, "zstd")


_OPENERS: dict[str, Callable[[Any], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": _open_zstd,
}


@contextmanager
def reading_as(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's complaint about a damaged file into ours. Each has errors of its own."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except UnicodeError as error:
        raise InputError(
            f"{path} holds text that is not {getattr(error, 'encoding', 'readable')}. "
            "Name its encoding, such as cp1252, with --encoding (encoding= in Python)."
        ) from error
    except Exception as error:
        reason = str(error).partition("\n")[0] or type(error).__name__
        raise InputError(f"{path} cannot be read as {kind} ({reason}). Save it again.") from error


def reader_for(source: Source, module: str, package: str, extra: str) -> Any:
    """Import an optional library, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{source.path} is in {source.format} format, which needs the package {package}. "
            f"Run: pip install {package}. It is also eqrjax's extra [{extra}]."
        ) from error


def announce(what: str, chosen: str, names: Sequence[str]) -> None:
    if len(names) > 1:
        warn(
            f"Reading {what} {chosen!r}, one of {listed(names)}. "
            "Choose another with --sheet (sheet= in Python)."
        )


def _format_of(content: bytes, name: PurePath) -> str:
    found = (kind for start, kind in _STARTS.items() if content.startswith(start))
    return next(found, _BY_SUFFIX.get(name.suffix.lower(), TEXT))


def _refuse_too_large(size: int, path: Path, kind: str) -> None:
    if size > MOST_FILE_BYTES:
        raise InputError(
            f"{path} holds more than {MOST_FILE_BYTES / 1e9:g} GB, which is the limit. "
            "Keep only the columns in use, or sample the rows."
        )
    expansion = _TEXT_EXPANSION if kind == TEXT else _BINARY_EXPANSION
    remedy = "Convert it to Parquet, or keep only the columns in use."
    options.fits_in_memory(size * expansion / options.BYTES_PER_NUMBER, f"Reading {path} as {kind}", remedy)


def _bounded(stream: Any, path: Path, name: PurePath, size: int = 0) -> bytes:
    """Read a stream to its end. A small file can unpack to any size, so this checks as it goes."""
    pieces = [stream.read(_PIECE)]
    kind = _format_of(pieces[0], name)
    while pieces[-1]:
        _refuse_too_large(max(size, sum(map(len, pieces))), path, kind)
        pieces.append(stream.read(_PIECE))
    return b"".join(pieces)


def _member(archive: zipfile.ZipFile, part: str | None) -> zipfile.ZipInfo:
    """Return the named member, or else the largest that does not describe the others."""
    members = [member for member in archive.infolist() if not member.is_dir()]
    if named := [member for member in members if part in (member.filename, PurePath(member.filename).name)]:
        return named[0]
    data = [
        member
        for member in members
        if not any(word.lower().startswith(_NOT_DATA) for word in PurePath(member.filename).parts)
    ]
    largest = max(data or members, key=lambda member: member.file_size)
    announce("the member", largest.filename, [member.filename for member in data])
    return largest


def load(path: Path, part: str | None) -> Source:
    """Read a file once, as a pipe requires, and unpack it."""
    name = PurePath(path.name)
    with path.open("rb") as stream:
        content = _bounded(stream, path, name, path.stat().st_size)
    for _ in range(_MOST_LAYERS):
        kind = _format_of(content, name)
        with reading_as(path, kind):
            if kind in _OPENERS:
                name = PurePath(name.stem)
                content = _bounded(_OPENERS[kind](io.BytesIO(content)), path, name)
                continue
            if kind != "zip":
                return Source(path, content, kind, part)
            archive = zipfile.ZipFile(io.BytesIO(content))
            if workbook := next((k for m, k in _WORKBOOKS.items() if m in archive.namelist()), None):
                _refuse_too_large(sum(member.file_size for member in archive.infolist()), path, workbook)
                return Source(path, content, workbook, part)
            member = _member(archive, part)
            name = PurePath(member.filename)
            part = None if part in (member.filename, name.name) else part
            content = _bounded(archive.open(member), path, name, member.file_size)
    raise InputError(f"{path} is compressed several times over. Unpack it first.")
