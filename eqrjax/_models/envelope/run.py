"""Running the GMM envelope at any mix of levels, dimensions and row weights."""

from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._results.saved import saved_as
from eqrjax._run import batch, exact
from eqrjax._run.resampling import map_reweighted
from eqrjax._run.units import Units, WorkingData
from eqrjax._run.users_code import current_optimizer
from eqrjax.core._gmm.envelope import EnvelopeFit, fit_in_units
from eqrjax.core._gmm.envelope_average import Candidates
from eqrjax.core._gmm.envelope_inference import EnvelopeInference, infer_envelope
from eqrjax.core._numerics.subspace import in_use, split_columns

# A block runs as long as its slowest fit, so small blocks waste the least.
_LARGEST_BLOCK = 4
# A fit holds about this many copies of X, of each row's moments, and of a square matrix of the moments.
_DESIGN_COPIES = 4
_ROW_MOMENT_COPIES = 2
_SQUARE_COPIES = 12
# The core tabulates the products of columns only while n p² is below about this.
_LARGEST_TABULATED = 2**24


@saved_as("envelope_settings")
class Settings(NamedTuple):
    keep: tuple[int, ...]
    width: int
    bandwidth: float | None  # in the caller's units
    moments: str
    starts: int


class Fits(NamedTuple):
    """Leading axes are (row of weights, pair of level and dimension). Bases are padded, in working units."""

    estimates: np.ndarray
    bases: np.ndarray
    objective: np.ndarray
    bandwidth: np.ndarray
    converged: np.ndarray


class _Task(NamedTuple):
    tau: Any
    dim: Any
    standardized: Any


class _FitAtLevel(NamedTuple):
    tau: Any
    fit: EnvelopeFit


def _fit(data: WorkingData, task: _Task, *, width: int, **static: Any) -> EnvelopeFit:
    X, y, weights, bandwidth, censor = data
    active = in_use(task.dim, width)
    return fit_in_units(X, y, task.tau, weights, task.standardized, active, bandwidth, censor, **static)


def _item_bytes(data: Dataset, settings: Settings) -> int:
    """Estimate the working memory of one fit."""
    n, p = data.X.shape
    moments = p * (p + 5) // 2 if settings.moments == "full" else p * settings.width
    products = p * p // 2 if n * p * p < _LARGEST_TABULATED else 0
    per_row = _DESIGN_COPIES * p + products + _ROW_MOMENT_COPIES * moments
    return batch.NUMBER_BYTES * (n * per_row + _SQUARE_COPIES * moments**2)


def _exact_fits(
    data: Dataset, weights: np.ndarray, levels: np.ndarray, columns: np.ndarray, units: Units
) -> tuple[np.ndarray, np.ndarray]:
    """Return exact fits on some columns, with zero slopes on the rest, and whether each converged."""
    rows = data.rows_at(levels[0])
    found, converged, *_ = exact.exact_fits(
        data.X[:, columns],
        data.at_level(levels[0]).y,
        weights if rows is None else weights * rows.shares,
        levels,
        units.of_columns(columns),
        most=_LARGEST_BLOCK,
        brief=True,
    )
    estimates = np.zeros((*converged.shape, 1 + len(data.names)))
    estimates[..., np.append(0, columns + 1)] = found
    return estimates, converged


def _gmm_fits(
    data: Dataset,
    weights: np.ndarray,
    levels: np.ndarray,
    dims: np.ndarray,
    units: Units,
    settings: Settings,
    optimizer: Any,
    label: str,
) -> Fits:
    """Fit dimensions that are neither zero nor full."""
    with batch.precision(units.dtype):
        found = map_reweighted(
            _fit,
            units.data(data.X, data.y, weights, settings.bandwidth, data.rows_at(levels[0])),
            _Task(units.cast(levels), dims.astype(np.int32), np.full(len(dims), units.standardized)),
            item_bytes=_item_bytes(data, settings),
            most=_LARGEST_BLOCK,
            lean=True,
            label=label,
            width=settings.width,
            keep=settings.keep,
            moments=settings.moments,
            starts=settings.starts,
            optimizer=current_optimizer(optimizer, units.dtype),
        )
    estimates = units.estimates(found.intercept, found.coef)
    return Fits(estimates, found.basis, found.objective, found.bandwidth * units.y_scale, found.converged)


def envelope_fits(
    data: Dataset,
    weights: np.ndarray,
    levels: np.ndarray,
    candidates: Candidates,
    units: Units,
    settings: Settings,
    optimizer: Any,
    label: str,
) -> Fits:
    """Fit each pair of a level and a candidate, under each row of the (B, n) weights."""
    dims = candidates.dims
    kept, inside = split_columns(len(data.names), settings.keep)
    shape = len(weights), len(levels)
    fits = Fits(
        estimates=np.zeros((*shape, 1 + len(data.names))),
        bases=np.zeros((*shape, len(inside), settings.width)),
        objective=np.zeros(shape),
        bandwidth=np.zeros(shape),
        converged=np.zeros(shape, bool),
    )
    for alike in data.by_rows(levels):
        for dim, columns in (0, kept), (len(inside), np.arange(len(data.names))):
            if (chosen := alike & (dims == dim)).any():
                found = _exact_fits(data, weights, levels[chosen], columns, units)
                fits.estimates[:, chosen], fits.converged[:, chosen] = found
        is_between = alike & (dims > 0) & (dims < len(inside))
        for scaling in np.unique(candidates.standardized[is_between]):
            between, own = is_between & (candidates.standardized == scaling), units.scaled(scaling)
            by_gmm = _gmm_fits(data, weights, levels[between], dims[between], own, settings, optimizer, label)
            for target, values in zip(fits, by_gmm, strict=True):
                target[:, between] = values
    return fits


def _infer(data: WorkingData, item: _FitAtLevel, **static: Any) -> EnvelopeInference:
    return infer_envelope(item.fit, data.X, data.y, item.tau, data.weights, data.censor, **static)


def inference(
    data: Dataset, levels: np.ndarray, fits: Fits, standardized: np.ndarray, units: Units, settings: Settings
) -> EnvelopeInference:
    """Return the inference, in the caller's units, for fits with one leading axis and 0 < dim < p."""

    def infer(alike: np.ndarray) -> EnvelopeInference:
        own = units.scaled(standardized[alike][0])._replace(dtype="float64")
        estimates, bases, objective, bandwidth, converged = (values[alike] for values in fits)
        working = EnvelopeFit._make(
            [*own.working(estimates), bases, objective, bandwidth / own.y_scale, converged]
        )
        influence, covariance, statistic = batch.map_batch(
            _infer,
            own.data(data.X, data.y, data.row_weights, censor=data.rows_at(levels[alike][0])),
            _FitAtLevel(levels[alike], working),
            item_bytes=_item_bytes(data, settings),
            most=1,
            lean=True,
            keep=settings.keep,
            standardized=own.standardized,
        )
        jacobian = own.jacobian
        return EnvelopeInference(
            jacobian @ influence[..., : len(data.y)], jacobian @ covariance @ jacobian.T, statistic
        )

    masks = [
        rows & (standardized == each)
        for rows in data.by_rows(levels)
        for each in np.unique(standardized[rows])
    ]
    with batch.precision("float64"):
        found = batch.joined(list(map(infer, masks)), len(levels))
    return jax.tree.map(itemgetter(np.argsort(np.nonzero(masks)[1])), found)
