"""Sample quantiles, and the kernels that measure a density at one. They take NumPy or JAX arrays."""

from typing import Any

from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.distributions import normal_kernel, normal_quantile
from eqrjax.core._numerics.levels import hall_sheather

# A standard error uses a normal kernel whose sd is the `window`. An estimate needs less bias, and uses this
# share of it: the sd of a uniform kernel on the window.
NARROW = 3**-0.5


def sample_quantiles(values: AnyArray, weights: AnyArray, levels: AnyArray) -> AnyArray:
    """Return the least values that have these shares of the weight at or below them."""
    return arrays.at_ranks(values, weights, arrays.just_under(levels * weights.sum()))


def window(residual: AnyArray, weights: AnyArray, tau: AnyArray, count: Any) -> AnyArray:
    """Return the distance from a quantile within which a share 2δ of the rows lie.

    δ is Hall and Sheather's bandwidth for ``count`` rows. So the window narrows by itself where the rows are
    dense, as in a short tail. Rows that lie on the quantile do not count, or a heap would leave it no width.
    """
    xp = namespace(residual)
    share = 2 * hall_sheather(xp.asarray(tau), normal_quantile(tau), count)
    return sample_quantiles(xp.abs(residual), xp.where(residual == 0, 0, weights), share[None])[0]


def row_densities(
    residual: AnyArray, weights: AnyArray, tau: AnyArray, count: Any, order: int, smoothing: Any = 0.0
) -> AnyArray:
    """Return each row's kernel density at a residual of zero, for the Jacobian of ``order`` coefficients.

    If the scores were smoothed with some bandwidth, so is their density. The densities are shrunk to their
    mean by a row's weight for each coefficient, so that a category with no row near the fit does not make the
    Jacobian singular.
    """
    xp = namespace(residual)
    width = xp.maximum(window(residual, weights, tau, count), smoothing)
    density = normal_kernel(residual, width)
    # A kernel overstates a density on its slope, as in a tail. This is exact if the tail is exponential.
    tilt = weights @ (density * residual) / (width * weights @ density)
    density = density * xp.exp(-(tilt**2) / 2 * (1 - (smoothing / width) ** 2))
    mean = weights @ density / weights.sum()
    rows_near = count * mean**2 / (weights @ density**2 / weights.sum())
    return density + (mean - density) * order / (order + rows_near)
