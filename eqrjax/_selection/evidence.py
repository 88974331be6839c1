"""What is known of some candidates, and the selection table in which that is shown."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.held_out import checked_folds
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._input.folds import Folds
from eqrjax.core._numerics import folds as core_folds
from eqrjax.core._selection.averaging import USUAL, Caution

# A selection table, by column. Its rows are the candidates, once for each level if they are judged apart.
Table: TypeAlias = dict[str, np.ndarray]


class Evidence(NamedTuple):
    """Each field has an entry for each candidate, from the most restricted to the least."""

    sizes: np.ndarray  # their dimensions, ranks or penalties
    columns: Table
    losses: np.ndarray = np.empty((0, 0))  # (candidates, rows), on held-out rows
    weights: np.ndarray = np.empty(0)  # of the rows
    excess: np.ndarray = np.empty(0)  # the error of prediction on the χ² scale, or NaN for one of no use
    in_slopes: np.ndarray | float = 0.0  # the squared move of the slopes, over their sampling variance
    offered: np.ndarray | None = None  # all the sizes, if some were dropped untried
    caution: Caution = USUAL


def joined(tables: Sequence[Table]) -> Table:
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def at_level(tau: float, table: Table) -> Table:
    return {"tau": np.full(len(next(iter(table.values()))), tau)} | table


def candidate_sizes(given: Any, argument: str, least: int, largest_default: int, full: int) -> np.ndarray:
    """Return the dimensions or ranks to try, in increasing order."""
    if given is None:
        return np.unique([*range(least, min(full, largest_default + 1)), full])
    if not isinstance(given, Sequence | np.ndarray) or len(given) == 0:
        raise InputError(f"{argument} must list the candidates, such as range(1, 4), not {given!r}.")
    return np.unique([options.whole(size, f"Each of {argument}", least, full) for size in given])


def folds_to_choose(
    argument: str, data: Dataset, folds: Any, generator: np.random.Generator, columns: Any = slice(None)
) -> Folds:
    refusal = f"Cross-validation cannot choose {argument}. {{}} Or give {argument}."
    return checked_folds(data, folds, generator, refusal, columns)


def row_losses(data: Dataset, held: np.ndarray, levels: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """Return each row's mean held-out check loss, as (fits, n), from (folds, fits, 1 + p) estimates."""
    censored = data.rows_at(levels)
    response, shares = (data.y, 1.0) if censored is None else (censored.response, np.asarray(censored.shares))
    return shares * core_folds.row_losses(data.X, response, levels, held, estimates)


def total_and_error(
    pointwise: np.ndarray, weights: np.ndarray, variance_weights: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted sum over the last axis, and its standard error."""
    total = pointwise @ weights
    squares = np.square(pointwise - (total / weights.sum())[..., None])
    return total, np.sqrt(squares @ (weights if variance_weights is None else variance_weights))


def differences(gains: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each candidate's total less the best one's, and the standard error of that difference."""
    return total_and_error(gains - gains[np.argmax(gains @ weights)], weights)


def loss_table(losses: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
    """Return the mean loss of each candidate, its distance from the best, and the standard error of each."""
    total, error = total_and_error(losses, weights)
    difference, difference_error = differences(-losses, weights)
    totals = {"loss": total, "se": error, "loss_diff": np.abs(difference), "se_diff": difference_error}
    return {name: values / weights.sum() for name, values in totals.items()}
