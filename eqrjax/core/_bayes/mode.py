"""The posterior mode of the Bayesian models."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from eqrjax.core._bayes import hmc, normal_coordinates
from eqrjax.core._bayes.approximation import approximate
from eqrjax.core._bayes.envelope_posterior import Envelope, log_subspace, padded_envelope
from eqrjax.core._bayes.posterior import (
    Censor,
    Position,
    Regression,
    log_joint,
    position_of,
    regression,
    total_loss,
    working_coef,
)
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._docstrings import documented
from eqrjax.core._entry.public import public
from eqrjax.core._linear.exact_qr import fit_exact
from eqrjax.core._numerics.design import weighted_mean
from eqrjax.core._numerics.loss import check_loss, smoothed_check_loss
from eqrjax.core._numerics.optimise import minimise
from eqrjax.core._numerics.subspace import leading_pivots, orthonormal, slope_span

# The check loss is smoothed ever less, at these fractions of the typical residual.
_BANDWIDTHS = (1e-1, 3e-2, 1e-2, 3e-3, 1e-3, 3e-4, 1e-4)
# Each stage's tolerance. Its coordinates are nearly standard normal, so this has no units.
_TOLERANCE = 1e-4
# The search has converged if its last stage gained less than this much log density.
_SETTLED = 1e-2
# Rounding alone can move the log density by this many machine epsilons of its size.
_ROUNDING = 8


@documented
class Mode(NamedTuple):
    """The highest point of a posterior that `eqrjax.core.posterior_mode` found.

    Attributes
    ----------
    {line}
    {scale}
    basis : (enveloped, dim) array or None
        Orthonormal columns that span the envelope, or None in the model without one.
    log_density : scalar
        The value of `eqrjax.core.log_posterior` there.
    converged : bool
        Whether the search settled: its last stage hardly changed the log density.

    Examples
    --------
    {simulated}
    >>> start = eq.core.Position(intercept=0.0, coef=np.zeros(4), scale=1.0)
    >>> mode = eq.core.posterior_mode(start, X, y, 0.5)
    >>> print(f"{mode.scale:.1f}", mode.basis)
    0.4 None
    """

    intercept: Float[Array, "..."]
    coef: Float[Array, "... p"]
    scale: Float[Array, "..."]
    basis: Float[Array, "... enveloped dim"] | None
    log_density: Float[Array, "..."]
    converged: Bool[Array, "..."]


class _Parameters(NamedTuple):
    """What a point of the search stands for."""

    working: Array
    scale: Array
    subspace_log_density: Array


def _climb(point: Array, decode: Callable[[Array], _Parameters], model: Regression) -> tuple[Array, Array]:
    """Maximise the posterior. Return the highest point, and whether the search settled."""
    seen = model.weights if model.side is None else model.weights * (model.side == 0)
    typical = weighted_mean(jnp.abs(model.y - model.design.matrix @ decode(point).working), seen)

    def stage(start: Array, fraction: Array) -> tuple[Array, Array]:
        def objective(at: Array) -> Array:
            working, scale, subspace_log_density = decode(at)
            residual = model.y - model.design.matrix @ working
            smoothed = smoothed_check_loss(residual, model.tau, fraction * typical)
            excess = smoothed - check_loss(residual, model.tau)
            return seen @ excess / scale - log_joint(working, scale, model) - subspace_log_density

        found = minimise(objective, start, tolerance=_TOLERANCE)
        return found.point, found.value

    point, values = lax.scan(stage, point, jnp.asarray(_BANDWIDTHS, point.dtype))
    rounding = _ROUNDING * jnp.finfo(point.dtype).eps * jnp.abs(values[-1])
    return point, jnp.abs(values[-1] - values[-2]) < _SETTLED + rounding


def _sharpen(working: Array, scale: Array, span: Array, model: Regression) -> tuple[Array, Array]:
    """Finish exactly where that is a linear program: with a flat prior and no censoring."""
    if model.side is not None or model.normal is not None or model.scaled_normal is not None:
        return working, scale
    coef = fit_exact(model.design.matrix @ span, model.y, model.tau, model.weights, intercept=False).coef
    working = span @ coef
    if model.known_scale is None:
        scale = (model.scale_rate + total_loss(working, model)) / (model.scale_shape + model.weights.sum())
    return working, scale


def _plain_mode(start: Position, model: Regression) -> Mode:
    approximation = approximate(model)

    def decode(at: Array) -> _Parameters:
        working, scale = hmc.unwhitened(at, approximation)
        return _Parameters(working, scale, subspace_log_density=0 * at[0])

    point, settled = _climb(hmc.whitened(start, approximation, model), decode, model)
    working, scale = hmc.unwhitened(point, approximation)
    working, scale = _sharpen(working, scale, jnp.eye(len(working), dtype=point.dtype), model)
    position = position_of(working, scale, model, start.basis)
    return Mode(*position, log_joint(working, scale, model), settled)


def _envelope_mode(start: Position, model: Envelope) -> Mode:
    assert start.basis is not None
    p, dim = start.basis.shape
    plain = model.regression
    approximation = approximate(plain)
    basis = model.rotation.T @ jnp.pad(start.basis, ((0, 0), (0, len(model.active) - dim)))
    chart = normal_coordinates.chart_at(leading_pivots(basis), approximation, model)

    def decode(at: Array) -> _Parameters:
        working, scale, basis, _ = normal_coordinates.from_point(at, chart, approximation)
        return _Parameters(working, scale, log_subspace(basis, scale, model))

    spare = jnp.zeros(p, basis.dtype)
    working = working_coef(start, plain)
    point = normal_coordinates.to_point(working, start.scale, basis, spare, chart, approximation, model)
    point, settled = _climb(point, decode, plain)
    working, scale, basis, _ = normal_coordinates.from_point(point, chart, approximation)
    basis = orthonormal(basis, model.active)
    span = slope_span(basis[:, :dim], len(working) - p)
    working, scale = _sharpen(working, scale, span, plain)
    log_density = log_joint(working, scale, plain) + log_subspace(basis, scale, model)
    position = position_of(working, scale, plain, model.rotation @ basis[:, :dim])
    return Mode(*position, log_density, settled)


def find_mode(
    start: Position,
    X: ArrayLike,
    y: ArrayLike,
    tau: ArrayLike,
    weights: ArrayLike | None,
    censor: Censor,
    prior: Prior | None,
    *,
    keep: tuple[int, ...],
) -> Mode:
    if start.basis is None or start.basis.shape[0] == start.basis.shape[1]:
        return _plain_mode(start, regression(X, y, tau, weights, censor, prior))
    model = padded_envelope(X, y, tau, weights, censor, prior, width=start.basis.shape[1], keep=keep)
    return _envelope_mode(start, model)


@public("keep")
@documented
def posterior_mode(
    start: Position,
    X: Float[ArrayLike, "n p"],
    y: Float[ArrayLike, " n"],
    tau: Float[ArrayLike, ""],
    *,
    keep: tuple[int, ...] = (),
    weights: Float[ArrayLike, " n"] | None = None,
    censor: Censor = None,
    prior: Prior | None = None,
) -> Mode:
    """Find the most probable parameters near a starting point.

    It climbs to a local maximum of `eqrjax.core.log_posterior`. Without an envelope, and with a flat prior
    and no censoring, that is exact quantile regression. Algorithm S5.1 of Lee, Chakraborty and Su is not
    used, because its fixed point is not a mode.

    Parameters
    ----------
    start : Position
        Where to begin, such as a posterior draw. If it has a basis, the model is the envelope of that
        dimension.
    {X}
    {y}
    {tau}
    {keep}
    {weights}
    {weight_type}
    {censor}
    {prior}

    Returns
    -------
    Mode
        The ``intercept``, ``coef``, ``scale`` and ``basis`` found, their ``log_density``, and whether the
        search ``converged``.

    Notes
    -----
    It works under ``jit`` and ``vmap``, and is not meant to be differentiated. ``keep`` is static.

    Examples
    --------
    {simulated}
    >>> start = eq.core.Position(intercept=0.0, coef=np.zeros(4), scale=1.0)
    >>> mode = eq.core.posterior_mode(start, X, y, 0.5)
    >>> print(mode.coef.round())
    [1. 1. 1. 1.]
    """
    return find_mode(start, X, y, tau, weights, censor, prior, keep=keep)
