"""The settings of a study, from the grid that the caller gave."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import jax
import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax.study._summary import MEASURED

_RESERVED = frozenset({*MEASURED, "estimator", "term", "bias", "variance", "mse", "coverage"})


def _hashable(value: Any, name: str) -> Any:
    if isinstance(value, np.ndarray | np.generic | jax.Array):
        return _hashable(value.tolist(), name)
    if isinstance(value, list | tuple):
        return tuple(_hashable(item, name) for item in value)
    if not isinstance(value, Hashable):
        raise InputError(
            f"The values of {name!r} in grid must be numbers, text or sequences of them, "
            f"not {type(value).__name__}."
        )
    return value


def _combinations(grid: Mapping[str, Any]) -> list[dict[str, Any]]:
    axes = [
        values if isinstance(values, list | tuple | range | np.ndarray) else [values]
        for values in grid.values()
    ]
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def settings_of(grid: Any) -> list[dict[str, Any]]:
    """Return each setting, with values that can key a compiled program."""
    if isinstance(grid, Mapping):
        grid = _combinations(grid)
    if (
        not isinstance(grid, Sequence)
        or not grid
        or not all(isinstance(setting, Mapping) and setting.keys() == grid[0].keys() for setting in grid)
    ):
        raise InputError(
            'grid must map names to lists of values, as in {"n": [50, 200]}, '
            "or list settings that have the same names."
        )
    if taken := set(grid[0]) & _RESERVED:
        raise InputError(f"grid uses the name {listed(taken)}, which the results need. Rename it.")
    return [{name: _hashable(value, name) for name, value in setting.items()} for setting in grid]
