"""The one resampling mechanism. A resample is a vector of row weights, so every shape stays fixed."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._run import batch

# Bootstrap weights are drawn in groups of about this many numbers.
_WEIGHTS_IN_GROUP = 2**24


class _Item(NamedTuple):
    weights: Any
    setting: Any


def bootstrap_weights(
    kind: str, weights: np.ndarray, clusters: np.ndarray | None, count: int, generator: np.random.Generator
) -> Iterator[np.ndarray]:
    """Yield (replicates, n) arrays of weights, ``count`` rows in all.

    A row of weight w stands for w rows. ``"paired"`` draws rows or clusters with replacement, and
    ``"multiplier"`` gives each a standard exponential weight.
    """
    sizes = weights if clusters is None else (np.bincount(clusters, weights) > 0).astype(float)
    total = round(sizes.sum())
    groups = math.ceil(count * len(weights) / _WEIGHTS_IN_GROUP)
    for rows in map(len, np.array_split(np.arange(count), min(groups, count))):
        if kind == "paired":
            drawn = generator.multinomial(total, sizes / sizes.sum(), rows) * (sizes.sum() / total)
        else:
            drawn = generator.gamma(sizes, size=(rows, len(sizes)))
        yield drawn if clusters is None else drawn[:, clusters] * weights


def fold_weights(
    weights: np.ndarray, y: np.ndarray, folds: int, generator: np.random.Generator
) -> np.ndarray:
    """Return each fold's held-out weights, as (folds, n).

    Rows are dealt out in order of the response, so that every fold sees the tails, and the folds do not
    depend on the order of the rows. If all weights are whole, a row of weight w is dealt as w rows.
    Otherwise each row stays in one piece, lest it be scored by a fit that has seen part of it.
    """
    if (weights % 1).any():
        return fold_weights(np.sign(weights), y, folds, generator) * weights
    order = np.argsort(y, kind="stable")
    ends = np.cumsum(weights[order])
    starts = ends - weights[order]
    # Each run of `folds` units of weight is one deal. Only the deals in which a row ends need a shuffle.
    deals, index = np.unique(np.floor(np.append(0, ends) / folds), return_inverse=True)
    places = generator.permuted(np.tile(np.arange(folds), (len(deals), 1)), axis=1)

    def dealt(total: np.ndarray, deal: np.ndarray) -> np.ndarray:
        return deals[deal, None] + np.clip((total - deals[deal] * folds)[:, None] - places[deal], 0, 1)

    held = np.empty((folds, len(y)))
    held[:, order] = (dealt(ends, index[1:]) - dealt(starts, index[:-1])).T
    return np.clip(held, 0, weights)


def _with_weights(data: tuple, weights: Any) -> tuple:
    """Replace the weights in (X, y, weights, ...). A NamedTuple keeps its type."""
    X, y, _, *rest = data
    make = getattr(data, "_make", tuple)
    return make([X, y, weights, *rest])


def _reweighted(shared: tuple, item: _Item, *, job: Callable, **static: Any) -> Any:
    return job(_with_weights(shared, item.weights), item.setting, **static)


def map_reweighted(job: Callable, data: tuple, settings: Any, **options: Any) -> Any:
    """Run a job for every row of the weights in ``data`` = (X, y, weights, ...) and every setting.

    The job gets ``data``, of the same type, with one row of the weights. The results have leading axes
    (resample, setting). ``options`` go to `batch.map_batch`.
    """
    _, _, weights, *_ = data
    resamples = len(weights)
    count = batch.count_of(settings)
    # Like settings stand together, because a block runs for as long as its slowest member.
    items = _Item(
        weights=batch.Rows(weights, np.tile(np.arange(resamples), count)),
        setting=jax.tree.map(lambda v: np.repeat(v, resamples, 0), settings),
    )
    found = batch.map_batch(_reweighted, _with_weights(data, None), items, job=job, **options)
    return jax.tree.map(lambda v: v.reshape(count, resamples, *v.shape[1:]).swapaxes(0, 1), found)
