"""The errors of any smooth function of the estimates, from its derivatives."""

from collections.abc import Callable
from typing import Any

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference import intervals
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax._input.frames import as_array

# Derivatives are central differences over this share of a standard error, so that any function will do.
_STEP = 1e-3


def _values(function: Callable[[np.ndarray], Any], estimates: np.ndarray) -> np.ndarray:
    found = np.ravel(as_array(function(estimates), "What function returns"))
    if not np.isfinite(found).all():
        raise InputError(
            "function is not finite at the estimates, or right beside them, so it has no standard error. "
            "Look for a division by zero, the logarithm of a number that is not positive, "
            "or a level that censoring hides."
        )
    return found


def _derivatives(
    function: Callable[[np.ndarray], Any], estimates: np.ndarray, steps: np.ndarray
) -> np.ndarray:
    """Return them as (values, K, terms). An estimate that the model fixes has none."""
    found = np.zeros((len(_values(function, estimates.copy())), *estimates.shape))
    for k, term in np.argwhere(steps > 0):
        above, below = estimates.copy(), estimates.copy()
        step = max(steps[k, term], np.spacing(abs(estimates[k, term])) / _STEP)
        above[k, term] += step
        below[k, term] -= step
        width = above[k, term] - below[k, term]
        found[:, k, term] = (_values(function, above) - _values(function, below)) / width
    return found


def table(
    function: Callable[[np.ndarray], Any], uncertainty: Uncertainty, confidence: float
) -> dict[str, Any]:
    """Return the estimate, error, limits and p-value of each value of a function of (K, terms) estimates."""
    covariance, estimates = uncertainty.covariance, uncertainty.fitted.estimates
    values = _values(function, estimates.copy())
    derivatives = _derivatives(function, estimates, _STEP * np.nan_to_num(covariance.errors(), nan=1))
    if not covariance.across_levels and (derivatives.any(axis=2).sum(axis=1) > 1).any():
        raise InputError("This kind says nothing of how levels vary together. Use the default kind.")
    errors = np.array(
        [np.linalg.norm(covariance.factor_of(each[None])) if each.any() else 0 for each in derivatives]
    )
    dof = np.where(derivatives != 0, uncertainty.dof, uncertainty.fitted.residual_dof).min(axis=(1, 2))
    lower, upper = intervals.student(values, errors, dof, confidence).T
    p_values = intervals.student_p_values(values, errors, dof)
    return {"estimate": values, "se": errors, "lower": lower, "upper": upper, "p_value": p_values}
