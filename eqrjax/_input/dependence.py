"""Rows that are not independent: clusters, two crossed sets of them, or a time series."""

import itertools
from typing import Any

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import frames, options, rows
from eqrjax._input.dataset import Dataset
from eqrjax.core._inference.dependence import Dependence, own_effects
from eqrjax.core._inference.sample import Whitened

# Blocks are of no use unless the series holds this many of them.
_FEWEST_BLOCKS = 3
# The errors' size was measured down to this many clusters or blocks.
_FEW_UNITS = 20
# A list this short names sets of labels, since so few rows could not be clustered.
_MOST_SETS = 3
# A term takes part in the clusters' own effects if they make up more than this share of its variance.
_TAKES_PART = 1e-10


def _labels(cluster: Any, data: Dataset) -> np.ndarray:
    if not isinstance(cluster, str):
        # As an array of text, a list would turn a missing label into the label "nan".
        values = np.asarray(cluster, object) if isinstance(cluster, list | tuple) else cluster
        return data.per_row(values, "cluster")
    if cluster not in (data.groups or {}):
        offered = f"The fit holds {listed(data.groups)}. " if data.groups else ""
        raise InputError(
            f"cluster={cluster!r} is not a column of labels in the fit's data. "
            f"{offered}Name one that holds text, categories or whole numbers, or pass the values."
        )
    assert data.groups is not None
    codes = data.groups[cluster]
    return np.where(codes < 0, np.nan, codes)


def _codes(cluster: Any, data: Dataset) -> np.ndarray:
    import pandas as pd

    labels = _labels(cluster, data)
    if labels.ndim != 1:
        raise InputError(f"cluster must hold one label for each row, but has shape {labels.shape}.")
    codes, _ = pd.factorize(labels)
    if (codes < 0).any():
        raise InputError(f"cluster is missing in row {np.argmax(codes < 0)}. Give every row a label.")
    if np.ptp(codes[data.row_weights > 0]) == 0:
        raise InputError("cluster has a single label, so it says nothing of the errors. Give at least two.")
    return codes


def each_clustering(cluster: Any) -> list[Any]:
    if frames.is_frame(cluster):
        is_labelled = rows.labels_of(cluster) is not None
        frame = frames.as_pandas(cluster, "cluster")
        return [column if is_labelled else column.to_numpy() for _, column in frame.items()]
    if isinstance(cluster, list | tuple) and len(cluster) <= _MOST_SETS:
        return list(cluster)
    if isinstance(cluster, np.ndarray) and cluster.shape[1:] == (2,):
        return list(cluster.T)
    return [cluster]


def warn_of_weak_points(data: Dataset, dependence: Dependence) -> None:
    """Warn of few clusters or blocks, and of terms that only one cluster informs."""
    units = dependence.units(data.row_weights)
    if units < _FEW_UNITS:
        found, remedy = "clusters", "Use smaller clusters, if those are independent."
        if dependence.block is not None:
            found, remedy = f"runs of {dependence.block} rows", "Use shorter ones, if the dependence fades."
        warn(
            f"The errors rest on only {int(units)} {found}, and with fewer than {_FEW_UNITS} they are noisy: "
            f"intervals are long, and tests can reject too often or have little power. {remedy}"
        )
    if not dependence.clusters or data.plain.why_unidentified(data.row_weights):
        return
    # Fixed effects are seldom of interest. A term that singles out one or two clusters often is.
    terms, directions = own_terms(data, dependence)
    if 2 * directions < units and terms[1:].any():
        warn(
            f"Only a single cluster informs {listed(itertools.compress(data.names, terms[1:]))}, "
            "so the errors there take its rows as independent. "
            "If whole clusters share a shock, they are too small. Drop such terms, or merge their categories."
        )


def own_terms(data: Dataset, dependence: Dependence) -> tuple[np.ndarray, int]:
    """Return which of the 1 + p terms take part in the clusters' own effects, and the effects' number."""
    design = Whitened(data.plain.X, data.row_weights, data.intercept)
    own = own_effects(design, dependence)
    if own is None:
        return np.zeros(len(design.transform), bool), 0
    inside, whole = (np.square(part).sum(axis=1) for part in (design.transform @ own, design.transform))
    return inside > _TAKES_PART * whole, round(np.trace(own))


def checked_dependence(data: Dataset, cluster: Any, block: Any, lags: Any = 0) -> Dependence | None:
    """Return what the caller's ``cluster`` and ``block`` or ``lags`` say, or else what the fit's own said."""
    longest = max(1, len(data.y) // _FEWEST_BLOCKS)
    if options.whole(lags, "lags", 0, longest - 1, " (below a third of the rows)"):
        block = int(lags) + 1
    if cluster is not None and block is not None:
        raise InputError(
            f"Give cluster or {'lags' if lags else 'block'}, not both. "
            "For a panel, cluster by the unit, or by the unit and the period."
        )
    if block is not None:
        found = Dependence.of(block=options.whole(block, "block", 1, longest, " (a third of the rows)"))
    elif cluster is None:
        return data.dependence
    elif 1 <= len(each := each_clustering(cluster)) <= 2:
        found = Dependence.of(*(_codes(labels, data) for labels in each))
    else:
        raise InputError(f"cluster must be one set of labels or two, not {len(each)}.")
    warn_of_weak_points(data, found)
    return found


def unlabelled_rows(cluster: Any, frame: Any, n: int) -> np.ndarray:
    """Return which of the caller's n rows lack a cluster's label. Other faults are found later."""
    import pandas as pd

    found = np.zeros(n, bool)
    for labels in each_clustering(cluster):
        if isinstance(labels, str):
            labels = None if frame is None else frame.get(labels)
        if getattr(labels, "shape", None) == (n,) or (isinstance(labels, list | tuple) and len(labels) == n):
            found |= pd.isna(np.asarray(labels, object)).reshape(n, -1).any(axis=1)
    return found
