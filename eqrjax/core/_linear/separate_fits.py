"""A separate fit at each of several levels, inside one program, and the densities that such fits give."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Float

from eqrjax.core._linear.bandwidth import Pilot
from eqrjax.core._linear.exact_qr import QRFit, fit_exact
from eqrjax.core._linear.smoothed import SmoothedSolution, solve_smoothed
from eqrjax.core._numerics.design import column_products, weighted_mean
from eqrjax.core._numerics.levels import difference_quotient, hall_sheather

# Separate fits run this many levels at a time, which bounds their memory.
_LEVELS_AT_ONCE = 20
# Fitted quantiles at τ ± h are taken to be at least this share of their mean distance apart. Where they
# nearly cross, the difference quotient would otherwise give one row all the weight.
_LEAST_SPACING = 0.2


class Data(NamedTuple):
    """A whitened design and its response, with the levels to fit.

    Under censoring each level has a response of its own, and its own shares of the weights.
    """

    matrix: Float[Array, "n d"]
    y: Float[Array, "*K n"]
    taus: Float[Array, " K"]
    weights: Float[Array, " n"]
    shares: Float[Array, "K n"] | None = None

    @property
    def row_shares(self) -> Float[Array, "n K"] | float:
        return 1.0 if self.shares is None else self.shares.T

    def residuals(self, working: Float[Array, "K d"]) -> Float[Array, "n K"]:
        return jnp.atleast_2d(self.y).T - self.matrix @ working.T


def _map_levels(fit: Callable[[Array, Array, Array], Any], data: Data) -> Any:
    """Apply ``fit(y, tau, weights)`` at each level."""
    _, y, taus, weights, shares = data
    # The batch size divides the number of levels, since a remainder would compile the solver twice.
    size = max(size for size in range(1, _LEVELS_AT_ONCE + 1) if len(taus) % size == 0)
    if shares is None:
        return lax.map(lambda tau: fit(y, tau, weights), taus, batch_size=size)
    return lax.map(lambda level: fit(*level), (y, taus, weights[None, :] * shares), batch_size=size)


def exact_fits(data: Data) -> QRFit:
    """Fit each level exactly. The level is the first axis of every field."""
    return _map_levels(lambda y, tau, weights: fit_exact(data.matrix, y, tau, weights, False), data)


def smoothed_fits(data: Data, bandwidth: Array, pilot: Pilot) -> SmoothedSolution:
    """Fit each level with the smoothed loss. The level is the first axis of every field."""
    products = column_products(lax.stop_gradient(data.matrix))

    def fit(y: Array, tau: Array, weights: Array) -> SmoothedSolution:
        return solve_smoothed(data.matrix, y, tau, weights, bandwidth, pilot, products=products)

    return _map_levels(fit, data)


def difference_densities(data: Data) -> Float[Array, "n K"]:
    """Return the densities of Hendricks and Koenker (1992), from exact fits at τ ± h."""
    width = hall_sheather(data.taus, ndtri(data.taus), data.weights.sum())
    either_side = data._replace(taus=jnp.append(data.taus - width, data.taus + width))
    lower, upper = jnp.split(exact_fits(either_side).coef, 2)
    spacing = data.matrix @ (upper - lower).T
    # Ties can put both fits of a level on one plane. Its rows then all get the same density.
    typical = weighted_mean(jnp.abs(spacing), data.weights)
    floor = _LEAST_SPACING * jnp.maximum(typical, _LEAST_SPACING * typical.mean())
    rounding = jnp.finfo(data.y.dtype).eps * weighted_mean(jnp.abs(data.y), data.weights)
    return difference_quotient(spacing, width, floor + rounding, drop_below_floor=False)
