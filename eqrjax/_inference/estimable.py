"""Giving censored data their rows, and saying which levels they can estimate."""

from dataclasses import replace
from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._inference.diagnostics import EXACT_REMEDY, warn_unless_converged
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._run.censored import censored_fits, is_random
from eqrjax.core._censored.rows import CensoredFit

# The range of levels that can be estimated is found to within one of this many steps.
_STEPS = 100
# With fewer uncensored rows than this beyond a quantile, its intervals cover too little.
_FEWEST_BEYOND = 4
# The fit and its errors hold about this many numbers for each row and level, beside those of the terms.
_NUMBERS_A_ROW = 4


def _fit(data: Dataset, levels: np.ndarray, dtype: str) -> CensoredFit:
    return next(censored_fits(data, data.row_weights[None], levels, dtype))


def _range_of_levels(data: Dataset, rows: CensoredFit, dtype: str) -> str:
    """Say which levels can be estimated, by halving the gap between one that can and one that cannot."""

    def is_estimable(step: int) -> bool:
        # As many levels as before use the program that is compiled already.
        count = 1 if rows.path is None else len(rows.tau)
        return bool(_fit(data, np.full(count, step / _STEPS), dtype).estimable[0])

    def last(good: int, bad: int) -> float:
        while abs(bad - good) > 1:
            middle = (good + bad) // 2
            good, bad = (middle, bad) if is_estimable(middle) else (good, middle)
        return good / _STEPS

    below, above = (data.row_weights @ (rows.side == side) / data.count for side in (-1, 1))
    # Censoring touches these levels least.
    likely = [*rows.tau[rows.estimable][:1], (1 + below - above) / 2, 0 if above >= below else 1]
    start = next(filter(is_estimable, np.clip(np.round(np.multiply(likely, _STEPS)), 1, _STEPS - 1)), None)
    if start is None:
        return "No level can be, with these predictors. Use fewer, or merge rare categories."
    lowest, highest = last(start, 0) if below else 0, last(start, _STEPS) if above else 1
    return (
        f"The levels from {lowest:g} to about {highest:g} can be."
        if above
        else (f"The levels from about {lowest:g} to 1 can be.")
    )


def _categories(data: Dataset) -> dict[str, np.ndarray]:
    """Return the rows of each category, by the words that name it. A factor's reference is one too."""
    groups = {"": np.ones(len(data.y), bool)}
    for name, column in zip(data.names, data.X.T, strict=True):
        if np.isin(column, (0, 1)).all():
            groups |= {f" where {name!r} is {value}": column == value for value in (1, 0)}
            if "[" in name and ":" not in name:
                reference = f" in the reference category of {name.partition('[')[0]!r}"
                groups[reference] = groups.get(reference, True) & (column == 0)
    return groups


def _warn_of_few_beyond(data: Dataset, rows: CensoredFit) -> None:
    """Warn where censoring hides nearly all the rows beyond a quantile, or those of some category."""
    groups = _categories(data)
    members = np.array(list(groups.values())) * data.row_weights
    residuals = data.y - rows.intercept[:, None] - rows.coef @ data.X.T
    for side in np.unique(rows.side[rows.side != 0]):
        seen = ((side * residuals > 0) & (rows.side == 0) & (rows.shares > 0)) @ members.T
        without_censoring = np.outer(rows.tau if side < 0 else 1 - rows.tau, members.sum(axis=1))
        are_few = rows.estimable[:, None] & (seen < _FEWEST_BEYOND) & (without_censoring > 2 * _FEWEST_BEYOND)
        if are_few.any():
            levels, where = rows.tau[are_few.any(axis=1)], list(groups)[are_few.any(axis=0).argmax()]
            warn(
                f"At tau = {listed(levels)}, fewer than {_FEWEST_BEYOND} uncensored rows "
                f"lie {'below' if side < 0 else 'above'} the fit{where}. "
                "Estimates there can be biased, and intervals too short. "
                "Prefer a level further from the censored side."
            )


def with_rows(data: Dataset, levels: np.ndarray, dtype: Any, fewest: int = 1) -> tuple[Dataset, np.ndarray]:
    """Return the data with each level's rows, if they are censored, and which levels can be estimated.

    It is an error if fewer than ``fewest`` can.
    """
    if data.side is None:
        return data, np.ones(len(levels), bool)
    dtype = options.floating_type(dtype)
    data.require_enough_weight()
    held = len(levels) * len(data.y) * (_NUMBERS_A_ROW + data.order)
    options.fits_in_memory(held, "A censored fit and its errors", "Fit fewer levels at a time.")
    rows = _fit(data, levels, dtype)
    estimable = np.asarray(rows.estimable)
    if not estimable.all():
        cause = "too few rows have their quantile inside the limits"
        if is_random(data):
            cause = f"the quantile lies beyond the {'last' if (rows.side > 0).any() else 'first'} event"
        message = (
            f"At tau = {listed(levels[~estimable])} nothing can be estimated: in all the data, or in some "
            f"category of them, {cause}. {_range_of_levels(data, rows, dtype)}"
        )
        if estimable.sum() < fewest:
            raise InputError(message + f" This model needs {fewest} of them." * (fewest > 1))
        warn(f"{message} A level that cannot be is NaN, and is left out of tables and plots.")
    warn_unless_converged(levels[estimable], np.asarray(rows.converged)[estimable], EXACT_REMEDY)
    _warn_of_few_beyond(data, rows)
    return replace(data, censored=rows), estimable
