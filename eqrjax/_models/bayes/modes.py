"""Climbing to each level's posterior mode from several starts."""

from collections.abc import Sequence
from operator import itemgetter

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._models.bayes.chains import working_data
from eqrjax._run import batch
from eqrjax._run.units import Units
from eqrjax.core._bayes.mode import Mode, find_mode
from eqrjax.core._bayes.posterior import Position
from eqrjax.core._bayes.prior import Prior

# One climb holds about this many arrays of the design's size.
_DESIGN_COPIES = 8


def _climb(data: tuple, item: tuple, *, keep: tuple[int, ...]) -> Mode:
    X, y, weights, censor, prior = data
    tau, start = item
    return find_mode(start, X, y, tau, weights, censor, prior, keep=keep)


def highest_modes(
    data: Dataset,
    all_units: Sequence[Units],
    prior: Prior,
    keep: tuple[int, ...],
    levels: np.ndarray,
    starts: Sequence[Position],
) -> Mode:
    """Return the best of each level's climbs, in the caller's units and with no basis."""
    item_bytes = _DESIGN_COPIES * data.design.nbytes
    best = []
    with batch.precision(all_units[0].dtype):
        for tau, units, positions in zip(levels, all_units, starts, strict=True):
            working = working_data(data, tau, units, prior, keep)
            items = units.cast(np.full(len(positions.scale), tau)), positions
            found = batch.map_batch(_climb, working, items, item_bytes=item_bytes, lean=True, keep=keep)
            index = np.nan_to_num(found.log_density, nan=-np.inf).argmax()
            mode = jax.tree.map(itemgetter(index), found._replace(basis=None))
            estimates = units.estimates(mode.intercept, mode.coef)
            best.append(
                mode._replace(intercept=estimates[0], coef=estimates[1:], scale=mode.scale * units.y_scale)
            )
    return jax.tree.map(lambda *values: np.array(values), *best)
