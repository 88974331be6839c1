"""Coordinates in which the envelope posterior near a set of eigenvectors is close to standard normal.

Near the eigenvectors S, the envelope is the span of axes + A, and the slopes are η on S and Aη elsewhere.
The predictors make the entries of A nearly independent normals, so each slope outside S has a narrow
normal prior. Joined with the Gaussian approximation to the likelihood, that gives a linear map from
standard normal coordinates to the coefficients. What the slopes leave undetermined in each row of A keeps
its own coordinates.

The map is a bijection with a known Jacobian. A poor approximation costs speed, never correctness.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from eqrjax.core._bayes.approximation import Approximation
from eqrjax.core._bayes.envelope_posterior import Envelope, log_envelope, stiffness
from eqrjax.core._bayes.hmc import scale_coordinate, scale_from
from eqrjax.core._numerics import linalg
from eqrjax.core._numerics.subspace import axes_of, tilt_from, tilt_spread

# With dim 0 the slopes are zero. Their idle coordinates get this fraction of a slope's sampling variance.
_IDLE_VARIANCE = 1e-4


class Chart(NamedTuple):
    axes: Float[Array, "p width"]
    spread: Float[Array, "p width"]  # the sd of each entry of A, and zero where it is not free
    outside: Float[Array, " p"]  # 1 for an eigenvector that is not in S
    slope_variance: Float[Array, " p"]  # the prior variance of a slope outside S, at a typical η
    mean: Float[Array, " d"]
    root: Float[Array, "d d"]
    log_jacobian: Float[Array, ""]


class Coordinates(NamedTuple):
    """The parts of a point."""

    coefficients: Float[Array, " d"]
    rows: Float[Array, "p width"]  # of A
    scale: Float[Array, ""]


class Decoded(NamedTuple):
    """The parameters at a point."""

    working: Float[Array, " d"]
    scale: Float[Array, ""]
    basis: Float[Array, "p width"]  # not orthonormal
    log_change: Float[Array, ""]  # what the change of variables adds to the log density


def slope_summary(approximation: Approximation, p: int) -> tuple[Array, Array]:
    """Return the plain model's estimate of each slope along the eigenvectors, and its variance."""
    return approximation.mean[-p:], 1 / jnp.diag(approximation.precision)[-p:]


def chart_at(pivots: Array, approximation: Approximation, model: Envelope) -> Chart:
    p = len(model.eigenvalues)
    axes = axes_of(pivots, model.active, model.eigenvalues)
    spread, free = tilt_spread(model.eigenvalues, axes, model.regression.rows, stiffness(model))
    log_jacobian = jnp.where(free, jnp.log(spread), 0).sum()
    spread = spread * free
    outside = 1 - axes.sum(axis=1)
    estimate, noise = slope_summary(approximation, p)
    variance = jnp.square(spread) @ ((estimate**2 + noise) @ axes)
    variance = jnp.where(variance > 0, variance, _IDLE_VARIANCE * noise)
    root = linalg.inverse_cholesky(approximation.precision + jnp.diag(_shrinkage(outside, variance, model)))
    mean = (root @ (approximation.precision @ approximation.mean)) @ root
    return Chart(axes, spread, outside, variance, mean, root, log_jacobian + jnp.log(jnp.diag(root)).sum())


def _shrinkage(outside: Array, slope_variance: Array, model: Envelope) -> Array:
    unshrunk = len(model.regression.to_working) - len(outside)
    return jnp.pad(outside / slope_variance, (unshrunk, 0))


def _row_geometry(eta: Array, chart: Chart, approximation: Approximation) -> tuple[Array, Array]:
    """Return, for each row of A/spread, the direction that sets its slope, and the rate at which it moves.

    The rate narrows the slopes outside S as η shrinks, which would otherwise form a funnel.
    """
    reach = chart.spread * eta[None, :]
    variance = jnp.square(reach).sum(axis=1)
    _, noise = slope_summary(approximation, len(variance))
    direction = reach * lax.rsqrt(jnp.where(variance > 0, variance, 1))[:, None]
    return direction, lax.rsqrt(chart.slope_variance * ((variance + noise) / (chart.slope_variance + noise)))


def unpack(point: Array, chart: Chart) -> Coordinates:
    order = len(chart.mean)
    return Coordinates(point[:order], point[order:-1].reshape(chart.axes.shape), point[-1])


def pack(parts: Coordinates) -> Array:
    return jnp.concatenate([parts.coefficients, parts.rows.ravel(), parts.scale[None]])


def from_point(point: Array, chart: Chart, approximation: Approximation) -> Decoded:
    coefficients, rows, scale = unpack(point, chart)
    p = len(rows)
    linear = chart.mean + coefficients @ chart.root
    eta = linear[-p:] @ chart.axes
    direction, rate = _row_geometry(eta, chart, approximation)
    # Each row has one coordinate to spare, along `direction`. It is given a standard normal density.
    spare = (rows * direction).sum(axis=1)
    basis = chart.axes + chart.spread * (rows + direction * (rate * linear[-p:] - spare)[:, None])
    log_change = chart.log_jacobian + chart.outside @ jnp.log(rate) - spare @ spare / 2
    working = jnp.append(linear[:-p], basis @ eta)
    return Decoded(working, scale_from(scale, approximation), basis, log_change)


def to_point(
    working: Array,
    scale: Array,
    basis: Array,
    spare: Array,
    chart: Chart,
    approximation: Approximation,
    model: Envelope,
) -> Array:
    """Invert ``from_point``, given standard normal values for the spare coordinates."""
    p = len(basis)
    tilt = tilt_from(basis, chart.axes, model.active)
    rows = jnp.where(chart.spread > 0, tilt / jnp.where(chart.spread > 0, chart.spread, 1), 0)
    direction, rate = _row_geometry(working[-p:] @ chart.axes, chart, approximation)
    along = (rows * direction).sum(axis=1)
    linear = jnp.append(working[:-p], jnp.where(chart.outside > 0, along / rate, working[-p:]))
    deviation = linear - chart.mean
    shrinkage = _shrinkage(chart.outside, chart.slope_variance, model)
    coefficients = chart.root @ (approximation.precision @ deviation + shrinkage * deviation)
    rows += direction * (spare - along)[:, None]
    return pack(Coordinates(coefficients, rows, scale_coordinate(scale, approximation)))


def log_density(point: Array, chart: Chart, approximation: Approximation, model: Envelope) -> Array:
    """Return the joint log density of a chart and a point in it."""
    working, scale, basis, log_change = from_point(point, chart, approximation)
    # Powers of |basisᵀbasis|: −p/2 for the uniform distribution, −1 for drawing this chart, and +1/2
    # because η is taken in a basis that is not orthonormal.
    return log_change + log_envelope(working, scale, basis, model, -(len(basis) + 1) / 2)
