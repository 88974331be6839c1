"""The candidates that `pls_qr` and `auto_qr` average by default, and their weights before any data."""

import itertools
from collections.abc import Iterable
from typing import Any

import numpy as np

from eqrjax._models.auto.run import MOST_DIMS, Library, Table
from eqrjax.core._linear.penalty_grid import weak_variance

# The grids and the families' weights below were tuned on the prediction trial.
# Neighbouring large dimensions predict almost alike, so not all are tried.
_DIMS = 0, 1, 2, 3, 4, 5, 6, 8, 10, 12, 15, 18, 22, 26, MOST_DIMS
_MOST_DIMS_A_ROW = 0.4
# Each penalty on b₁ is a normal prior under which the spread varies by about one such share of itself.
_SPREADS = np.array([0.15, 0.5, 2.0])
_RIDGES = 12
# The ridge penalties run from `_STRONGEST_RIDGE` times the predictors' largest variance down to
# `_WEAKEST_RIDGE` times a weak direction's. They go lower with over `_ROWS_A_PREDICTOR` rows a predictor.
_STRONGEST_RIDGE = 3.0
_WEAKEST_RIDGE = 0.02
_ROWS_A_PREDICTOR = 10
_LASSOS = 16
# Where the families predict alike, the envelope's slopes are the least noisy.
_FAMILY_WEIGHTS = {"envelope": 3.0, "ridge": 1.0, "lasso": 1.0, "plain": 1 / _RIDGES}

Row = tuple[str, str, int, float, float]


def table_of(rows: Iterable[Row]) -> Table:
    return Table(*map(np.array, zip(*rows, strict=True)))


def _in_every_form(family: str, dims: Any, penalties: Any, count: float) -> list[Row]:
    forms = [("common", 0.0), *(("tied", 1 / (count * spread**2)) for spread in _SPREADS), ("free", 0.0)]
    return [
        (family, form, dim, penalty, spread)
        for dim, penalty, (form, spread) in itertools.product(dims, penalties, forms)
    ]


def default_dims(shrunk: int, count: float) -> np.ndarray:
    return np.unique(np.minimum(_DIMS, min(shrunk, max(1, int(_MOST_DIMS_A_ROW * count)))))


def envelopes(dims: np.ndarray, shared: bool, count: float) -> list[Row]:
    if shared:
        return _in_every_form("envelope", dims, [0.0], count)
    return [("envelope", "own", dim, 0.0, 0.0) for dim in dims]


def everything(library: Library, fewest_rows: float) -> list[Row]:
    """Return the candidates of `auto_qr`. The plain one needs enough rows in every fold."""
    count = library.data.count
    variances = library.shares_of_variance
    weakest = _WEAKEST_RIDGE * weak_variance(variances) * min(1, _ROWS_A_PREDICTOR * library.shrunk / count)
    ridges = np.geomspace(_STRONGEST_RIDGE * (variances.max() or 1), weakest, _RIDGES)
    has_plain = fewest_rows > len(library.data.names) + 1
    plain = [("plain", "free", library.shrunk, 0.0, 0.0)] if has_plain else []
    if library.has_plenty:
        # Little shrinking is called for, and the forms that tie the levels are where a gain is left.
        forms = _in_every_form("ridge", [library.shrunk], ridges[[-4, -1]], count)
        return [row for row in forms if row[1] != "tied" or row[4] == forms[2][4]] + plain
    # The grid's first penalty leaves no slope, as the envelope of dimension 0 does.
    alphas = library.lasso_grid(_LASSOS + 1)[1:]
    rows = envelopes(default_dims(library.shrunk, count), True, count)
    rows += _in_every_form("ridge", [library.shrunk], ridges, count)
    rows += [("lasso", form, library.shrunk, alpha, 0.0) for form in ("free", "common") for alpha in alphas]
    return rows + plain


def prior_weights(table: Table) -> np.ndarray:
    """Share each family's weight among its candidates: equally, or for envelopes in proportion to 1/dim."""
    weights = np.where(table.family == "envelope", 1 / np.maximum(table.dim, 1), 1)
    for family in np.unique(table.family):
        members = table.family == family
        weights[members] *= _FAMILY_WEIGHTS[family] / weights[members].sum()
    return weights
