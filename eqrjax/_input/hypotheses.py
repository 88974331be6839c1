"""Checks on the restrictions that a caller asks to test."""

from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._input import equations, term_names
from eqrjax._input.dataset import Dataset
from eqrjax._input.equations import Equations
from eqrjax._input.frames import as_array


def texts_in(hypothesis: Any) -> list[str]:
    """Return a hypothesis that is text or a sequence of texts, or an empty list for any other."""
    if isinstance(hypothesis, str):
        return [hypothesis]
    is_flat = isinstance(hypothesis, list | tuple) or getattr(hypothesis, "ndim", 0) == 1
    return list(hypothesis) if is_flat and all(isinstance(text, str) for text in hypothesis) else []


def from_texts(texts: list[str], value: Any, data: Dataset) -> Equations:
    """Read names, whose coefficients all equal ``value``, and equations."""
    parts = []
    for text in texts:
        if columns := term_names.find(text, data):
            parts.append(Equations(np.eye(len(data.names) + 1)[1:][columns], np.zeros(len(columns))))
            continue
        parts.append(equations.parse(text, data))
        if "=" in text and as_array(value, "value").any():
            raise InputError(f"The hypothesis {text!r} has its own right side. Leave value out.")
    matrix, constants = (np.concatenate(each) for each in zip(*parts, strict=True))
    return Equations(matrix, constants + values(value, len(matrix)))


def on_slopes(hypothesis: Any, data: Dataset, levels: int) -> np.ndarray:
    """Return a matrix with a column for each slope, of one level or of all, from names or numbers."""
    p = len(data.names)
    if texts := texts_in(hypothesis):
        return np.eye(p)[[j for text in texts for j in term_names.columns_of(text, data, "terms")]]
    matrix = np.atleast_2d(as_array(hypothesis, "hypothesis"))
    if data.censored is not None and matrix.shape[1:] == (p * len(data.censored.tau),):
        is_shown = np.repeat(data.censored.estimable, p)
        if matrix[:, ~is_shown].any():
            raise InputError("hypothesis involves a level that censoring hides. Put zeros in its columns.")
        matrix = matrix[:, is_shown]
    if (
        matrix.ndim > 2
        or not matrix.size
        or matrix.shape[1] not in (p, p * levels)
        or not np.isfinite(matrix).all()
    ):
        raise InputError(
            "hypothesis must be predictors' names, equations as text, "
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
