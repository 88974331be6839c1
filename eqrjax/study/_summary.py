"""Performance measures with their Monte Carlo standard errors (Morris, White and Crowther, 2019)."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

# What is kept for each term of each replication.
OUTCOMES = ("estimate", "truth", "lower", "upper", "failed")
MEASURED = ("replication", *OUTCOMES)


def summarise(replications: "pd.DataFrame") -> "pd.DataFrame":
    """Reduce the frame of `replicate` to one row for each setting, estimator and term.

    The columns are ``bias``, ``variance``, ``mse``, ``coverage`` and ``failed`` (a share), each followed by
    its ``_mcse``, and ``replications``. Failed fits count only in ``failed``. Coverage is NaN for an
    estimator that gives no interval.
    """
    keys = [name for name in replications.columns if name not in MEASURED]
    good = ~replications["failed"]
    error = (replications["estimate"] - replications["truth"]).where(good)
    inside = replications["truth"].between(replications["lower"], replications["upper"]).astype(float)
    rows = replications[keys].assign(
        bias=error,
        variance=0.0,
        mse=error**2,
        coverage=inside.where(good & replications["lower"].notna()),
        failed=1.0 - good,
    )
    errors = rows.groupby(keys, sort=False, dropna=False)["bias"]
    count = errors.transform("count")
    rows["variance"] = (error - errors.transform("mean")) ** 2 * count / np.maximum(count - 1, 1)
    groups = rows.groupby(keys, sort=False, dropna=False)
    table = groups.agg(["mean", "sem"])
    table.columns = [name if statistic == "mean" else f"{name}_mcse" for name, statistic in table.columns]
    return table.assign(replications=groups.size()).reset_index()
