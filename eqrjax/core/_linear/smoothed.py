"""Quantile regression with a smoothed check loss."""

from __future__ import annotations

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from eqrjax.core._docstrings import documented
from eqrjax.core._entry.public import public
from eqrjax.core._inference.sample import Sample
from eqrjax.core._linear.bandwidth import Pilot, chosen_bandwidth, pilot_fit
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.arrays import AnyArray, namespace, stacked
from eqrjax.core._numerics.design import as_floats, column_products, gram, row_weights, whiten
from eqrjax.core._numerics.loss import normal_pdf, smoothed_check_loss, smoothed_score, weighted_quantile
from eqrjax.core._numerics.optimise import CLOSE_ENOUGH, implicit, rounding_of, tight_tolerance
from eqrjax.core._numerics.trees import select

_MOST_NEWTON_STEPS = 200
# A Levenberg–Marquardt damping is multiplied by the first after a good step, and the second after a bad one.
_RELAX = 0.1
_TIGHTEN = 20.0


@documented
class SmoothedFit(NamedTuple):
    """A smoothed quantile regression at one level, which `eqrjax.core.smoothed_qr` returns.

    Attributes
    ----------
    {line}
    bandwidth : scalar
        The width h of the smoothing that was used, in the units of y.
    {converged}

    Examples
    --------
    {simulated}
    >>> fit = eq.core.smoothed_qr(X, y, 0.5)
    >>> print(f"{fit.bandwidth:.1f}", fit.converged)
    0.3 True
    """

    intercept: Float[Array, ""]
    coef: Float[Array, " p"]
    bandwidth: Float[Array, ""]
    converged: Bool[Array, ""]


class SmoothedSolution(NamedTuple):
    coef: Float[Array, " d"]  # in working coordinates
    hessian: Float[Array, "d d"]  # of the loss
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


class _Data(NamedTuple):
    matrix: Array
    y: Array
    tau: Array
    weights: Array
    bandwidth: Array


class _Expansion(NamedTuple):
    """The loss to second order, about ``coef``."""

    coef: Array
    value: Array  # in bandwidths, and up to a constant
    descent: Array  # the gradient, negated
    hessian: Array


class _NewtonState(NamedTuple):
    best: _Expansion
    step: Array  # the next to try
    damping: Array
    steps: Array | int


def _loss(coef: Array, data: _Data) -> Array:
    return data.weights @ smoothed_check_loss(data.y - data.matrix @ coef, data.tau, data.bandwidth)


def _newton(data: _Data, pilot: Pilot, tolerance: float, products: Array | None) -> SmoothedSolution:
    """Take damped Newton steps, from the pilot shifted to the quantile of normal errors."""
    matrix, y, tau, weights, bandwidth = data
    second_moment = gram(matrix, weights, products)
    in_errors = linalg.inverse_cholesky(second_moment * tau * (1 - tau))
    nearest_to_one = tau * (1 - tau) * (in_errors @ (weights @ matrix)) @ in_errors
    start = pilot.coef + pilot.scale * jax.scipy.special.ndtri(tau) * nearest_to_one
    baseline = y - matrix @ start
    side = tau - (baseline < 0)

    def expand(coef: Array) -> _Expansion:
        shift = matrix @ (coef - start)
        residual = baseline - shift
        score = smoothed_score(residual, tau, bandwidth)
        density = normal_pdf(residual / bandwidth)
        # Against a fixed baseline, a wild outlier's loss cannot drown the change in everyone else's.
        value = weights @ (baseline * (score - side) - shift * score + bandwidth * density) / bandwidth
        descent = (weights * score) @ matrix
        return _Expansion(coef, value, descent, gram(matrix, weights * density / bandwidth, products))

    def advance(state: _NewtonState) -> _NewtonState:
        trial = expand(state.best.coef + state.step)
        kept = trial.value <= state.best.value + rounding_of(state.best.value)
        best = select(kept, trial, state.best)
        damping = state.damping * jnp.where(kept, _RELAX, _TIGHTEN).astype(state.damping.dtype)
        step = linalg.solve(best.hessian + damping / pilot.scale * second_moment, best.descent)
        return _NewtonState(best, step, damping, state.steps + 1)

    def distance(at: _Expansion) -> Array:
        return jnp.abs(in_errors @ at.descent).max()

    def unfinished(state: _NewtonState) -> Array:
        return ~(distance(state.best) <= tolerance) & (state.steps < _MOST_NEWTON_STEPS)

    # The first pass has no step, and so only evaluates the start.
    unseen = _Expansion(
        coef=start,
        value=jnp.asarray(jnp.inf, y.dtype),
        descent=jnp.full_like(start, jnp.inf).at[1:].set(0),
        hessian=second_moment,
    )
    first = _NewtonState(unseen, step=jnp.zeros_like(start), damping=tau * (1 - tau) / 4, steps=0)
    last = lax.while_loop(unfinished, advance, first)
    converged = distance(last.best) <= max(CLOSE_ENOUGH, tolerance)
    return SmoothedSolution(
        last.best.coef, last.best.hessian, converged, jnp.asarray(last.steps - 1, jnp.int32)
    )


def solve_smoothed(
    matrix: Array,
    y: Array,
    tau: Array,
    weights: Array,
    bandwidth: Array,
    pilot: Pilot,
    tolerance: float | None = None,
    products: Array | None = None,
) -> SmoothedSolution:
    """Minimise the smoothed loss at one level. The coefficients have implicit derivatives.

    ``tolerance`` is in standard errors.
    """
    data = _Data(matrix, y, tau, weights, bandwidth)
    fixed = lax.stop_gradient(data)
    if products is None:
        products = column_products(fixed.matrix)
    found = _newton(fixed, lax.stop_gradient(pilot), tolerance or tight_tolerance(y), products)
    return found._replace(coef=implicit(_loss, found.coef, data))


def fit_smoothed(
    X: Array, y: Array, tau: Array, weights: Array, bandwidth: Any, intercept: bool
) -> SmoothedFit:
    """Do as `smoothed_qr`, for arrays of one floating type."""
    design = whiten(X, weights, intercept)
    pilot = pilot_fit(design.matrix, y, weights)
    bandwidth = chosen_bandwidth(bandwidth, pilot, weights)
    working = solve_smoothed(design.matrix, y, tau, weights, bandwidth, pilot)
    coef = design.transform @ working.coef
    return SmoothedFit(coef[0], coef[1:], bandwidth, working.converged & jnp.isfinite(coef).all())


@public("intercept", needs_counts=lambda given: given.get("bandwidth") is None)
@documented
def smoothed_qr(
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    weights: Float[ArrayLike, " n"] | None = None,
    bandwidth: Float[ArrayLike, ""] | None = None,
    intercept: bool = True,
) -> SmoothedFit:
    """Fit one quantile with the corner of the check loss rounded off, so that the fit is smooth in the data.

    It minimises Σ wᵢ E ρ(yᵢ − intercept − xᵢᵀ coef + hN), for the check loss ρ, standard normal N and
    bandwidth h.

    Parameters
    ----------
    {X}
    {y}
    {tau}
    {weights}
    {weight_type}
    {bandwidth}
    {intercept}

    Returns
    -------
    SmoothedFit
        The ``intercept``, the slopes ``coef``, the ``bandwidth`` used, and whether the solver ``converged``.

    Notes
    -----
    It works under ``jit``, ``vmap`` and ``grad``, and in forward mode. Its derivatives in ``X``, ``y``,
    ``tau``, ``weights`` and ``bandwidth`` are implicit: taken at the solution, not through the iterations.

    References
    ----------
    Fernandes, Guerre and Horta (2021), Smoothing quantile regressions.

    Examples
    --------
    {simulated}
    >>> fit = eq.core.smoothed_qr(X, y, 0.5)
    >>> print(fit.coef.round(), fit.converged)
    [1. 1. 1. 1.] True
    """
    X, y, tau = as_floats(X, y, tau)
    return fit_smoothed(X, y, tau, row_weights(weights, y), bandwidth, intercept)


def recentred(sample: Sample, levels: AnyArray, estimates: AnyArray) -> AnyArray:
    """Return (K, 1 + p) estimates with each intercept at its residuals' quantile, which smoothing biases."""

    def shift(k: Any) -> AnyArray:
        return weighted_quantile(sample.residuals(estimates[k, None])[0], sample.weights, levels[k])

    shifts = stacked(shift, len(levels), estimates)
    return namespace(estimates).column_stack([estimates[:, 0] + shifts, estimates[:, 1:]])
