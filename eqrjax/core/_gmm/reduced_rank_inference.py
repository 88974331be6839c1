"""The linearisation of a reduced-rank fit, by Theorems 3 and 4 of Lian, Zhao and Ma (2019)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from eqrjax.core._censored.inference import equation
from eqrjax.core._censored.rows import CensoredFit, at_levels
from eqrjax.core._gmm.reduced_rank import ReducedRankFit
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.sample import Sample, Whitened, rounding_in
from eqrjax.core._inference.sandwich import (
    Densities,
    Equations,
    check_loss_equations,
    gains_along,
    kernel_densities,
    linearise_tied,
)
from eqrjax.core._linear.separate_fits import Data, difference_densities
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.levels import banded_gram, score_precision, scores_on_shares
from eqrjax.core._numerics.trees import select


class Decomposition(NamedTuple):
    """The singular value decomposition of the (p, K) whitened slopes. Both bases are complete."""

    left: AnyArray  # (p, p)
    values: AnyArray  # (K,)
    right: AnyArray  # (K, K), with a column for each value


def decompose(design: Whitened, estimates: AnyArray) -> Decomposition:
    slopes = design.inverse[1:, 1:] @ estimates[:, 1:].T
    return Decomposition(arrays.left_singular(slopes)[1], *arrays.left_singular(slopes.T))


def _tangent(slopes: Decomposition, rank: Any) -> AnyArray:
    """The intercepts move freely, and the slopes in any way that involves a factor or a loading."""
    xp = namespace(slopes.left)
    frame = xp.pad(slopes.left, (1, 0))
    frame = frame + xp.diag(xp.arange(len(frame)) == 0)
    loading, factor = np.indices((len(slopes.right), len(frame))).reshape(2, -1)
    is_free = (loading < rank) | (factor <= rank)
    if namespace(is_free) is np:
        loading, factor, is_free = loading[is_free], factor[is_free], is_free[is_free]
    return slopes.right[:, None, loading] * frame[:, factor] * is_free


def _gmm_equations(
    sample: Sample,
    design: Whitened,
    levels: AnyArray,
    tangent: AnyArray,
    densities: Densities,
    scaling: AnyArray,
) -> Equations:
    """Return those of the GMM whose rows are weighted by this (K, n) scaling."""
    xp = namespace(tangent)
    order = xp.argsort(levels)
    back = xp.argsort(order)

    def across(weights: AnyArray, right: AnyArray) -> AnyArray:
        return banded_gram(design.columns.T, (scaling * weights)[order].T, right[order].T, levels[order])

    free = tangent.shape[2]
    slope = across(sample.weights, arrays.stacked(densities, len(levels), levels)) @ tangent[order].reshape(
        -1, free
    )
    instruments = arrays.solve_positive(across(sample.weights, scaling), slope)
    variance = instruments.T @ across(sample.variance_weights, scaling) @ instruments
    mixing = score_precision(levels[order])[back][:, back]
    return Equations(
        instruments.reshape(tangent.shape)[back], instruments.T @ slope, variance, mixing, scaling
    )


def _tangent_at(sample: Sample, design: Whitened, estimates: AnyArray, rank: int | None) -> AnyArray:
    """A rank of None is read from the slopes."""
    slopes = decompose(design, estimates)
    apparent = (slopes.values > rounding_in(sample.dtype) * slopes.values[0]).sum()
    return _tangent(slopes, apparent if rank is None else rank)


def linearise_on_rows(
    sample: Sample, rows: CensoredFit, estimates: AnyArray, rank: int | None, by_check_loss: Any
) -> Linearised:
    """Linearise a fit to the rows of a censored response."""
    xp, design = namespace(estimates), sample.whitened()
    tangent = _tangent_at(sample, design, estimates, rank)
    terms, breads = arrays.stacked(
        lambda k: equation(sample, design, at_levels(rows, k), estimates[k]), len(estimates), estimates
    )
    slope = (arrays.inverse_or_nan(breads) @ tangent).reshape(-1, tangent.shape[2])
    weighting = scores_on_shares(design.columns.T, sample.weights, rows.shares, rows.tau)
    instruments = xp.where(
        by_check_loss, tangent.reshape(slope.shape), arrays.solve_positive(weighting, slope)
    )
    gains, pulls = gains_along(tangent, instruments.T @ slope), instruments.T @ terms.reshape(len(slope), -1)
    return Linearised(estimates, lambda k: gains[k] @ pulls, design.transform, design)


def linearise_reduced_rank(
    sample: Sample,
    levels: AnyArray,
    estimates: AnyArray,
    densities: Densities,
    rank: int | None,
    by_check_loss: Any,
    scaling: AnyArray | None,
) -> Linearised:
    """``scaling`` holds the (K, n) weights of a density GMM."""
    xp = namespace(estimates)
    design = sample.whitened()
    tangent = _tangent_at(sample, design, estimates, rank)
    if scaling is None:
        scaling = xp.ones((len(levels), len(sample.y)), estimates.dtype)
    problem = sample, design, levels, tangent, densities
    if not isinstance(by_check_loss, bool):
        equations = select(by_check_loss, check_loss_equations(*problem), _gmm_equations(*problem, scaling))
    else:
        equations = check_loss_equations(*problem) if by_check_loss else _gmm_equations(*problem, scaling)
    return linearise_tied(sample, design, levels, estimates, tangent, equations)


@linearise.register(ReducedRankFit)
def _(
    fit: ReducedRankFit,
    sample: Sample,
    levels: AnyArray,
    rank: int | None = None,
    method: str | None = None,
    densities: AnyArray | None = None,
    censor: CensoredFit | None = None,
) -> Linearised:
    estimates = jnp.column_stack([fit.intercept, fit.coef])
    scaling = None
    if method == "density_gmm":
        data = Data(sample.whitened().columns.T, sample.y, levels, sample.weights)
        scaling = (difference_densities(data) if densities is None else densities.astype(levels.dtype)).T
    by_check_loss = fit.bandwidth == 0 if method is None else method == "check_loss"
    if censor is not None:
        return linearise_on_rows(sample, censor, estimates, rank, by_check_loss)
    kernel = kernel_densities(sample, levels, estimates)
    return linearise_reduced_rank(sample, levels, estimates, kernel, rank, by_check_loss, scaling)
