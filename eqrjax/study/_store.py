"""A study's finished replications on disk."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import json
import os
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._errors import InputError
from eqrjax._files import atomic_write

FORMAT_VERSION = 1
_LIBRARIES = str(Path(os.__file__).parent), str(Path(__file__).parents[1]) + os.sep

Columns = dict[str, np.ndarray]


def _is_users(value: Any) -> bool:
    """Whether a function or module comes from the user's own files, and not from a library."""
    path = getattr(value, "__file__", None) or getattr(getattr(value, "__code__", None), "co_filename", None)
    return path is not None and not path.startswith(_LIBRARIES) and "-packages" not in path


class _Code(NamedTuple):
    """What some code says, with that of the functions inside it."""

    names: list[str]
    instructions: list[Any]


def _parts_of(code: CodeType) -> _Code:
    parts = _Code(list(code.co_names), [code.co_code.hex()])
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            inner = _parts_of(constant)
            parts.names.extend(inner.names)
            parts.instructions.extend(inner.instructions)
        else:
            parts.instructions.append(constant)
    return parts


def _ingredients(function: FunctionType) -> tuple[Any, ...]:
    """Return all that decides what a function of the user's computes. The order is part of the format."""
    names, source = _parts_of(function.__code__)
    with contextlib.suppress(OSError):
        source = [inspect.getsource(function)]
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    modules = [module for module in used.values() if inspect.ismodule(module) and _is_users(module)]
    reached = [vars(module)[name] for module in modules for name in names if name in vars(module)]
    enclosed = [cell.cell_contents for cell in function.__closure__ or ()]
    return source, function.__defaults__, function.__kwdefaults__, enclosed, used, reached


def describe(value: Any, seen: tuple[int, ...] = ()) -> str:
    """Return text that changes when a value does, and is the same in every process.

    A function of the user's is described by its source, its defaults, and all that it refers to. One from a
    library is described by its name.
    """
    if id(value) in seen:
        return "itself"
    inner = functools.partial(describe, seen=(*seen, id(value)))
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, value.keywords))
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return inner(jax.random.key_data(value))
    if hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        if array.dtype == object:
            return inner(array.tolist())
        return f"{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"
    if isinstance(value, dict):
        return repr([(key, inner(item)) for key, item in value.items()])
    if isinstance(value, list | tuple | range):
        return repr([inner(item) for item in value])
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return inner([getattr(value, field.name) for field in dataclasses.fields(value)])
    if callable(value) and inspect.isfunction(function := inspect.unwrap(value)) and _is_users(function):
        return inner(_ingredients(function))
    is_plain = value is None or isinstance(value, str | int | float | os.PathLike)
    return repr(value) if is_plain else getattr(value, "__name__", type(value).__name__)


def _require_same_study(path: Path, digests: dict[str, str], folder: str | os.PathLike) -> None:
    try:
        stored = json.loads(path.read_text())
        is_newer = stored["format_version"] > FORMAT_VERSION
        changed = [name for name in digests if stored["config"][name] != digests[name]]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not a study's. Give another folder.") from error
    if is_newer:
        raise InputError(f"{folder} was written by a newer eqrjax. Upgrade to resume it.")
    if changed:
        raise InputError(
            f"{folder} holds a study with a different {' and '.join(changed)}, so it cannot be resumed. "
            "Give another folder, or delete that one."
        )


class Store:
    """A folder with the study's description and a file for each finished chunk; or none, keeping nothing."""

    def __init__(self, folder: str | os.PathLike | None, config: dict[str, Any]) -> None:
        self.folder: Path | None = None
        if folder is None:
            return
        self.folder = Path(folder)
        digests = {
            name: hashlib.sha256(describe(value).encode()).hexdigest() for name, value in config.items()
        }
        path = self.folder / "study.json"
        self.folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            text = json.dumps({"format_version": FORMAT_VERSION, "config": digests}, indent=1)
            with atomic_write(path) as stream:
                stream.write(text.encode())
        _require_same_study(path, digests, folder)

    def read(self, cell: str) -> list[Columns]:
        import zipfile

        chunks = []
        for path in sorted(self.folder.glob(f"{cell}.*.npz")) if self.folder else ():
            try:
                with np.load(path) as archive:
                    chunks.append(dict(archive))
            except (ValueError, EOFError, zipfile.BadZipFile) as error:
                raise InputError(
                    f"{path} is damaged. Delete it, and its replications will be run again."
                ) from error
        return chunks

    def write(self, cell: str, chunk: Columns) -> None:
        if self.folder:
            indexes = chunk["replication"]
            with atomic_write(self.folder / f"{cell}.{indexes[0]}-{indexes[-1]}.npz") as stream:
                np.savez(stream, allow_pickle=False, **chunk)
