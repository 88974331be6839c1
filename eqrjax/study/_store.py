"""A study's finished replications on disk."""

import contextlib
import json
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from eqrjax._errors import InputError, warn
from eqrjax._files import atomic_write
from eqrjax.study import _format_1
from eqrjax.study._fingerprint import Fingerprinter

FORMAT_VERSION = 3
_PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"

Columns = dict[str, np.ndarray]


def _fingerprints(
    config: dict[str, Any], format_version: int = FORMAT_VERSION
) -> tuple[dict[str, str], bool]:
    """Return a digest of each part of a study, and whether any part uses an object with a state."""
    reader = Fingerprinter(format_version)
    try:
        return {name: reader.digest([value], name) for name, value in config.items()}, reader.saw_objects
    except RecursionError as error:
        raise InputError(
            "The study uses an object too deeply nested to record. Run it without folder=."
        ) from error


def _stored(path: Path, names: Iterable[str]) -> dict[str, Any]:
    try:
        stored = json.loads(path.read_text())
        is_newer = stored["format_version"] > FORMAT_VERSION
        if not is_newer and not set(names) <= set(stored["config"]):
            raise KeyError("config")
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged, or is not a study's. Give another folder.") from error
    if is_newer:
        raise InputError(f"{path.parent} was written by a newer eqrjax. Upgrade to resume it.")
    return stored


def _require_same(path: Path, stored: dict[str, Any], digests: dict[str, str]) -> None:
    if changed := [name for name in digests if stored["config"][name] != digests[name]]:
        python = stored.get("python", _PYTHON)
        otherwise = "" if python == _PYTHON else f" If only Python has changed, resume it under {python}."
        raise InputError(
            f"{path.parent} holds a study with a different {' and '.join(changed)}, so it cannot be resumed. "
            f"Give another folder, or delete that one.{otherwise}"
        )


def _record(path: Path, digests: dict[str, str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    text = json.dumps({"format_version": FORMAT_VERSION, "python": _PYTHON, "config": digests}, indent=1)
    with atomic_write(path) as stream:
        stream.write(text.encode())


def _resume_format_1(path: Path, stored: dict[str, Any], config: dict[str, Any]) -> None:
    """Check such a folder by its own digests, which saw no object's state, and give it the present ones."""
    _require_same(path, stored, _format_1.digests(config))
    try:
        digests, saw_objects = _fingerprints(config)
    except InputError:
        digests, saw_objects = None, True
    if saw_objects:
        warn(
            f"{path.parent} was begun by a release that did not record the objects that a study uses. "
            "It is resumed, but if one of them has changed since, delete the folder."
        )
    if digests is not None:
        with contextlib.suppress(OSError):
            _record(path, digests)


class Store:
    """A folder with the study's description and a file for each finished chunk; or none, keeping nothing."""

    def __init__(self, folder: str | os.PathLike | None, config: dict[str, Any]) -> None:
        self.folder: Path | None = None
        if folder is None:
            return
        self.folder = Path(folder)
        path = self.folder / "study.json"
        if not path.exists():
            _record(path, _fingerprints(config)[0])
        stored = _stored(path, config)
        if stored["format_version"] == 1:
            _resume_format_1(path, stored, config)
            return
        _require_same(path, stored, _fingerprints(config, stored["format_version"])[0])
        if stored["format_version"] < FORMAT_VERSION:
            with contextlib.suppress(OSError, InputError):
                _record(path, _fingerprints(config)[0])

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
