"""The bootstrap of any estimator that can be run again on other weights."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from eqrjax._errors import ConvergenceWarning, InputError, listed, warn
from eqrjax._inference.fitted import Fitted
from eqrjax._input import options
from eqrjax._input.dataset import Dataset
from eqrjax._run import resampling
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.dependence import (
    Dependence,
    degrees_of_freedom,
    numbered,
    overlap_shrinkage,
    own_effects,
)
from eqrjax.core._inference.sample import Whitened

# The replicates are held twice while their groups are joined.
_COPIES = 2
# A cluster with a fixed effect keeps this share of its weight when it is not drawn. That determines its own
# effect, and moves nothing else.
_UNDRAWN_SHARE = 1e-4

# Maps (B, n) weights to the estimates and to whether they converged, each with B as its first axis.
Refit = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def _usable(estimates: np.ndarray, converged: np.ndarray) -> np.ndarray:
    """Return the replicates that converged, and report the rest."""
    count = len(estimates)
    good = converged.reshape(count, -1).all(axis=1) & np.isfinite(estimates.reshape(count, -1)).all(axis=1)
    if not good.all():
        message = (
            f"{(~good).sum()} of {count} bootstrap replicates did not converge, and are left out. "
            'A resample that misses a rare category cannot be fitted; method="multiplier" avoids that. '
            "Nor can one in which censoring hides a level."
        )
        if good.sum() < 2:
            raise InputError(message)
        warn(message, ConvergenceWarning)
    return estimates[good]


def resample(
    refit: Refit,
    data: Dataset,
    shape: tuple[int, ...],
    dependence: Dependence | None,
    replicates: Any,
    method: str,
    seed: Any,
) -> np.ndarray:
    """Check the caller's arguments, and return replicates of an estimate of this shape.

    Its last axis ends with the slopes, and starts with the intercept.
    """
    options.choice(method, "method", ("paired", "multiplier"))
    replicates = options.whole(replicates, "replicates", 2)
    options.fits_in_memory(
        _COPIES * replicates * np.prod(shape), "The replicates", "Ask for fewer replicates or levels."
    )
    generator = options.generator(seed)

    def run(drawn: Dependence, method: str, least_share: float = 0.0) -> np.ndarray:
        groups = resampling.bootstrap_weights(method, data.row_weights, drawn, replicates, generator)
        if least_share:
            groups = (np.maximum(weights, least_share * data.row_weights) for weights in groups)
        return _usable(*map(np.concatenate, zip(*map(refit, groups), strict=True)))

    # A frequency weight is that many rows to draw, and a sampling weight is one.
    independent = Dependence((np.arange(len(data.y)),)) if data.sampled else Dependence()
    if dependence is None:
        data.require_enough_weight()
        return run(independent, method)

    design = Whitened(data.plain.X, data.row_weights, data.intercept)
    effects = own_effects(design, dependence)
    found = run(dependence, method, 0.0 if effects is None else _UNDRAWN_SHARE)
    center = found.mean(axis=0)
    if dependence.block is not None:
        # Blocks vary less about the sample's own fit than about the truth.
        return center + (found - center) / np.sqrt(1 - dependence.block / len(data.y))
    if len(dependence.clusters) == 2:
        # Multiplying the weights of two clusterings counts the variance within their cells three times.
        cells = run(Dependence((numbered(*dependence.clusters),)), "multiplier")
        both_ways, cells = (Covariance.of_replicates(each).factor for each in (found, cells))
        shrinkage = np.vectorize(partial(overlap_shrinkage, counted=3), signature="(d,b),(d,c)->(d,d)")(
            both_ways, cells
        )
        # As in the sandwich, G clusters show only (G − 1)/G of their variance.
        shrinkage /= np.sqrt(1 - 1 / dependence.units(data.row_weights))
        found = center + (shrinkage @ (found - center)[..., None])[..., 0]
    if effects is not None:
        within = run(independent, "multiplier")
        within = np.resize(within - within.mean(axis=0), found.shape)
        terms = [0, *range(shape[-1] - len(data.names), shape[-1])][: len(design.transform)]
        found[..., terms] += within[..., terms] @ (design.transform @ effects @ design.inverse).T
    return found


def most_dof(data: Dataset, dependence: Dependence | None) -> float:
    """Return one fewer than the clusters or blocks, if there are any."""
    return np.inf if dependence is None else dependence.units(data.row_weights) - 1


def covariance(
    replicates: np.ndarray, dof: float, dependence: Dependence | None, fitted: Fitted
) -> Covariance:
    """Return the covariance of a regression's replicates, with no error below what rounding leaves."""
    found = Covariance.of_replicates(replicates)._replace(dof=dof, units=dof + 1)
    if dependence is not None:
        design = Whitened(fitted.data.plain.X, fitted.data.row_weights, fitted.data.intercept)
        own = own_effects(design, dependence)
        each = degrees_of_freedom(design, design.transform, dependence, own)
        # The columns of any curves get the fewest that a linear term has.
        found = found._replace(dof=np.pad(each, (0, replicates.shape[-1] - len(each)), "minimum"))
    errors = found.errors()
    is_rounding = (errors > 0) & (errors < fitted.resolution)
    stuck = is_rounding.any(axis=1) | ~errors.any(axis=1)
    if stuck.any():
        warn(
            f"At tau = {listed(fitted.levels[stuck])}, every replicate gives the same value for some terms: "
            "the fit lies on many tied responses. Their errors are only the solver's precision. "
            'For independent rows, kind="robust" gives cautious ones.'
        )
    # Otherwise one rounding error over another would look significant.
    inflation = np.where(is_rounding, fitted.resolution / np.where(is_rounding, errors, 1), 1)
    return found._replace(factor=found.factor * inflation[..., None])
