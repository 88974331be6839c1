"""How strongly the instruments move each endogenous column."""

from dataclasses import replace
from typing import Any

import numpy as np

from eqrjax._inference import wald
from eqrjax._inference.fitted import Fitted
from eqrjax._inference.least_squares import least_squares
from eqrjax._models.iv.run import stage_of
from eqrjax.core._inference.sample import whitened

# The rule of Staiger and Stock (1997).
WEAK_F = 10


def first_stages(fitted: Fitted) -> list[dict[str, Any]]:
    """Return each endogenous column's F statistic, given the others (Sanderson and Windmeijer, 2016)."""
    data, weights = fitted.data, fitted.data.row_weights
    stage = stage_of(data)
    every = stage.with_exogenous(data.X)
    basis = whitened(every, weights)[0]
    centred = data.X - np.average(data.X, axis=0, weights=weights)
    unit = centred / np.sqrt(weights @ centred**2)
    predicted = basis.T * weights @ unit
    count, rows = len(stage.names), []
    for j in stage.explained:
        others = np.delete(np.arange(len(data.names)), j)
        # What two-stage least squares on the other predictors leaves of this one.
        left = unit[:, j] - unit[:, others] @ np.linalg.lstsq(predicted[:, others], predicted[:, j])[0]
        own = replace(data, X=basis[:, 1:], y=left, names=tuple(map(str, range(every.shape[1]))), coding=None)
        found = least_squares(fitted._replace(data=own), data.dependence)
        slopes, covariance = found.fitted.estimates[0, -count:], found.covariance
        statistic = wald.of_zero(slopes, covariance.within()[0, -count:, -count:], covariance.units).statistic
        df = count - len(stage.explained) + 1
        share = slopes @ slopes / (weights @ left**2)
        rows.append({"term": data.names[j], "F": statistic / df, "df": df, "partial_r2": share})
    return rows
