"""The file format: a zip archive of one JSON manifest and NumPy arrays. Opening one runs no code from it.

The names in the manifest are the format. Renaming a registered class's tag or field needs a new version,
and a migration from the old one. A new field does not, if its default gives older files their old behaviour.
"""

from __future__ import annotations

import dataclasses
import json
import math
import os
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from eqrjax import _former_paths
from eqrjax._errors import InputError
from eqrjax._files import atomic_write
from eqrjax._inference.held_out import HeldOut
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.effects import Absorbed, EffectSet
from eqrjax._input.first_stage import FirstStage
from eqrjax._input.folds import Folds
from eqrjax._input.formula import Coding
from eqrjax._input.formula.variables import ColumnType
from eqrjax._results import shapes
from eqrjax._run.units import Units
from eqrjax._selection.averaging import Average
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._censored.rows import CensoredFit
from eqrjax.core._inference.dependence import Dependence

__getattr__ = _former_paths.forwarder(__name__)

FORMAT_VERSION = 1
_MANIFEST = "eqrjax.json"
_CLASSES: dict[str, type] = {}

_Class = TypeVar("_Class", bound=type)


def saved_as(tag: str, **axes: str) -> Callable[[_Class], _Class]:
    """Let a dataclass or NamedTuple be saved, under a tag that never changes. State its arrays' axes."""

    def register(kind: _Class) -> _Class:
        _CLASSES[tag] = kind
        return shapes.axes(**axes)(kind)

    return register


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    tags = {kind: tag for tag, kind in _CLASSES.items()}
    if type(value) in tags:
        names = (
            [f.name for f in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else value._fields
        )
        return {
            "class": tags[type(value)],
            "fields": {name: _encode(getattr(value, name), arrays) for name in names},
        }
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        arrays.append(value)
        return {"array": len(arrays) - 1, "shape": list(value.shape)}
    if isinstance(value, np.generic):
        return _encode(value.item(), arrays)
    if isinstance(value, dict):
        return {"dict": [[_encode(k, arrays), _encode(v, arrays)] for k, v in value.items()]}
    if isinstance(value, tuple | list):
        return {"tuple" if isinstance(value, tuple) else "list": [_encode(item, arrays) for item in value]}
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": repr(value)}
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(
        f"This fit holds {value!r}, of type {type(value).__name__}, which cannot be saved. Fit it again."
    )


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    match value:
        case {"class": tag, "fields": fields}:
            return _CLASSES[tag](**{name: _decode(item, archive) for name, item in fields.items()})
        case {"array": int(index)}:
            with archive.open(f"{index}.npy") as stream:
                array = np.lib.format.read_array(stream, allow_pickle=False)
            if list(array.shape) != value.get("shape", list(array.shape)):
                raise ValueError(f"array {index} has the shape {array.shape}, and not that which was saved")
            return array
        case {"dict": pairs}:
            return {_decode(k, archive): _decode(v, archive) for k, v in pairs}
        case {"tuple": items}:
            return tuple(_decode(item, archive) for item in items)
        case {"list": items}:
            return [_decode(item, archive) for item in items]
        case {"float": text}:
            return float(text)
        case dict() | list():
            raise ValueError("unknown entry in the manifest")
    return value


def save(result: Any, path: str | os.PathLike) -> None:
    arrays: list[np.ndarray] = []
    manifest = {"format_version": FORMAT_VERSION, "result": _encode(result, arrays)}
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest), zipfile.ZIP_DEFLATED)
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: str | os.PathLike) -> Any:
    with Path(path).open("rb") as stream:
        try:
            archive = zipfile.ZipFile(stream)
            options.fits_in_memory(
                sum(m.file_size for m in archive.infolist()) / 8, str(path), "Open it on a larger machine."
            )
            manifest = json.loads(archive.read(_MANIFEST))
            if manifest["format_version"] > FORMAT_VERSION:
                raise InputError(
                    f"{path} has format version {manifest['format_version']}, from a newer eqrjax; "
                    f"this release reads up to version {FORMAT_VERSION}. Upgrade eqrjax to open it."
                )
            result = _decode(manifest["result"], archive)
            if not hasattr(result, "summary"):
                raise ValueError("it holds no result")
            shapes.check(result)
        except InputError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            RuntimeError,
            OSError,
            MemoryError,
        ) as error:
            raise InputError(
                f"{path} is not a saved eqrjax fit, or is truncated or damaged ({error}). "
                "Copy or save it again."
            ) from error
    return result


_PER_ROW = dict.fromkeys(["weights", "lower", "upper", "groups", "variables"], "n")
saved_as("dataset", X="n p", y="n responses", dropped="dropped", row_keys="given", **_PER_ROW)(Dataset)
_PER_LEVEL = dict.fromkeys(["intercept", "converged", "estimable", "tau"], "asked")
saved_as(
    "censored_fit",
    coef="asked p",
    response="asked n",
    shares="asked n",
    side="n",
    path="_ terms",
    **_PER_LEVEL,
)(CensoredFit)
saved_as("absorbed", time="n")(Absorbed)
saved_as("first_stage", values="n _")(FirstStage)
saved_as("effect_set", cells="_ _", codes="n")(EffectSet)
saved_as("coding")(Coding)
saved_as("column_type")(ColumnType)
saved_as("units", x_center="p", x_scale="p")(Units)
saved_as("prior")(Prior)
saved_as("dependence", clusters="n")(Dependence)
saved_as("folds", train="folds n", held="folds n")(Folds)
saved_as("held_out", residuals="K held", weights="held")(HeldOut)
saved_as("average", shares="candidates K", estimates="candidates K terms", bases="candidates K enveloped _")(
    Average
)
