"""What a result says of a censored response, and its quantiles as they would be recorded."""

from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input import options, rows
from eqrjax._input.dataset import Dataset
from eqrjax._input.frames import as_array


def heading(data: Dataset) -> list[str]:
    side, fit = data.side, data.censored
    if side is None:
        return []
    counts = f"{(side < 0).sum()} rows censored from below, {(side > 0).sum()} from above"
    if fit is None:
        return [counts, "The Tobit likelihood assumes asymmetric Laplace errors, and is biased for others"]
    if fit.path is None:
        used = (fit.shares[fit.estimable] * data.row_weights > 0).sum(axis=1)
        sizes = " to ".join(dict.fromkeys(f"{size:,}" for size in (used.min(), used.max())))
        method = f"Fitted to the {sizes} rows whose quantiles lie inside the limits (Powell)"
    else:
        beyond = "lower" if (side > 0).any() else "higher"
        method = f"Assumes random censoring given the predictors, and linear {beyond} quantiles too (Portnoy)"
    hidden = fit.tau[~fit.estimable]
    return [counts, method, *([f"NOT ESTIMABLE at tau = {listed(hidden, 20)}"] if len(hidden) else [])]


def as_recorded(quantiles: np.ndarray, data: Dataset, X: Any, censored: Any) -> np.ndarray:
    """Hold the (n, K) quantiles of the rows ``X`` within the limits that `predict` was given."""
    limits: list[Any] = [data.lower, data.upper]
    if censored is not True and censored is not np.True_:
        limits = list(options.censor_limits(censored, "censored").values())
        for limit in limits:
            if X is None:
                data.check_pairing(limit, "censored")
            else:
                rows.check_pairing(rows.keys_of(rows.labels_of(X)), limit, "censored")
    elif X is not None and limits[0] is not None:
        if any((limit != limit[0]).any() for limit in limits):
            raise InputError(
                "The fit's limits, or its times of follow-up, differ by row. "
                "Give those of the new rows as censored=(lower, upper)."
            )
        limits = [limit[0] for limit in limits]
    lower, upper = (
        as_array(edge if v is None else v, "censored", times=True)
        for v, edge in zip(limits, (-np.inf, np.inf), strict=True)
    )
    if {lower.shape, upper.shape} - {(), (len(quantiles),)} or not (lower < upper).all():
        raise InputError(
            "censored must be (lower, upper) with lower < upper, "
            f"each None, a number or {len(quantiles)} values."
        )
    return np.clip(quantiles.T, lower, upper).T
