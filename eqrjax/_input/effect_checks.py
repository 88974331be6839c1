"""What absorbed effects can leave unidentified, in plain words."""

import itertools

import numpy as np

from eqrjax._errors import InputError, listed, warn
from eqrjax._input import checks
from eqrjax._input.dataset import Dataset
from eqrjax._input.effects import EffectSet
from eqrjax._input.frames import Table
from eqrjax.core._panel.effects import MOST_OTHER_LEVELS, Absorber, Effects, Within, least_share_left

_MOST_SHOWN = 4
# What rounding may leave of `idle_effects` where they should be zero.
IDLE = 1e-6


def _some(each: EffectSet, is_named: np.ndarray) -> str:
    return listed(each.labelled(np.flatnonzero(is_named)).tolist(), _MOST_SHOWN)


def rows_by_level(data: Dataset, each: EffectSet) -> np.ndarray:
    return np.bincount(each.codes, data.row_weights > 0, len(each.cells))


def _linked_groups(first: EffectSet, second: EffectSet, weights: np.ndarray) -> int:
    """Count the groups of two sets' levels that no chain of rows links to each other."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count, order = len(first.cells), len(first.cells) + len(second.cells)
    ends = first.codes[weights > 0], count + second.codes[weights > 0]
    _, found = connected_components(coo_array((np.ones(len(ends[0])), ends), (order, order)), directed=False)
    return len(np.unique(found[ends[0]]))


def idle_effects(data: Dataset) -> np.ndarray:
    """Return random effects that add up to zero in every row whose sum the fitted rows determine."""
    assert data.effects is not None
    arranged = data.effects.arranged
    drawn = np.random.default_rng(0).normal(size=sum(arranged.counts))
    return drawn - Absorber(arranged).projector(np.sign(data.row_weights))(arranged.at_rows(drawn))[0]


def _is_lost(data: Dataset, weights: np.ndarray, demeaned: np.ndarray) -> np.ndarray:
    centred = data.X - np.average(data.X, axis=0, weights=weights)
    return np.square(demeaned) @ weights <= least_share_left(weights) ** 2 * (weights @ np.square(centred))


def why_absorbed(data: Dataset, weights: np.ndarray) -> str | None:
    """Return why the effects leave some slope nothing to be estimated from, or None if they do not."""
    assert data.effects is not None
    with np.errstate(all="ignore"):
        within = Within(data.X, Absorber(data.effects.arranged), weights)
        if np.isfinite(within.columns).all():
            return None
        for each in data.effects.sets:
            alone = Within(data.X, Absorber(Effects(each.codes[None], (len(each.cells),))), weights)
            if (is_lost := _is_lost(data, weights, alone.demeaned)).any():
                names = listed(itertools.compress(data.names, is_lost))
                verb = "is" if is_lost.sum() == 1 else "are"
                return f"{names} {verb} constant within each {each.name}"
    sets = " and ".join(each.name for each in data.effects.sets)
    if (is_lost := _is_lost(data, weights, within.demeaned)).any():
        names = listed(itertools.compress(data.names, is_lost))
        return f"{names} can be made from the effects of {sets}, as age can from a birth year and the date"
    # Each column has something left, so the first that adds nothing to those before it is to blame.
    left = np.abs(np.diag(np.linalg.qr((within.demeaned * np.sqrt(weights)).T, "r")))
    shares = left / np.sqrt(weights @ np.square(data.X - np.average(data.X, axis=0, weights=weights)))
    lost = np.argmax(shares <= max(shares.min(), least_share_left(weights)))
    return f"{data.names[lost]!r} is a combination of {listed(data.names[:lost])} and the effects of {sets}"


def _warn_of_levels(data: Dataset, each: EffectSet) -> None:
    rows = rows_by_level(data, each)
    if (is_single := rows == 1).any():
        warn(
            f"{is_single.sum():,} of the {len(rows):,} levels of {each.name} have a single row: "
            f"{_some(each, is_single)}. Such a singleton is kept, but its effect fits it exactly, "
            "so it says nothing of the slopes."
        )
    if (is_empty := rows == 0).any():
        warn(
            f"Only rows of weight zero have {each.name} {_some(each, is_empty)}. Their effects and fitted "
            "values are NaN."
        )


def _warn_if_disconnected(first: EffectSet, second: EffectSet, weights: np.ndarray) -> bool:
    groups = _linked_groups(first, second, weights)
    if groups == 1:
        return False
    for outer, inner in (first, second), (second, first):
        if groups == len(np.unique(outer.codes[weights > 0])):
            warn(
                f"Each {inner.name} lies within one {outer.name}, so the {outer.name} effects add nothing, "
                "and cannot be told from the others. The slopes are the same without them."
            )
            return True
    warn(
        f"The effects of {first.name} and {second.name} are disconnected: they fall into {groups:,} groups "
        "that share no row. The slopes are not harmed, but effects can be compared only within a group."
    )
    return True


def _warn_if_dependent(data: Dataset) -> None:
    """Three sets can trade more than a constant, as those of persons, years and ages trade a trend."""
    assert data.effects is not None
    parts = zip(data.effects.arranged.split(idle_effects(data)), data.effects.sets, strict=True)
    if names := [each.name for part, each in parts if np.ptp(part[each.codes[data.row_weights > 0]]) > IDLE]:
        warn(
            f"The effects of {listed(names)} cannot be told apart, as those of persons, years and ages "
            "cannot. The slopes are not harmed, but only the sum of a fitted row's effects is known."
        )


def check(data: Dataset) -> None:
    """Raise unless the slopes are identified, and warn of effects that are not."""
    assert data.effects is not None
    sets, weights = data.effects.sets, data.row_weights
    if not data.names:
        raise InputError("There is no predictor beside the fixed effects. Add one before the |.")
    counts = sorted(len(each.cells) for each in sets)
    if sum(counts[:-1]) > MOST_OTHER_LEVELS:
        raise InputError(
            f"The sets of effects have {listed(f'{count:,}' for count in counts)} levels. The largest may "
            f"have any number, and the others {MOST_OTHER_LEVELS:,} in all. Merge small levels, or cross two "
            "sets, as in a:b."
        )
    for each in sets:
        if (rows := rows_by_level(data, each)).max() == 1:
            raise InputError(
                f"Each {each.name} has a single row, so its effects fit the data exactly. "
                "Fixed effects need labels that several rows share."
            )
        if np.count_nonzero(rows) == 1:
            raise InputError(f"{each.name} has a single level, so it makes no panel. Drop it.")
    checks.columns(Table(data.X, data.names, data.named), data.weights)
    if cause := why_absorbed(data, weights):
        raise InputError(
            f"The fixed effects absorb a slope: {cause}. Drop it, or cross it with a predictor that varies."
        )
    for each in sets:
        _warn_of_levels(data, each)
    are_apart = [_warn_if_disconnected(*pair, weights) for pair in itertools.combinations(sets, 2)]
    if len(sets) > 2 and not any(are_apart):
        _warn_if_dependent(data)
