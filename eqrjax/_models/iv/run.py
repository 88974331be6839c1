"""Running the instrumental fits, and the tests of a grid of slopes."""

from typing import Any, NamedTuple

import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._input.first_stage import FirstStage
from eqrjax._run import batch, exact, padding
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units
from eqrjax.core._effects.instruments import IVFit, fit_instrumented
from eqrjax.core._effects.inverse import IVTest, score_test
from eqrjax.core._inference.dependence import Dependence
from eqrjax.core._inference.sample import Sample

# A fit holds about this many copies of the predictors and the instruments.
_COPIES = 6
# Slopes are tested in blocks of this many, so that one program serves any number of them.
_BLOCK = 20


class Fits(NamedTuple):
    """In the caller's units. The leading axes are the row of weights and the level."""

    estimates: np.ndarray
    converged: np.ndarray
    bandwidths: np.ndarray


def stage_of(data: Dataset) -> FirstStage:
    assert data.first_stage is not None
    return data.first_stage


def _fit_job(data: tuple, item: tuple) -> IVFit:
    (X, y, weights, instruments, bandwidth), (tau, start) = data, item
    found = fit_instrumented(X, y, tau, weights, instruments, bandwidth, start)
    return found._replace(instruments=instruments[:0])


def fits(
    data: Dataset,
    weights: np.ndarray,
    levels: np.ndarray,
    units: Units,
    bandwidth: float | None,
    starts: np.ndarray | None = None,
) -> Fits:
    """Fit each level under each row of (B, n) weights, from any (K, 1 + p) ``starts``."""
    instruments = units.columns(stage_of(data).with_exogenous(data.X), weights)
    starts = None if starts is None else np.column_stack(units.working(starts))
    with batch.precision(units.dtype):
        X, y, weights, scaled, _ = units.data(data.X, data.y, weights, bandwidth)
        found = map_reweighted(
            _fit_job,
            (X, y, weights, instruments, scaled),
            (units.cast(levels), starts),
            item_bytes=_COPIES * (X.nbytes + instruments.nbytes),
            label="fitting",
            most=1,
        )
    widths = units.y_scale * found.bandwidth.astype(float)
    return Fits(units.estimates(found.intercept, found.coef), found.converged, widths)


def _test_job(data: tuple, item: tuple, *, is_sampled: bool, dependence: Any) -> IVTest:
    (X, y, weights, endogenous, instruments, clusters), (tau, value) = data, item
    sample = Sample.of(X, y, weights, sampled=is_sampled)
    return score_test(
        sample, tau, endogenous, value[None], instruments, dependence and Dependence(clusters, *dependence)
    )


def tests(data: Dataset, units: Units, levels: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Test values of the one endogenous slope, each at its own level.

    Return their statistics, their p-values, and the intercepts and slopes that go with them.
    """
    stage, dependence = stage_of(data), data.dependence
    (column,) = stage.explained
    clusters = (
        tuple(padding.with_copies(codes, data.row_weights) for codes in dependence.clusters)
        if dependence
        else ()
    )
    slots = max((padding.padded_size(int(codes.max()) + 1) for codes in clusters), default=None)
    scaled = units.cast(values / units.y_scale)
    with batch.precision(units.dtype):
        X, y, weights, *_ = units.data(data.X, data.y, data.row_weights)
        instruments = units.columns(stage.values, data.row_weights)
        found = batch.map_batch(
            _test_job,
            (np.delete(X, column, axis=1), y, weights, X[:, [column]], instruments, clusters),
            (units.cast(levels), scaled),
            item_bytes=exact.band_bytes(len(y)) + instruments.nbytes,
            label="inverting",
            most=_BLOCK,
            is_sampled=data.sampled,
            dependence=dependence and (dependence.block, True, slots),
        )
    estimates = units.estimates(found.intercept, np.insert(found.coef, column, scaled, axis=1))
    statistic, p_value = (np.where(found.converged, each, np.nan).astype(float) for each in found[:2])
    return statistic, p_value, estimates
