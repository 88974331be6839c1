"""Least squares on a fit's own rows, to stand beside its quantiles in a table or a plot."""

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.uncertainty import Uncertainty
from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.dependence import Dependence, covariance
from eqrjax.core._inference.sample import Whitened


def least_squares(
    fitted: Fitted, dependence: Dependence | None, design: Whitened | None = None
) -> Uncertainty:
    """Fit it as one level, with errors that allow for uneven spread (HC1) and for any dependence.

    With the ``design`` that instruments predict, it is two-stage least squares.
    """
    fitted = fitted._replace(data=fitted.data.within, effects=None)
    data, sample = fitted.data, fitted.sample
    if data.side is not None:
        raise InputError("Least squares is biased on a censored response. Leave least_squares out.")
    if reason := data.why_unidentified(data.row_weights):
        raise InputError(f"Least squares cannot be fitted to these rows. {reason}")
    data.require_enough_weight()
    design = design or sample.whitened()
    estimates = (design.transform @ (design.columns @ (sample.weights * sample.y)))[None]
    influence = design.columns * sample.residuals(estimates)
    found = covariance(
        Linearised(estimates, lambda _: influence, design.transform, design), sample, dependence
    )
    if dependence is None:
        found = found._replace(
            factor=found.factor * np.sqrt(data.count / (data.count - data.order)), dof=np.inf
        )
    return Uncertainty(fitted._replace(levels=np.array([np.nan]), estimates=estimates), found)


def r_squared(fitted: Fitted) -> float:
    data = fitted.data
    center = np.average(data.y, weights=data.row_weights) if data.intercept else 0
    total = data.row_weights @ np.square(data.y - center)
    return float(1 - data.row_weights @ np.square(fitted.residual(0)) / total) if total else np.nan
