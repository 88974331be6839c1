"""Running a treatment's fits at all levels, under many rows of weights."""

from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._run import batch, padding
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core._effects.treatment import Weighting, fit_treatment

# A fit holds about this many copies of the covariates, and as many numbers for each row and level.
_COPIES = 5


class Fits(NamedTuple):
    """In the caller's units. The leading axis is the row of weights."""

    estimates: np.ndarray  # (B, K, 2)
    converged: np.ndarray
    weighting: Weighting


def _job(data: tuple, levels: Any, *, target: str) -> Any:
    X, y, weights, treatment, trim = data
    found = jax.vmap(lambda tau: fit_treatment(X, y, tau, weights, treatment, trim, target))(levels)
    return found._replace(weighting=jax.tree.map(lambda each: each[0], found.weighting))


def fits(
    data: Dataset, weights: np.ndarray, levels: np.ndarray, units: Units, target: str, trim: float
) -> Fits:
    """Fit all the levels under each row of (B, n) weights. They share one logit."""
    assert data.first_stage is not None
    covariates = units.columns(data.first_stage.values, weights)
    treatment = padding.with_copies(units.cast(data.X[:, 0]), weights)
    with batch.precision(units.dtype):
        _, y, padded, *_ = units.data(data.X, data.y, weights)
        found = map_reweighted(
            _job,
            (covariates, y, padded, treatment, units.cast(trim)),
            units.cast(levels[None]),
            item_bytes=_COPIES * (covariates.nbytes + len(levels) * y.nbytes),
            target=target,
        )
    estimates = units.y_scale * np.stack([found.untreated, found.effect], axis=-1)[:, 0].astype(float)
    estimates[..., 0] += units.y_center
    weighting = Weighting(*(each[:, 0, : len(data.y)].astype(float) for each in found.weighting))
    return Fits(estimates, found.converged[:, 0], weighting)
