"""A caller's own folds: a splitter, pairs of rows, a column of groups, or the order of time."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, listed
from eqrjax._input.dataset import Dataset
from eqrjax.core._numerics.folds import scored_weights

# How many folds a name stands for. "forward" holds out that many runs of rows, which make up the last half.
_NAMED_FOLDS = 5
_FORMS = (
    'folds must be a number, "forward" for rows in time order, the name of a column of groups, '
    "a scikit-learn splitter, or (train, test) pairs of row positions"
)


class Folds(NamedTuple):
    """Each fold's weights on the rows, as (folds, n)."""

    train: np.ndarray
    held: np.ndarray

    def scored(self, data: Dataset) -> np.ndarray:
        """Return each row's weight among those held out."""
        return scored_weights(self.held, data.row_weights)

    def is_even(self, data: Dataset) -> bool:
        """Whether there are several folds, each of which trains on all that it does not hold out."""
        return len(self.held) > 1 and np.allclose(self.train + self.held, data.row_weights)

    def and_all(self, data: Dataset) -> np.ndarray:
        """Return the training weights, followed by those of all the rows."""
        return np.concatenate([self.train, data.row_weights[None]])


def _mask(rows: Any, count: int) -> np.ndarray:
    rows = np.asarray(rows)
    if rows.dtype == bool and rows.shape == (count,):
        return rows
    if rows.ndim != 1 or (
        rows.size and (rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= count)
    ):
        raise InputError(
            f"Each part of a pair in folds must list row positions from 0 to {count - 1}, "
            f"or be a mask of the {count} rows."
        )
    return np.isin(np.arange(count), rows)


def _from_pairs(pairs: Iterable[Any], count: int) -> np.ndarray:
    """Return (folds, 2, count) masks."""
    masks = []
    for pair in pairs:
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"{_FORMS}, but it holds {type(pair).__name__} items that are not pairs.")
        masks.append([_mask(rows, count) for rows in pair])
    return np.array(masks, bool).reshape(-1, 2, count)


def _from_splitter(splitter: Any, X: np.ndarray, y: np.ndarray) -> np.ndarray:
    try:
        return _from_pairs(splitter.split(X, y), len(y))
    except (ValueError, TypeError) as error:
        raise InputError(
            f"The splitter in folds failed: {error} It sees only the rows that are fitted, and no groups. "
            "Pass folds=list(splitter.split(X, y, groups)), or the name of the groups' column."
        ) from error


def _forward(count: int) -> np.ndarray:
    rows = np.arange(count)
    runs = [run for run in np.array_split(rows[count // 2 :], _NAMED_FOLDS) if len(run)]
    return _from_pairs([(rows[: run[0]], run) for run in runs], count)


def _by_group(name: str, data: Dataset, present: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    groups = data.groups or {}
    if name not in groups:
        offered = f" The columns of groups are {listed(groups)}." if groups else ""
        raise InputError(f"{_FORMS}, not {name!r}.{offered}")
    if (groups[name][present] < 0).any():
        raise InputError(f"folds={name!r} has missing labels. Give every row a group.")
    distinct, codes = np.unique(groups[name][present], return_inverse=True)
    held = generator.permutation(len(distinct))[codes] % _NAMED_FOLDS == np.arange(_NAMED_FOLDS)[:, None]
    return np.stack([~held, held], axis=1)


def given_folds(data: Dataset, folds: Any, generator: np.random.Generator) -> Folds:
    """Return the folds that anything but a number stands for.

    Pairs count the caller's rows, dropped ones too. The other forms split the rows that have any weight.
    """
    present = data.row_weights > 0
    if isinstance(folds, str) or hasattr(folds, "split"):
        if not isinstance(folds, str):
            found = _from_splitter(folds, data.X[present], data.y[present])
        else:
            found = (
                _forward(present.sum()) if folds == "forward" else _by_group(folds, data, present, generator)
            )
        masks = np.zeros((len(found), 2, len(present)), bool)
        masks[..., present] = found
    elif isinstance(folds, Iterable):
        folds = list(folds)
        for part in (part for pair in folds if isinstance(pair, tuple | list) for part in pair):
            if getattr(part, "dtype", None) == np.bool_:
                data.check_pairing(part, "a mask in folds")
        masks = (
            np.delete(_from_pairs(folds, len(present) + len(data.dropped)), data.dropped, axis=2) & present
        )
    else:
        raise InputError(f"{_FORMS}, not {folds!r}.")
    train, held = masks[masks[:, 1].any(axis=1)].swapaxes(0, 1)
    if not len(held):
        raise InputError("folds holds out no row. If it is a generator that was used before, pass a list.")
    if (train & held).any():
        raise InputError(
            "A fold trains on a row that it also holds out. Keep the two parts of each pair apart."
        )
    if not train.any(axis=1).all():
        raise InputError("A fold has no row to train on. Give each some, or use more than one group.")
    return Folds(train * data.row_weights, held * data.row_weights)
