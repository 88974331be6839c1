"""The restrictions that turn a larger model into a smaller one."""

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input.columns import rounding
from eqrjax._input.dataset import Dataset
from eqrjax.core._inference.sample import whitened

# A column is a combination of others if they leave less than this share of its length.
_SPANNED = 1e-6


def _require_same_rows(larger: Dataset, smaller: Dataset) -> None:
    if len(larger.y) != len(smaller.y):
        raise InputError(
            f"The fits have {len(larger.y)} and {len(smaller.y)} rows, so neither is nested in the other. "
            "If rows were dropped as missing, fit both to the rows that the larger one keeps."
        )
    if not (np.array_equal(larger.y, smaller.y) and np.array_equal(larger.row_weights, smaller.row_weights)):
        raise InputError(
            "The fits have different responses, weights or orders of rows, so neither is nested in the "
            "other. Fit both to the same data."
        )


def _require_same_effects(*both: Dataset) -> None:
    first, second = (
        {each.codes.tobytes() for each in data.effects.sets} if data.effects else None for data in both
    )
    if first != second:
        raise InputError("The fits absorb different effects, which cannot be tested. Give both the same.")


def _left_out(larger: Dataset, smaller: Dataset) -> np.ndarray | None:
    """Return which of the larger model's terms the smaller lacks, if that is all that differs."""
    position = {name: j for j, name in enumerate(larger.names)}
    shared = [position.get(name, -1) for name in smaller.names]
    if -1 in shared or not np.array_equal(larger.X[:, shared], smaller.X):
        return None
    if smaller.intercept and not larger.intercept:
        return None
    is_absent = ~np.isin(np.arange(len(larger.names)), shared)
    return np.append(larger.intercept and not smaller.intercept, is_absent)


def _by_span(larger: Dataset, smaller: Dataset) -> np.ndarray:
    weights = larger.row_weights
    matrix, transform = whitened(larger.X, weights, larger.intercept)
    both_centred = larger.intercept and smaller.intercept
    columns = smaller.design[:, smaller.free]
    sizes = np.sqrt(weights @ np.square(columns))
    if both_centred:
        columns[:, 1:] -= np.average(smaller.X, axis=0, weights=weights)
    lengths = np.sqrt(weights @ np.square(columns))
    columns /= lengths
    # An expression reads a float32 column as decimals, which differ from it by its rounding.
    types = (larger.coding and larger.coding.types) or {}
    tolerance = np.maximum(_SPANNED, rounding(known.storage for known in types.values()) * sizes / lengths)
    inside = matrix.T @ (columns * weights[:, None])
    is_outside = ~(np.sqrt(weights @ np.square(columns - matrix @ inside)) < tolerance)
    if is_outside.any():
        outside = np.array(("the intercept", *smaller.names), object)[smaller.free][is_outside]
        raise InputError(
            f"Neither fit is nested in the other: the larger cannot make {listed(outside)} from its own "
            "columns. To compare such models, use eqrjax.compare."
        )
    beyond = np.linalg.svd(inside).U[:, smaller.order :].T
    found = np.zeros((len(beyond), len(larger.names) + 1))
    found[:, larger.free] = np.linalg.solve(transform[larger.free].T, beyond.T).T
    if both_centred:
        # It is zero already, but for rounding.
        found[:, 0] = 0
    return found


def restrictions(larger: Dataset, smaller: Dataset) -> np.ndarray:
    """Return the (q, 1 + p) combinations of the larger model's terms that are zero in the smaller."""
    _require_same_rows(larger, smaller)
    _require_same_effects(larger, smaller)
    if larger.curves or smaller.curves:
        raise InputError(
            "Fits with penalised curves are not nested. Use wald_test on a linear term, or eqrjax.compare."
        )
    left_out = _left_out(larger, smaller)
    found = _by_span(larger.within, smaller.within) if left_out is None else np.eye(len(left_out))[left_out]
    if not len(found):
        raise InputError(
            "The two fits are the same model, so there is nothing to test. Drop a term from one."
        )
    return found
