"""Checks on the restrictions that a caller asks to test."""

from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._input import options
from eqrjax._input.frames import as_array


def restrictions(hypothesis: Any, names: tuple[str, ...], levels: int) -> np.ndarray:
    """Return a matrix with a column for each slope, of one level or of all."""
    p = len(names)
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(listed, list | tuple) and listed and all(isinstance(name, str) for name in listed):
        return np.eye(p)[[options.column_index(name, names, "hypothesis") for name in listed]]
    matrix = np.atleast_2d(as_array(hypothesis, "hypothesis"))
    if (
        matrix.ndim > 2
        or not matrix.size
        or matrix.shape[1] not in (p, p * levels)
        or not np.isfinite(matrix).all()
    ):
        raise InputError(
            "hypothesis must be predictors' names, "
            f"or a finite matrix with {p} columns (one test a level) "
            f"or {p * levels} (one test across levels), but has shape {matrix.shape}."
        )
    if not matrix.any(axis=1).all():
        raise InputError(f"Row {np.argmin(matrix.any(axis=1))} of hypothesis is all zeros. Remove it.")
    return matrix


def values(value: Any, count: int) -> np.ndarray:
    found = as_array(value, "value")
    if found.shape not in ((), (count,)) or not np.isfinite(found).all():
        raise InputError(
            f"value must be a finite number or have one entry for each of the {count} restrictions."
        )
    return found
