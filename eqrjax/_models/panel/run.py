"""Running a panel's fits at many levels, and under many rows of weights."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eqrjax._run import batch, padding
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core._linear.interior_point import Effort
from eqrjax.core._panel.estimate import Estimate, Panel, estimate

# A fit holds about this many numbers for each row, and this many copies of X and of the other levels' system.
_NUMBERS_A_ROW = 32
_COPIES = 5


class Fits(NamedTuple):
    """In the caller's units. The leading axes are the row of weights and the level."""

    estimates: np.ndarray  # (B, K, 1 + p), with an intercept of zero
    converged: np.ndarray
    effort: Effort
    effects: np.ndarray  # (B, K, levels)
    part_coef: np.ndarray  # (B, K, parts, p)
    part_effects: np.ndarray  # (B, K, parts, levels)


def _job(data: tuple, tau: Any, *, keeps_effects: bool) -> Estimate:
    X, y, weights, panel = data
    found = estimate(X, y, tau, weights, panel)
    if keeps_effects:
        return found
    return found._replace(
        effects=found.effects[:0], parts=found.parts._replace(effects=found.parts.effects[:, :0])
    )


def _padded(panel: Panel, weights: np.ndarray) -> Panel:
    halves = None if panel.halves is None else padding.with_zeros(panel.halves)
    return replace(panel, effects=padding.effects(panel.effects, weights), halves=halves)


def fits(
    X: np.ndarray,
    y: np.ndarray,
    weights: np.ndarray,
    panel: Panel,
    levels: np.ndarray,
    units: Units,
    keeps_effects: bool = True,
) -> Fits:
    """Fit each level under each row of (B, n) weights. Without ``keeps_effects`` those are empty."""
    counts, padded = panel.effects.counts, _padded(panel, weights)
    numbers = len(y) * (_NUMBERS_A_ROW + _COPIES * X.shape[1]) + _COPIES * (sum(counts) - max(counts)) ** 2
    with batch.precision(units.dtype):
        data = (*units.data(X, y, weights)[:3], padded)
        found = map_reweighted(
            _job,
            data,
            units.cast(levels),
            item_bytes=batch.NUMBER_BYTES * numbers,
            label="fitting",
            most=1,
            keeps_effects=keeps_effects,
        )

    def restated(coef: np.ndarray, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes, and the effects with the constant that centring took."""
        estimates = units.estimates(np.zeros(coef.shape[:-1]), coef)
        parts = padded.effects.split(units.y_scale * effects.astype(float))
        parts[0] += estimates[..., :1]
        return estimates[..., 1:], np.concatenate(
            [part[..., :c] for part, c in zip(parts, counts, strict=True)], axis=-1
        )

    coef, effects = restated(found.coef, found.effects)
    effort = Effort(found.parts.iterations.sum(axis=-1), found.parts.gap.max(axis=-1).astype(float))
    estimates = np.pad(coef, ((0, 0), (0, 0), (1, 0)))
    return Fits(estimates, found.converged, effort, effects, *restated(found.parts.coef, found.parts.effects))
