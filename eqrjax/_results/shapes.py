"""The shapes that a result's arrays must have, by which a damaged file is known when it is opened."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

_Class = TypeVar("_Class", bound=type)

_AXES: dict[type, dict[str, str]] = {}


def axes(**of_fields: str) -> Callable[[_Class], _Class]:
    """State the axes of a class's arrays, which hold for its subclasses too.

    A name is one size throughout a result, _ is any size, and * stands for the further axes of a fit of
    several responses. The sizes p, k, terms and enveloped come from the names of the columns.
    """

    def register(kind: _Class) -> _Class:
        _AXES[kind] = of_fields
        return kind

    return register


def _fields(value: Any) -> dict[str, Any]:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return value._asdict() if hasattr(value, "_asdict") else {}


def _arrays(value: Any) -> Iterator[tuple[str, str, Any]]:
    """Yield the name, the axes and the value of each array that has a stated shape."""
    stated = {name: text for base in type(value).__mro__ for name, text in _AXES.get(base, {}).items()}
    for name, field in _fields(value).items():
        if name not in stated:
            yield from _arrays(field)
        elif field is not None:
            several = field.values() if isinstance(field, dict) else field
            for array in several if isinstance(field, dict | tuple) else [field]:
                yield name, stated[name], array


def check(result: Any) -> None:
    """Raise a ValueError unless the arrays agree with each other, and with the names of the columns."""
    data = result._data
    is_multiple = np.ndim(data.y) == 2
    p, k = len(data.names), len(data.responses)
    sizes = {"p": p, "k": k, "terms": 1 + p + k * is_multiple, "given": len(data.y) + len(data.dropped)}
    sizes["enveloped"] = p - len(getattr(result, "_keep", ()))
    for name, stated, array in _arrays(result):
        names = stated.replace("*", "M D" * is_multiple).replace("responses", "k" * is_multiple).split()
        kinds = "biufU" if name == "_selection" else "biuf"
        if not isinstance(array, np.ndarray) or array.dtype.kind not in kinds:
            raise ValueError(f"{name} is not an array of numbers")
        expected = (
            size if axis == "_" else sizes.setdefault(axis, size)
            for axis, size in zip(names, array.shape, strict=False)
        )
        if array.ndim != len(names) or array.shape != tuple(expected):
            raise ValueError(f"{name} has the shape {array.shape}, which does not fit the rest")
    if not all(0 <= index < p for index in (*data.categorical, *getattr(result, "_keep", ()))):
        raise ValueError("it refers to a column that it does not have")
