"""How strongly the instruments move each endogenous column."""

from dataclasses import replace
from typing import Any

import numpy as np

from eqrjax._inference.fitted import Fitted
from eqrjax._inference.least_squares import least_squares
from eqrjax._models.iv.run import stage_of
from eqrjax.core._inference.sample import whitened

# The rule of Staiger and Stock (1997).
WEAK_F = 10


def first_stages(fitted: Fitted) -> list[dict[str, Any]]:
    """Return each endogenous column's F statistic, given the others (Sanderson and Windmeijer, 2016).

    It is the effective F of Montiel Olea and Pflueger (2013), which inverts no covariance. So it stays sound
    with few clusters for each instrument, or with instruments that single out a few rows.
    """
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
        # Only the combinations of the instruments that do not predict the other endogenous columns count.
        taken = predicted[-count:, [other for other in stage.explained if other != j]]
        free = np.linalg.svd(taken)[0][:, taken.shape[1] :]
        slopes = found.fitted.estimates[0, -count:]
        noise = np.trace(free.T @ found.covariance.within()[0, -count:, -count:] @ free)
        rows.append(
            {
                "term": data.names[j],
                "F": slopes @ slopes / noise if noise > 0 else np.inf,
                "df": free.shape[1],
                "partial_r2": slopes @ slopes / (weights @ left**2),
            }
        )
    return rows
