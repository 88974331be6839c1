"""Formats that say what type each column has: Parquet, Feather, Stata, SPSS, SAS and R."""

import contextlib
import io
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import options
from eqrjax._input.files import formats
from eqrjax._input.files.formats import Source

if TYPE_CHECKING:
    import pandas as pd

_SECONDS_IN = {"secs": 1, "mins": 60, "hours": 3600, "days": 86_400, "weeks": 604_800}
_ICONV_NAMES = {"mac-roman": "macintosh", "utf-8-sig": "utf-8"}
_STATA_IN_UTF8 = tuple(b"<stata_dta><header><release>%d" % release for release in range(118, 122))


class Typed(NamedTuple):
    frame: "pd.DataFrame"
    labels: dict[str, dict[Any, str]]  # for some columns, the words that stand for their values


def _parquet(source: Source) -> Typed:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(io.BytesIO(source.content))
    cells = file.metadata.num_rows * file.metadata.num_columns
    options.fits_in_memory(
        cells, f"Reading {source.path}", "Keep only the columns in use, or sample the rows."
    )
    return Typed(file.read().to_pandas(), {})


def _feather(source: Source) -> Typed:
    import pyarrow as pa

    return Typed(pa.ipc.open_file(source.content).read_pandas(), {})


def _stata(source: Source) -> Typed:
    import pandas as pd

    with pd.read_stata(io.BytesIO(source.content), iterator=True, convert_categoricals=False) as reader:
        if source.encoding and not source.content.startswith(_STATA_IN_UTF8):
            # pandas would take any older file to be in Latin-1, and has no option for it.
            reader._set_encoding = lambda: setattr(reader, "_encoding", source.encoding)
        frame = reader.read()
        sets = reader.value_labels()
        # pandas has no public way to tell which set of labels belongs to which variable.
        pairs = zip(frame.columns, reader._lbllist, strict=True)
        return Typed(frame, {name: sets[label_set] for name, label_set in pairs if label_set in sets})


def _by_readstat(function: str) -> Callable[[Source], Typed]:
    def read(source: Source) -> Typed:
        import pandas as pd

        extra = source.format.split()[0].lower()
        readstat = formats.reader_for(source, "pyreadstat", "pyreadstat", extra)

        def content(**options: Any) -> Any:
            reader = getattr(readstat, function)
            if not source.encoding or function == "read_por":
                return reader(io.BytesIO(source.content), **options)
            # Only a transport file states no encoding. Another's own holds, unless it proves wrong.
            if function != "read_xport":
                with contextlib.suppress(UnicodeError, readstat.ReadstatError):
                    return reader(io.BytesIO(source.content), **options)
            encoding = _ICONV_NAMES.get(source.encoding, source.encoding.replace("_", "-"))
            return reader(io.BytesIO(source.content), encoding=encoding, **options)

        frame, described = content()
        # A duration comes back as a time of day, which wraps at 24 hours. So it is read again, as seconds.
        if durations := [name for name in frame if pd.api.types.infer_dtype(frame[name]) == "time"]:
            seconds, _ = content(usecols=durations, disable_datetime_conversion=True)
            frame = frame.assign(**{name: _times(seconds[name].to_numpy(), "m", 1) for name in durations})
        return Typed(frame, described.variable_value_labels)

    return read


def _times(values: Any, unit: str, seconds: float) -> Any:
    """Return counts of some unit as dates or durations."""
    import pandas as pd

    counts = np.ma.filled(np.ma.asarray(values).astype(float), np.nan) * seconds * 1e6
    found = np.where(np.isfinite(counts), counts, 0).round().astype(np.int64).astype(f"{unit}8[us]")
    found[~np.isfinite(counts)] = "NaT"
    return pd.array(found)


class _Labelled(NamedTuple):
    values: "pd.Series"
    labels: dict[Any, str]


def _labelled(values: Any, known: dict[str, Any]) -> _Labelled:
    """Return a column that haven took from Stata or SPSS, less the codes that it declares missing."""
    import pandas as pd

    column = pd.Series(np.ma.asarray(values).tolist())
    column = column.mask(column.isin(np.asarray(known.get("na_values", ()))))
    if known.get("na_range") is not None:
        column = column.mask(column.between(*np.asarray(known["na_range"]).tolist()))
    labels = known.get("labels", ())
    names = labels.coords[labels.dims[0]].values if hasattr(labels, "coords") else ()
    return _Labelled(column, dict(zip(np.asarray(labels).tolist(), map(str, names), strict=False)))


def _r(source: Source) -> Typed:
    import pandas as pd

    rdata = formats.reader_for(source, "rdata", "rdata", "r")
    usual = rdata.conversion.DEFAULT_CLASS_MAP

    def frame(columns: dict[str, Any], known: dict[str, Any]) -> Any:
        flat: dict[str, Any] = {}
        labels = {}
        for name, values in columns.items():
            if isinstance(values, _Labelled):
                values, labels[str(name)] = values
            # scale() and poly() leave a matrix in a column.
            parts = np.asarray(values).T if np.ndim(values) == 2 else [getattr(values, "array", values)]
            flat |= {name if len(parts) == 1 else f"{name}.{j}": part for j, part in enumerate(parts, 1)}
        table = usual["data.frame"](flat, known)
        table.attrs["labels"] = labels
        return table

    constructors = dict(usual) | {
        "data.frame": frame,
        "haven_labelled": _labelled,
        "labelled_spss": _labelled,
        "Date": lambda values, _: _times(values, "M", _SECONDS_IN["days"]),
        "POSIXct": lambda values, _: _times(values, "M", 1),
        "difftime": lambda values, known: _times(values, "m", _SECONDS_IN[known["units"][0]]),
        # These integers are held in the bits of floats.
        "integer64": lambda values, _: np.where(
            values.view(np.int64) == -(2**63), np.nan, values.view(np.int64)
        ),
    }
    with warnings.catch_warnings():
        # It warns of each class that it reads as its parent, as it does a tibble.
        warnings.simplefilter("ignore")
        found = rdata.conversion.convert(
            rdata.parser.parse_data(source.content), constructors, default_encoding=source.encoding
        )
    objects = found if source.content.startswith(b"RDX") else {source.part or "": found}
    tables = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not tables:
        raise InputError(f"{source.path} holds no data frame. In R, save one with saveRDS(as.data.frame(x)).")
    if source.part is None:
        formats.announce("the data frame", next(iter(tables)), list(tables))
    elif source.part not in tables:
        raise InputError(f"{source.path} has no data frame {source.part!r}. It has {listed(tables)}.")
    table = tables[source.part or next(iter(tables))].reset_index(drop=True)
    return Typed(table, table.attrs.pop("labels", {}))


_READERS = {
    "Parquet": _parquet,
    "Feather": _feather,
    "Stata": _stata,
    "SPSS": _by_readstat("read_sav"),
    "SPSS portable": _by_readstat("read_por"),
    "SAS": _by_readstat("read_sas7bdat"),
    "SAS transport": _by_readstat("read_xport"),
    "R": _r,
}


def read(source: Source) -> Typed:
    with formats.reading_as(source.path, source.format):
        return _READERS[source.format](source)
