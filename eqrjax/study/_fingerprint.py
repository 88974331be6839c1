"""A digest of all that decides a study's numbers. What cannot be read into one is refused."""

import dataclasses
import enum
import functools
import hashlib
import importlib.util
import inspect
import os
import re
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path, PurePath
from types import FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from eqrjax._errors import InputError
from eqrjax._former_paths import known_to_studies
from eqrjax._input.formula.variables import ColumnType
from eqrjax.study import _code

_LIBRARY_FOLDERS = Path(sysconfig.get_path("stdlib")), Path(os.__file__).parent, Path(__file__).parents[1]
_PLAIN = str, bytes, int, float, complex, range, slice, PurePath, np.dtype, type(None), type(...)
_WRAPPERS = {property: "fget", functools.cached_property: "func"}
_SPECIAL_METHOD = re.compile(r"_.*_|_make|_replace|_asdict")
_OF_ENUM = re.compile(r"_[^_].*_")


def _is_users(path: str | None) -> bool:
    """Whether code from this file is the user's own. That typed at a prompt has a name such as <stdin>."""
    if path is None or path.startswith("<frozen") or path in ("built-in", "frozen"):
        return False
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(path).parts)
    return not is_installed and not any(map(Path(path).is_relative_to, _LIBRARY_FOLDERS))


def _is_users_module(name: str | None) -> bool:
    module = sys.modules.get(name or "")
    if name == "__main__" or module is None:
        return True
    return _is_users(getattr(module, "__file__", None) or next(iter(getattr(module, "__path__", ())), None))


def _library_name(value: Any) -> str | None:
    """Return the name under which a library offers this very object, if one does."""
    home = getattr(value, "__module__", None) or type(value).__module__
    name = getattr(value, "__name__", None)
    if not isinstance(name, str) or _is_users_module(home):
        return None
    is_fixed = isinstance(value, type | np.ufunc) and not dataclasses.is_dataclass(value)
    is_offered = is_fixed or getattr(sys.modules[home], name, None) is value
    return f"{known_to_studies(home, name)} {name}" if is_offered else None


def _imported_files(modules: list[str]) -> Iterator[bytes]:
    """Yield the text of the user's modules that are imported inside a function, and may not be loaded yet."""
    for module in modules:
        try:
            spec = importlib.util.find_spec(module)
        except (ImportError, ValueError):
            continue
        if spec and spec.origin and _is_users(spec.origin):
            origin = Path(spec.origin)
            files = sorted(origin.parent.rglob("*.py")) if spec.submodule_search_locations else [origin]
            yield from (file.read_bytes() for file in files)


def _attributes_reached(values: list[Any], names: set[str]) -> dict[str, Any]:
    """Return what code with these names can get from the user's modules among the values."""
    reached: dict[str, Any] = {}
    waiting = list(values)
    while waiting:
        module = waiting.pop()
        if isinstance(module, ModuleType) and _is_users_module(module.__name__):
            found = {f"{module.__name__}.{n}": vars(module)[n] for n in sorted(names & set(vars(module)))}
            waiting += [value for name, value in found.items() if name not in reached]
            reached |= found
    return reached


def _enclosed(function: FunctionType) -> dict[str, Any]:
    found = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[name] = cell.cell_contents
        except ValueError:
            continue
    return found


def _of_function(function: FunctionType, read: Callable[[FunctionType], _code.Reading]) -> dict[str, Any]:
    """Return a function's parts. One that a library made, such as a ``vmap``, is what it encloses."""
    parts = _enclosed(function) | {"(defaults)": (function.__defaults__, function.__kwdefaults__)}
    if not _is_users(function.__code__.co_filename):
        return parts | {"(name)": function.__code__.co_qualname}
    code = read(function)
    parts |= {
        name: function.__globals__[name] for name in sorted(code.globals) if name in function.__globals__
    }
    parts |= _attributes_reached([*parts.values(), *(function.__defaults__ or ())], code.names)
    imported = list(_imported_files(code.imports))
    return parts | {"(code)": code.said, "(imports)": imported, "(attributes)": vars(function)}


def _portable_members(kind: type) -> dict[str, Any]:
    """Do as `_of_class`, less what Python adds to a dataclass, a named tuple or an enumeration.

    That differs between its versions. A special method of the user's own counts, however it is decorated.
    """
    members = _of_class(kind)
    for name, member in vars(kind).items():
        function = getattr(member, "__func__", member)
        function = inspect.unwrap(function) if callable(function) else None
        if isinstance(function, FunctionType) and _SPECIAL_METHOD.fullmatch(name):
            members.pop(name, None)
            path = function.__code__.co_filename
            if path != "<string>" and _is_users(path):
                members[name] = member
        elif issubclass(kind, enum.Enum) and _OF_ENUM.fullmatch(name):
            members.pop(name, None)
    return members


def _of_class(kind: type) -> dict[str, Any]:
    members = {
        name: member
        for name, member in vars(kind).items()
        if (inspect.isfunction(member) and not member.__code__.co_filename.startswith("<string"))
        or not (name.startswith(("__", "_abc_")) or inspect.isdatadescriptor(member))
        or isinstance(member, property)
    }
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    members["(fields)"] = [(field.name, field.default, field.default_factory) for field in fields]
    return members | {"(name)": kind.__qualname__, "(bases)": kind.__bases__}


def _of_array(value: Any) -> Any:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        return "key", str(value.dtype), jax.random.key_data(value)
    array = np.asarray(value)
    content = array.tolist() if array.dtype == object else hashlib.sha256(array.tobytes()).hexdigest()
    # A frame's labels and a masked array's mask are not among its values.
    labels: list[Any] = [repr(getattr(value, "schema", None))]
    if hasattr(value, "iloc"):
        frame = value.to_frame() if value.ndim == 1 else value
        orders = [list(getattr(dtype, "categories", ())) for dtype in frame.dtypes]
        labels = [list(frame.columns), np.asarray(frame.index), orders]
    return str(array.dtype), array.shape, content, labels, np.ma.getmask(value).tobytes()


def _is_cache(value: Any, name: Any) -> bool:
    """Whether an attribute is one that the object fills in when it is first read."""
    kind = type(inspect.getattr_static(type(value), str(name), None)).__name__
    return kind in ("cached_property", "lazy_property")


def _pickled_state(value: Any) -> Any:
    if value is np.random.mtrand._rand:  # type: ignore[attr-defined]
        return "NumPy's global generator, which SciPy's distributions refer to"
    if value is sys.stdout or value is sys.stderr:
        return "a standard stream"

    def lasting(part: Any) -> Any:
        if isinstance(part, dict):
            return {key: part[key] for key in sorted(part, key=str) if not _is_cache(value, key)} or None
        return list(part) if isinstance(part, Iterator) else part

    reduced = value.__reduce_ex__(4)
    return reduced if isinstance(reduced, str) else list(map(lasting, reduced))


class Fingerprinter:
    """Digests values. ``saw_objects`` says whether any was an object whose state had to be read."""

    def __init__(self, format_version: int = 3) -> None:
        self._is_portable = format_version >= 3
        self.saw_objects = False
        self._done: dict[int, tuple[Any, str]] = {}
        self._open: set[int] = set()

    def _parts(self, value: Any) -> Any:
        """Return smaller values that together tell this one from any other."""
        if isinstance(value, ModuleType):
            # Its functions count where they are used. Its settings can be reached in too many ways for that.
            settings = vars(value).items() if _is_users_module(value.__name__) else ()
            return value.__name__, {k: v for k, v in settings if isinstance(v, _PLAIN) and k[:2] != "__"}
        if name := _library_name(value):
            return name
        if isinstance(value, FunctionType):
            return _of_function(value, _code.from_source if self._is_portable else _code.from_bytecode)
        if isinstance(value, type):
            return _portable_members(value) if self._is_portable else _of_class(value)
        if isinstance(value, MethodType):
            return value.__func__, value.__self__
        if isinstance(value, functools.partial):
            return value.func, value.args, value.keywords
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, Mapping):
            return type(value), dict(value)
        if isinstance(value, ColumnType) and value.storage is None:
            # A study that holds an older fit knew it without this field.
            return type(value), list(value[:-1])
        if isinstance(value, list | tuple):
            return type(value), list(value)
        if hasattr(type(value), "__array__"):
            return _of_array(value)
        is_wrapper = hasattr(value, "__wrapped__") and not _is_users_module(type(value).__module__)
        if is_wrapper or type(value) in _WRAPPERS:
            return getattr(value, _WRAPPERS.get(type(value), "__wrapped__"))
        self.saw_objects = True
        # A pytree may keep a parameter where a cache could be. NumPyro's list theirs in no fixed order.
        children = jax.tree.leaves(value, is_leaf=lambda node: node is not value)
        return _pickled_state(value), sorted(self.digest(child) for child in children if child is not value)

    def digest(self, value: Any, where: str = "") -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if id(value) in self._open:
            return "itself"
        if id(value) not in self._done:
            self._open.add(id(value))
            # Holding the value keeps its id from passing to another.
            self._done[id(value)] = value, hashlib.sha256(self._text(value, where).encode()).hexdigest()
            self._open.remove(id(value))
        return self._done[id(value)][1]

    def _text(self, value: Any, where: str) -> str:
        if type(value) in (list, tuple):
            return repr([self.digest(item, where) for item in value])
        if type(value) is dict:
            return repr([(self.digest(k), self.digest(v, f"{where} → {k}")) for k, v in value.items()])
        try:
            parts = self._parts(value)
        # An object may raise anything when it is asked to be pickled.
        except Exception as error:
            raise InputError(
                f"The study uses a {type(value).__name__} ({where}), whose state cannot be read, so a change "
                "to it would go unseen on resuming. Create it inside the function, or run without folder=."
            ) from error
        return self.digest(parts, where)
