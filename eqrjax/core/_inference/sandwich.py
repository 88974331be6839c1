"""The textbook sandwiches, which take the quantiles as linear and the densities at them as given.

A fit that ties its levels together moves only within a tangent space. That is the Δ of Lian, Zhao and Ma
(2019): a (K, d, free) basis, in whitened coordinates.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.robust import NORMAL_IQR, balanced_scores, middle_and_spread, on_plane
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, inverse_or_nan, namespace, symmetric_root
from eqrjax.core._numerics.distributions import normal_kernel, normal_quantile
from eqrjax.core._numerics.levels import difference_quotient, hall_sheather, score_covariance
from eqrjax.core._numerics.loss import weighted_quantile

# Two fitted quantiles closer than this share of their typical distance pass through the same row.
_COINCIDENT = {"float64": 1e-6, "float32": 1e-2}
# Residuals whose quartiles are closer than this share of their sd have no spread to speak of.
_NO_SPREAD = 1e-12

# Maps a level's index to the (n,) densities there, so that those of all levels need not be held at once.
Densities = Callable[[Any], AnyArray]


def kernel_density(residual: AnyArray, weights: AnyArray, tau: AnyArray) -> AnyArray:
    """Return Powell's (1991) normal-kernel estimates as quantreg does, or zeros if there is no spread."""
    xp = namespace(residual)
    count = weights.sum()
    sd = xp.sqrt(weights @ xp.square(residual - weights @ residual / count) / (count - 1))
    lower, upper = (weighted_quantile(residual, weights, level) for level in (0.25, 0.75))
    spread = xp.minimum(sd, (upper - lower) / NORMAL_IQR)
    rounding = arrays.epsilon(residual) ** 0.5 * xp.maximum(xp.abs(lower), xp.abs(upper))
    has_spread = spread > xp.maximum(rounding, _NO_SPREAD * sd)
    width = hall_sheather(xp.asarray(tau), normal_quantile(tau), count)
    bandwidth = (normal_quantile(tau + width) - normal_quantile(tau - width)) * xp.where(
        has_spread, spread, 1
    )
    return has_spread * normal_kernel(residual, bandwidth)


def kernel_densities(sample: Sample, levels: AnyArray, estimates: AnyArray) -> Densities:
    return lambda k: kernel_density(sample.residuals(estimates[k, None])[0], sample.weights, levels[k])


def nid_densities(sample: Sample, levels: AnyArray, fit: Callable[[AnyArray], AnyArray]) -> Densities:
    """Return Hendricks and Koenker's (1992) densities. ``fit`` gives the exact estimates at other levels.

    A row at which the fits at τ ± h meet or cross gets a density of zero.
    """
    xp = namespace(levels)
    width = hall_sheather(levels, normal_quantile(levels), sample.weights.sum())
    lower, upper = xp.split(fit(xp.concat([levels - width, levels + width])), 2)

    def densities(k: Any) -> AnyArray:
        change = upper[k] - lower[k]
        spacing = change[0] + sample.X @ change[1:]
        floor = _COINCIDENT[sample.dtype] * xp.abs(spacing).mean()
        # Heavy ties can put both fits on one plane, and what then separates them is the solver's rounding.
        are_apart = xp.abs(spacing).max() >= sample.resolution
        return are_apart * difference_quotient(spacing, width[k], floor, drop_below_floor=True)

    return densities


def hessians(design: Whitened, densities: Densities, count: int) -> AnyArray:
    return arrays.stacked(
        lambda k: design.grams(design.weights * densities(k)[None])[0], count, design.weights
    )


def linearise_separate(
    sample: Sample, levels: AnyArray, estimates: AnyArray, densities: Densities
) -> Linearised:
    """Linearise exact fits at each level, as quantreg's sandwiches do."""
    design = sample.whitened()
    breads = inverse_or_nan(hessians(design, densities, len(levels)))

    def influence(k: Any) -> AnyArray:
        residual = sample.residuals(estimates[k, None])
        _, spread = middle_and_spread(sample, residual)
        return breads[k] @ design.columns * balanced_scores(sample, design, levels[k], residual, spread)

    root = symmetric_root(design.grams(sample.variance_weights[None]))
    independent = Covariance(breads @ root, score_covariance(levels))
    return Linearised(estimates, influence, design.transform, design, independent)


class Equations(NamedTuple):
    """A tied fit solves Σᵢ Σₖ wᵢ sᵢₖ instruments[k]ᵀzᵢ = 0, for some mixtures s of the levels' scores."""

    instruments: AnyArray  # (K, d, free)
    jacobian: AnyArray  # (free, free): minus the derivative of that sum along the tangent
    variance: AnyArray  # (free, free): of that sum
    mixing: AnyArray  # (K, K): sᵢ is this times the levels' scores, times the row's `scaling`
    scaling: AnyArray  # (K, n)


def check_loss_equations(
    sample: Sample, design: Whitened, levels: AnyArray, tangent: AnyArray, densities: Densities
) -> Equations:
    """Return those of minimising the levels' total check loss (Theorem 3 of Lian, Zhao and Ma)."""
    xp = namespace(tangent)
    both = (0, 1), (0, 1)
    jacobian = xp.tensordot(tangent, hessians(design, densities, len(levels)) @ tangent, both)
    spread = xp.tensordot(score_covariance(levels), design.grams(sample.variance_weights[None]) @ tangent, 1)
    unscaled = xp.broadcast_to(xp.ones_like(sample.y), (len(levels), len(sample.y)))
    unmixed = xp.eye(len(levels), dtype=levels.dtype)
    return Equations(tangent, jacobian, xp.tensordot(tangent, spread, both), unmixed, unscaled)


def gains_along(tangent: AnyArray, jacobian: AnyArray) -> AnyArray:
    """Return how the equations move the coefficients. A column of zeros in the tangent is left alone."""
    xp, is_idle = namespace(tangent), ~tangent.any(axis=(0, 1))
    return tangent @ inverse_or_nan(jacobian + xp.diag(is_idle * xp.abs(jacobian).max()))


def linearise_tied(
    sample: Sample,
    design: Whitened,
    levels: AnyArray,
    estimates: AnyArray,
    tangent: AnyArray,
    equations: Equations,
) -> Linearised:
    """Linearise a fit that moves within this tangent space."""
    xp = namespace(estimates)
    gains = gains_along(tangent, equations.jacobian)

    def influence(k: Any) -> AnyArray:
        residual = sample.residuals(estimates)
        is_pinned = on_plane(sample, residual, xp.zeros_like(levels[:, None]))
        scores = equations.scaling * (
            equations.mixing @ xp.where(is_pinned, 0, levels[:, None] - (residual < 0))
        )
        pulls = gains[k] @ equations.instruments.mT

        def add(level: Any, total: AnyArray) -> AnyArray:
            return total + pulls[level] @ design.columns * scores[level]

        return arrays.repeated(add, len(levels), xp.zeros_like(design.columns))

    independent = Covariance(gains @ symmetric_root(equations.variance))
    return Linearised(estimates, influence, design.transform, design, independent)
