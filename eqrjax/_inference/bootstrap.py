"""The bootstrap of any estimator that can be run again on other weights."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import ConvergenceWarning, InputError, warn
from eqrjax._input import checks, options
from eqrjax._input.dataset import Dataset
from eqrjax._run import resampling

# The replicates are held twice while their groups are joined.
_COPIES = 2

# Maps (B, n) weights to the estimates and to whether they converged, each with B as its first axis.
Refit = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class Replicates(NamedTuple):
    estimates: np.ndarray
    dof: float  # one fewer than the clusters, if there were any


def _cluster_codes(cluster: Any, data: Dataset) -> np.ndarray:
    import pandas as pd

    labels = data.per_row(cluster, "cluster")
    if labels.ndim != 1:
        raise InputError(f"cluster must hold one label for each row, but has shape {labels.shape}.")
    codes, distinct = pd.factorize(labels)
    if (codes < 0).any():
        raise InputError(f"cluster is missing in row {np.argmax(codes < 0)}. Give every row a label.")
    if len(distinct) < 2:
        raise InputError("cluster has a single label, so there is nothing to resample.")
    return codes


def _usable(estimates: np.ndarray, converged: np.ndarray) -> np.ndarray:
    """Return the replicates that converged, and report the rest."""
    count = len(estimates)
    good = converged.reshape(count, -1).all(axis=1) & np.isfinite(estimates.reshape(count, -1)).all(axis=1)
    if not good.all():
        message = (
            f"{(~good).sum()} of {count} bootstrap replicates did not converge, and are left out. "
            'A resample that misses a rare category cannot be fitted; method="multiplier" avoids that.'
        )
        if good.sum() < 2:
            raise InputError(message)
        warn(message, ConvergenceWarning)
    return estimates[good]


def resample(
    refit: Refit, data: Dataset, size: int, *, replicates: Any, method: str, cluster: Any, seed: Any
) -> Replicates:
    """Check the caller's arguments, and run the replicates of an estimate that holds ``size`` numbers."""
    options.choice(method, "method", ("paired", "multiplier"))
    replicates = options.whole(replicates, "replicates", 2)
    checks.frequency_weights(data.count, len(data.names))
    options.fits_in_memory(
        _COPIES * replicates * size, "The replicates", "Ask for fewer replicates or levels."
    )
    codes = None if cluster is None else _cluster_codes(cluster, data)
    groups = resampling.bootstrap_weights(
        method, data.row_weights, codes, replicates, options.generator(seed)
    )
    estimates, converged = map(np.concatenate, zip(*map(refit, groups), strict=True))
    return Replicates(_usable(estimates, converged), np.inf if codes is None else float(codes.max()))
