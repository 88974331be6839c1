"""Compiled programs on disk, so that a later process need neither trace nor compile them.

Opening a program runs its code, so the folder must be the user's alone. Nothing here may fail a fit: a store
that is damaged, shared or unwritable costs only the time to compile.
"""

import contextlib
import dataclasses
import functools
import hashlib
import os
import pickle
import platform
import sys
import threading
import time
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import jax
import jaxlib
import numpy as np

from eqrjax._files import atomic_write

MOST_BYTES = 2**29
_SUFFIX = ".program"
# A partial file this many seconds old was left by a process that died.
_ABANDONED = 3600
# A job may use only the code of these layers, which is what a program's key covers.
_JOB_LAYERS = "core", "_run", "_models"
_JOB_MODULES = tuple(f"eqrjax.{layer}." for layer in _JOB_LAYERS)
_LIBRARIES = "jax", "jaxlib", "numpy", "optax", "blackjax"
# JAX's settings with these words in their names do not change what is compiled.
_IRRELEVANT_SETTINGS = "cache", "log", "dump", "default_device", "traceback"
_PROCESSOR_FACTS = "vendor_id", "model name", "flags", "Features", "CPU part"
_JAX_CACHE_HIT = "/jax/compilation_cache/cache_hits"
# These releases of jaxlib print false warnings of an illegal instruction for each program that they load.
_NOISY_RELEASES = "0.10.0", "0.10.1"
_thread = threading.local()


class _Entry(NamedTuple):
    executable: bytes
    in_tree: Any
    out_tree: Any


def folder() -> Path | None:
    """Return the store's folder, or None if it is switched off, cannot be made, or is not private."""
    given = os.environ.get("EQRJAX_CACHE_DIR")
    if given is not None and given.lower() in ("", "0", "off"):
        return None
    try:
        usual = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or "~/.cache"
        path = Path(given or Path(usual, "eqrjax")).expanduser() / "programs"
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):
        return None


def _is_private(status: os.stat_result) -> bool:
    return not hasattr(os, "getuid") or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _processor() -> list[str]:
    with contextlib.suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        return sorted({line for line in lines if line.startswith(_PROCESSOR_FACTS)})
    # Without those facts, a program is trusted only on the machine that made it.
    return [platform.processor(), platform.node()]


def _version(library: str) -> str:
    from importlib.metadata import PackageNotFoundError, version

    with contextlib.suppress(PackageNotFoundError):
        return version(library)
    return ""


@functools.cache
def _surroundings() -> str:
    """Return a digest of our code, the libraries and the processor."""
    package = Path(__file__).parents[1]
    digest = hashlib.sha256(repr([sys.version, *map(_version, _LIBRARIES), *_processor()]).encode())
    for path in sorted(path for layer in _JOB_LAYERS for path in (package / layer).rglob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


def _described(value: Any) -> Any:
    """Return plain values that stand for a static argument in any process, or raise if it is not all ours."""
    if value is None or isinstance(value, str | int | float | np.generic):
        return value
    if isinstance(value, tuple | list):
        return [_described(item) for item in value]
    if not (getattr(value, "__module__", None) or "").startswith(_JOB_MODULES):
        raise LookupError(value)
    if dataclasses.is_dataclass(value):
        return _described([getattr(value, field.name) for field in dataclasses.fields(value)])
    if not isinstance(value, FunctionType):
        raise LookupError(value)
    enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
    return value.__module__, value.__qualname__, _described(enclosed)


@functools.cache
def _matters(setting: str) -> bool:
    return not any(word in setting for word in _IRRELEVANT_SETTINGS)


def settings() -> tuple[tuple[str, str], ...]:
    """Return those of JAX's settings, in this thread, that can change what is compiled."""
    return tuple(sorted((name, repr(value)) for name, value in jax.config.values.items() if _matters(name)))


def key_of(static: Sequence[Any], shapes: str, devices: Sequence[Any]) -> str | None:
    """Return the name of a program, or None if it holds code of the caller's, which no key could cover."""
    if jaxlib.__version__ in _NOISY_RELEASES and devices[0].platform == "cpu":
        return None
    try:
        described = _described(list(static))
        surroundings = _surroundings()
    except (LookupError, OSError):
        return None
    hardware = [(device.client.platform_version, device.device_kind, device.id) for device in devices]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    facts = surroundings, described, shapes, settings(), hardware, cores, os.environ.get("XLA_FLAGS")
    return hashlib.sha256(repr(facts).encode()).hexdigest()


@functools.cache
def _bind_lapack() -> None:
    """JAX finds LAPACK's routines only when it first lowers a call of one. A loaded program would crash."""
    jax.jit(jax.numpy.linalg.cholesky).lower(np.eye(1, dtype=np.float32))


def load(key: str, devices: Sequence[Any]) -> Any:
    """Return a compiled program, or None."""
    from jax.experimental.serialize_executable import deserialize_and_load

    if (place := folder()) is None:
        return None
    path = place / f"{key}{_SUFFIX}"
    # A file can be wrong in any way, and none of them matters.
    with contextlib.suppress(Exception):
        with path.open("rb") as stream:
            if not _is_private(os.fstat(stream.fileno())):
                return None
            digest, content = stream.read(hashlib.sha256().digest_size), stream.read()
        if digest != hashlib.sha256(key.encode() + content).digest():
            return None
        entry = _Entry(*pickle.loads(zlib.decompress(content)))
        if b"lapack_" in entry.executable:
            _bind_lapack()
        compiled = deserialize_and_load(*entry, backend=devices[0].client, execution_devices=devices)
        with contextlib.suppress(OSError):
            path.touch()
        return compiled
    return None


def _trim(place: Path) -> None:
    """Delete the programs that were used longest ago, beyond the limit."""
    found = []
    for entry in os.scandir(place):
        with contextlib.suppress(OSError):
            status = entry.stat()
            if entry.name.endswith(_SUFFIX):
                found.append((status.st_mtime, status.st_size, entry.path))
            elif entry.name.endswith(".partial") and time.time() - status.st_mtime > _ABANDONED:
                os.unlink(entry.path)
    held = 0
    for _, size, path in sorted(found, reverse=True):
        held += size
        if held > MOST_BYTES:
            Path(path).unlink(missing_ok=True)


def _note_hit(event: str, **_: Any) -> None:
    if event == _JAX_CACHE_HIT:
        _thread.had_hit = True


@functools.cache
def _watch_jaxs_cache() -> None:
    jax.monitoring.register_event_listener(_note_hit)


def compile_and_save(key: str | None, compile: Callable[[], Any]) -> Any:
    """Compile a program, and keep it if it has a key and did not come from JAX's own cache.

    XLA writes such a one out again without its machine code, and it fails only when it is run.
    """
    _watch_jaxs_cache()
    _thread.had_hit = False
    compiled = compile()
    if key and not _thread.had_hit:
        save(key, compiled)
    return compiled


def save(key: str, compiled: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    if (place := folder()) is None:
        return
    # Not every back end can write its programs out.
    with contextlib.suppress(Exception):
        content = zlib.compress(pickle.dumps(tuple(serialize(compiled))), level=1)
        with atomic_write(place / f"{key}{_SUFFIX}") as stream:
            os.chmod(stream.name, 0o600)
            stream.write(hashlib.sha256(key.encode() + content).digest() + content)
        _trim(place)
