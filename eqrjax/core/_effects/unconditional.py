"""Unconditional quantile regression: least squares on the recentred influence function of a quantile."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.arguments import failed_unless
from eqrjax.core._entry.public import public
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.kernels import NARROW, sample_quantiles, window
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.design import as_floats, gram, row_weights, weighted_mean
from eqrjax.core._numerics.distributions import normal_kernel
from eqrjax.core._panel.codes import counted_sets, effects_of
from eqrjax.core._panel.effects import Absorber, Effects, Within
from eqrjax.core._panel.estimate import by_unit


@documented
class UnconditionalFit(NamedTuple):
    """The regression at one level that `eqrjax.core.unconditional_qr` returns.

    Attributes
    ----------
    intercept : scalar
        That of the regression. It is zero if there are absorbed effects.
    coef : (p,) array
        How far the response's quantile moves if everyone's predictor rises by one, to first order.
    quantile, density : scalar
        The response's sample quantile, and its kernel density there.
    bandwidth : scalar
        The sd of that kernel.
    converged : bool
        False if the fit is not finite, as when the columns are dependent.
    absorbed
        How the rows are arranged in any effects, for `inference`. Its fields may change.

    Examples
    --------
    {simulated}
    >>> print(f"{np.mean(y <= eq.core.unconditional_qr(X, y, 0.25).quantile):.2f}")
    0.25
    """

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    quantile: Float[Array, ""]
    density: Float[Array, ""]
    bandwidth: Float[Array, ""]
    converged: Bool[Array, ""]
    absorbed: Effects | None

    @property
    def _why_no_predictions(self) -> str:
        return "Its slopes describe the whole distribution, and not the quantile of a row."


def influence_values(y: AnyArray, tau: AnyArray, quantile: AnyArray, density: AnyArray) -> AnyArray:
    """Return each row's influence on a quantile. Adding the quantile recentres it."""
    return (tau - (y <= quantile)) / density


def _design(X: AnyArray, weights: AnyArray, absorbed: Effects | None) -> tuple[Whitened, Any]:
    """Return the design less any effects, and the function that takes those out of other values."""
    if absorbed is None:
        return Whitened(X, weights), lambda values: values
    xp, within = namespace(X), Within(X, Absorber(absorbed), weights)
    # Only its columns are NaN if the effects leave nothing of a predictor.
    demeaned = xp.where(xp.isfinite(within.columns), within.demeaned, np.nan)
    return Whitened(demeaned.T, weights, intercept=False), lambda values: within.project(values)[1]


def fit_unconditional(
    X: Array, y: Array, tau: Array, weights: Array, absorbed: Effects | None, bandwidth: Any
) -> UnconditionalFit:
    """Do as `unconditional_qr`, for arrays of one floating type."""
    with arrays.as_in_numpy():
        (quantile,) = sample_quantiles(y, weights, tau[None])
        if bandwidth is None:
            bandwidth = NARROW * window(y - quantile, weights, tau, weights.sum())
        bandwidth = jnp.asarray(bandwidth, y.dtype)
        density = weighted_mean(normal_kernel(y - quantile, bandwidth), weights)
        design, _ = _design(X, weights, absorbed)
        totals = design.columns @ (weights * influence_values(y, tau, quantile, density))
        # This Gram matrix is the identity, but its derivative is not zero.
        found = design.transform @ arrays.solve_positive(gram(design.columns.T, weights), totals)
        intercept = found[0] + quantile if absorbed is None else found[0]
    return UnconditionalFit(
        intercept,
        found[1:],
        quantile,
        density,
        bandwidth,
        jnp.isfinite(found).all() & (bandwidth > 0),
        absorbed,
    )


@public("counts")
def _unconditional_qr(
    X: Array,
    y: Array,
    tau: Array,
    codes: tuple[Array, ...],
    weights: Array | None,
    bandwidth: Any,
    *,
    counts: tuple[int, ...],
) -> UnconditionalFit:
    X, y, tau = as_floats(X, y, tau)
    weights = row_weights(weights, y)
    if not codes:
        return fit_unconditional(X, y, tau, weights, None, bandwidth)
    absorbed, is_in_range = effects_of(codes, counts, len(y))
    fit = fit_unconditional(X, y, tau, weights, absorbed, bandwidth)
    return failed_unless((is_in_range | (weights == 0)).all(), fit)


@documented
def unconditional_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    effects: Int[ArrayLike, "n ..."] | tuple[Int[ArrayLike, " n"], ...] | None = None,
    *,
    effect_counts: int | tuple[int, ...] | None = None,
    weights: Float[ArrayLike, " n"] | None = None,
    weight_type: str = "frequency",
    bandwidth: Float[ArrayLike, ""] | None = None,
) -> UnconditionalFit:
    """Estimate how a quantile of the response's whole distribution moves with a shift of each predictor.

    It is least squares of q + (τ − 1{y ≤ q})/f on the predictors, where q is the sample quantile of y, and f
    is its density there.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    effects : (n,) array of int, or a tuple of them, or (n, sets), optional
        Each row's level in each set of fixed effects to absorb, numbered from 0.
    effect_counts : int or tuple of int, optional
        The number of levels in each set, which is static. Several sets of traced codes need it.
    {weights}
    {weight_type}
    bandwidth : scalar, optional
        The sd of the density's normal kernel, in the units of y. By default it shrinks as n^(−1/3), so that
        the density's bias vanishes faster than its noise.

    Returns
    -------
    UnconditionalFit
        The slopes ``coef``, and the ``quantile`` and the ``density`` that they rest on.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. The fit jumps when a row crosses the
    quantile, and its derivatives are those of the current piece. The errors of `inference` count the noise in
    q and f, and with effects are clustered on the first set unless it is given other clusters.

    References
    ----------
    Firpo, Fortin and Lemieux (2009), Unconditional quantile regressions.

    Examples
    --------
    {treated}
    >>> print(eq.core.unconditional_qr(np.column_stack([X, d]), y, 0.25).coef.round())
    [1. 2.]
    """
    codes, counts = ((), ()) if effects is None else counted_sets(effects, effect_counts)
    return _unconditional_qr(X, y, tau, codes, weights, bandwidth, counts=counts, weight_type=weight_type)


def linearise_unconditional(
    sample: Sample, levels: AnyArray, estimates: AnyArray, kernels: AnyArray, absorbed: Effects | None
) -> Linearised:
    """Linearise (K, 1 + p) estimates. ``kernels`` holds each level's quantile, density and bandwidth."""
    y, weights, total = sample.y, sample.weights, sample.weights.sum()
    design, demeaned = _design(sample.X, weights, absorbed)
    weighted = design.columns * weights

    def influence(k: Any) -> AnyArray:
        quantile, density, bandwidth = kernels[k]
        values = influence_values(y, levels[k], quantile, density)
        kernel = normal_kernel(y - quantile, bandwidth)
        coef = weighted @ values
        on_quantile = (values - weights @ values / total) / total
        density_slope = weights @ (kernel * (y - quantile)) / (total * bandwidth**2)
        on_density = (kernel - density) / total + density_slope * on_quantile
        return (
            design.columns * (demeaned(values) - coef @ design.columns)
            + (weighted @ (1 - kernel / density))[:, None] * on_quantile
            - coef[:, None] / density * on_density
        )

    dependence = None if absorbed is None else by_unit(absorbed)
    return Linearised(estimates, influence, design.transform, design, dependence=dependence)


@linearise.register(UnconditionalFit)
def _(fit: UnconditionalFit, sample: Sample, levels: Array) -> Linearised:
    estimates, kernel = (
        jnp.append(fit.intercept, fit.coef),
        jnp.stack([fit.quantile, fit.density, fit.bandwidth]),
    )
    return linearise_unconditional(sample, levels, estimates[None], kernel[None], fit.absorbed)
