"""A study's finished replications on disk."""

import functools
import hashlib
import inspect
import json
import os
from pathlib import Path
from typing import Any

import jax
import numpy as np

from eqrjax._errors import InputError
from eqrjax._files import atomic_write

FORMAT_VERSION = 1

Columns = dict[str, np.ndarray]


def describe(value: Any, seen: tuple[int, ...] = ()) -> str:
    """Return text that changes when a value does, and is the same in every process.

    A function is described by its source, its defaults and the values that it refers to. Of the other
    functions that it calls, only those of its own module are followed.
    """
    if id(value) in seen:
        return "itself"
    inner = functools.partial(describe, seen=(*seen, id(value)))
    if isinstance(value, functools.partial):
        return inner((value.func, value.args, value.keywords))
    if isinstance(value, np.ndarray | jax.Array):
        return f"{value.shape} {hashlib.sha256(np.asarray(value).tobytes()).hexdigest()}"
    if isinstance(value, dict):
        return repr([(key, inner(item)) for key, item in value.items()])
    if isinstance(value, list | tuple | range):
        return repr([inner(item) for item in value])
    if callable(value) and inspect.isfunction(function := inspect.unwrap(value)):
        try:
            source = inspect.getsource(function)
        except OSError:
            source = repr(
                (
                    function.__code__.co_code,
                    [c for c in function.__code__.co_consts if not inspect.iscode(c)],
                    function.__code__.co_names,
                )
            )
        found = inspect.getclosurevars(function)
        own = {
            k: v
            for k, v in sorted(found.globals.items())
            if not callable(v) or getattr(v, "__module__", None) == function.__module__
        }
        return inner((source, function.__defaults__, function.__kwdefaults__, dict(found.nonlocals), own))
    return (
        repr(value)
        if value is None or isinstance(value, str | int | float | np.generic)
        else type(value).__qualname__
    )


class Store:
    """A folder with the study's description and a file for each finished chunk; or none, keeping nothing."""

    def __init__(self, folder: str | os.PathLike | None, config: dict[str, Any]) -> None:
        self.folder = None if folder is None else Path(folder)
        if self.folder is None:
            return
        digests = {
            name: hashlib.sha256(describe(value).encode()).hexdigest() for name, value in config.items()
        }
        path = self.folder / "study.json"
        self.folder.mkdir(parents=True, exist_ok=True)
        if not path.exists():
            with atomic_write(path) as stream:
                stream.write(
                    json.dumps({"format_version": FORMAT_VERSION, "config": digests}, indent=1).encode()
                )
        try:
            stored = json.loads(path.read_text())
            is_newer, changed = (
                stored["format_version"] > FORMAT_VERSION,
                [name for name in digests if stored["config"][name] != digests[name]],
            )
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged, or is not a study's. Give another folder.") from error
        if is_newer:
            raise InputError(f"{folder} was written by a newer eqrjax. Upgrade to resume it.")
        if changed:
            raise InputError(
                f"{folder} holds a study with a different {' and '.join(changed)}, so it cannot be "
                "resumed. Give another folder, or delete that one."
            )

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
            with atomic_write(
                self.folder / f"{cell}.{chunk['replication'][0]}-{chunk['replication'][-1]}.npz"
            ) as stream:
                np.savez(stream, allow_pickle=False, **chunk)
