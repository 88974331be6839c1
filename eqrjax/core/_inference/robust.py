"""The default sandwich of plain quantile regression, exact or smoothed.

It is H⁻¹JH⁻¹, with H = Σ fᵢzᵢzᵢᵀ and J = Σ ψᵢ²zᵢzᵢᵀ, and does not assume that the quantiles are linear. It
differs from Powell's in four ways, each of which matters when few rows lie near or beyond the level:

- A fit draws its own rows' residuals towards zero, which overstates the density. The rows that pin an exact
  fit are therefore left out, and a smoothed fit's residuals are taken as if their row had been left out.
- Each row's kernel is widened by the standard error of the fit at that row (Brown and Wang, 2005). A row of
  high leverage then neither dominates H nor drops out of it.
- A kernel overstates a density on its slope, as in a tail. A local log-linear fit takes that bias away.
- H and J are shrunk towards their values under equal densities, by a weight that vanishes as n grows.

Where the residuals' size plainly varies with the predictors, a few rows of small spread make up the peak of
the density. The kernel is then wider, and H is shrunk less.

Arrays have a row for each level: residuals are (K, n), and a number for each level is (K, 1). Few
(K, n) arrays are alive at once, since NumPy spends much of its time on getting fresh memory for them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eqrjax.core._inference.contract import Linearised
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, inverse_or_nan, namespace
from eqrjax.core._numerics.distributions import normal_kernel, normal_probability, normal_quantile
from eqrjax.core._numerics.levels import score_correlation

# The ratio of a normal's interquartile range to its sd, as quantreg rounds it.
NORMAL_IQR = 1.34

# The next seven constants were tuned on the population trial. None of them matters as n grows.
# The kernel's least sd is this multiple of the residuals' spread, times n^(−1/5).
_BANDWIDTH = 0.7
# H and J are shrunk with the weight of this many rows for each coefficient. The rows that count are those
# near the fit for H, and those beyond it for J.
_DENSITY_PRIOR_ROWS = 0.75
_SCORE_PRIOR_ROWS = 1.5
# Let v be the variance of the residuals' log size across rows, up to `_MOST_UNEVENNESS`. The kernel is
# 1 + `_WIDER_WHEN_UNEVEN` v times as wide, and H's prior weight is divided by 1 + `_LOOSER_WHEN_UNEVEN` v.
_MOST_UNEVENNESS = 0.5
_WIDER_WHEN_UNEVEN = 4
_LOOSER_WHEN_UNEVEN = 20
# This share of the spread is added to a residual's size, so that its logarithm is bounded below.
LEAST_SIZE = 0.3

# The fit's standard errors set the kernels, which set the errors. Two passes come close enough, and one does
# if the errors' variance is below this share of the kernel's.
_NEGLIGIBLE_WIDENING = 0.01
# A residual below this share of the typical one is on the fitted plane.
_ON_THE_PLANE = {"float64": 1e-6, "float32": 1e-3}
# Levels are taken in groups of at most about this many residuals, which stay in a CPU's cache.
_RESIDUALS_AT_ONCE = 2**17


class _Scores(NamedTuple):
    """What the sandwich needs from each row, once the fit's pull on it has been undone."""

    residual: AnyArray
    root: AnyArray  # of J
    telling: AnyArray  # the share of the row's weight that says something about the density


class _Kernel(NamedTuple):
    least: AnyArray  # its sd, before each row's is widened
    smoothing: Any  # the bandwidth of a smoothed fit, whose H is convolved with its own kernel
    prior_rows: AnyArray  # the weight with which H is shrunk


def middle_and_spread(sample: Sample, residual: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the residuals' median, and a robust sd that is zero only if the fit is perfect."""
    xp = namespace(residual)
    lower, middle, upper = arrays.quantiles(residual, sample.weights, (0.25, 0.5, 0.75))
    sd = xp.sqrt(sample.mean(xp.square(residual - sample.mean(residual))))
    spread = xp.minimum(sd, (upper - lower) / NORMAL_IQR)
    is_tied = ~(upper - lower > sample.resolution)
    if arrays.is_never(is_tied):
        return middle, spread
    # Most of the responses are tied on the plane, so the others set the scale.
    size = xp.where(is_tied, xp.abs(residual), 0)
    is_off = (size > sample.resolution).astype(size.dtype)
    (typical,) = arrays.quantiles(size, sample.weights * is_off, (0.5,))
    return middle, xp.where(is_tied, typical * xp.sqrt(sample.mean(is_off)), spread)


def on_plane(sample: Sample, residual: AnyArray, spread: AnyArray) -> AnyArray:
    xp = namespace(residual)
    return xp.abs(residual) <= xp.maximum(_ON_THE_PLANE[sample.dtype] * spread, sample.resolution)


def _unevenness(sample: Sample, design: Whitened, sizes: AnyArray) -> AnyArray:
    """Return the variance of the residuals' log sizes that the design explains, beyond what chance would."""
    xp = namespace(sizes)
    logs = xp.log(sizes + LEAST_SIZE)
    logs -= sample.mean(logs)
    slopes = design.order - 1
    along = (sample.weights * logs) @ design.columns.T
    explained = xp.square(along).sum(axis=1, keepdims=True) / sample.weights.sum()
    noise = (sample.mean(xp.square(logs)) - explained) / xp.maximum(sample.size - slopes - 1, 1)
    return xp.clip(explained - (slopes + 2 * math.sqrt(2 * slopes)) * noise, 0, _MOST_UNEVENNESS)


def _filling_root(
    sample: Sample, design: Whitened, tau: AnyArray, squares: AnyArray, variance: AnyArray
) -> AnyArray:
    """Return a root of J, from the squared scores and their variance over all rows."""
    prior_rows = _SCORE_PRIOR_ROWS * design.order
    shrunk = prior_rows / (prior_rows + sample.size * tau * (1 - tau))
    squares = (1 - shrunk) * squares + shrunk * variance
    squares *= sample.variance_weights
    return arrays.symmetric_root(design.grams(squares))


def _exact_scores(
    sample: Sample, design: Whitened, tau: AnyArray, residual: AnyArray, spread: AnyArray
) -> _Scores:
    xp = namespace(residual)
    variance = tau * (1 - tau)
    is_pinned = on_plane(sample, residual, spread)
    squares = xp.where(is_pinned, variance, (tau - (residual < 0)) ** 2)
    root = _filling_root(sample, design, tau, squares, variance)
    # As many observations as there are coefficients pin the plane. Any more on it are ties, and real.
    pinning = is_pinned.astype(residual.dtype)
    pinning *= design.order / xp.maximum(pinning @ sample.observations, design.order)[:, None]
    return _Scores(residual, root, 1 - pinning)


def _smoothed_scores(
    sample: Sample, design: Whitened, tau: AnyArray, residual: AnyArray, smoothing: AnyArray
) -> _Scores:
    xp = namespace(residual)
    density = normal_kernel(residual, smoothing)
    # Half the Hessian is that of equal densities, so that a row far from all others cannot make it singular.
    hessian = design.grams(sample.weights * (density + sample.mean(density)) / 2)
    pull = sample.own_weights * design.quadratic_forms(inverse_or_nan(hessian))
    residual = residual + pull * (tau - normal_probability(-residual / smoothing))
    squares = xp.square(tau - normal_probability(-residual / smoothing))
    root = _filling_root(sample, design, tau, squares, sample.mean(squares))
    return _Scores(residual, root, xp.ones_like(residual))


def _kernels(sample: Sample, scores: _Scores, sd: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Return the rows' densities, times √(2π), and the tilt of their log-linear fit."""
    standardised = scores.residual / sd
    density = namespace(sd).exp(standardised**2 * -0.5)
    density *= scores.telling
    density /= sd
    standardised *= density
    return density, sample.mean(standardised) / sample.mean(density)


def _hessian(
    sample: Sample, design: Whitened, scores: _Scores, kernel: _Kernel, factor: AnyArray
) -> AnyArray:
    """Return H, for kernels widened by the covariance of the fit that has this factor."""
    xp = namespace(factor)
    least, smoothing, prior_rows = kernel
    density, tilt = _kernels(sample, scores, xp.sqrt(least**2 + design.quadratic_forms(factor @ factor.mT)))
    smoothed_share = smoothing**2 / (least**2 + _mean_widening(sample, factor))
    correction = xp.exp(-(tilt**2) / 2 * (1 - smoothed_share)) / math.sqrt(2 * math.pi)
    mean = sample.mean(density) / sample.mean(scores.telling)
    density += (1 - scores.telling) * mean
    near = ((density @ sample.weights) ** 2 / (xp.square(density) @ sample.variance_weights))[:, None]
    shrunk = prior_rows / (prior_rows + near)
    observed = design.grams(sample.weights * density)
    equal = mean[..., None] * xp.eye(design.order, dtype=mean.dtype)
    return correction[..., None] * (observed + shrunk[..., None] * (equal - observed))


def _mean_widening(sample: Sample, factor: AnyArray) -> AnyArray:
    """Return the mean over the rows of the fitted quantile's variance. In whitened terms it is a trace."""
    return (factor**2).sum(axis=(1, 2))[:, None] / sample.weights.sum()


def sandwich(
    sample: Sample, design: Whitened, tau: AnyArray, residual: AnyArray, smoothing: AnyArray | None
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Return H⁻¹, a root of J, and the residuals' spread. The first is NaN for a perfect fit."""
    xp = namespace(residual)
    middle, spread = middle_and_spread(sample, residual)
    if smoothing is None:
        scores, smoothing = _exact_scores(sample, design, tau, residual, spread), 0.0
    else:
        scores = _smoothed_scores(sample, design, tau, residual, smoothing)
    unevenness = _unevenness(sample, design, xp.abs(residual - middle) / spread)
    wider = spread * (1 + _WIDER_WHEN_UNEVEN * unevenness)
    prior_rows = _DENSITY_PRIOR_ROWS * design.order / (1 + _LOOSER_WHEN_UNEVEN * unevenness)
    least = xp.maximum(smoothing, _BANDWIDTH * wider * sample.size**-0.2)
    # What the log-linear fit leaves of the kernel's bias, if the errors are normal.
    flattening = xp.sqrt(1 + (least**2 - smoothing**2) / wider**2)[..., None]

    def bread_for(factor: AnyArray) -> AnyArray:
        hessian = _hessian(sample, design, scores, _Kernel(least, smoothing, prior_rows), factor)
        return inverse_or_nan(flattening * hessian)

    # The first guess is that of normal errors.
    guess = scores.root / normal_kernel(wider * normal_quantile(tau), wider)[..., None]
    bread = bread_for(guess)
    matters = (_mean_widening(sample, guess) > _NEGLIGIBLE_WIDENING * least**2)[..., None]
    if not arrays.is_never(matters):
        bread = xp.where(matters, bread_for(bread @ scores.root), bread)
    return bread, scores.root, spread


def balanced_scores(sample: Sample, design: Whitened, tau: AnyArray, residual: AnyArray, spread: Any) -> Any:
    """Return an exact fit's scores. The rows on its plane get those that solve its estimating equation."""
    xp = namespace(residual)
    is_pinned = on_plane(sample, residual, spread)
    scores = xp.where(is_pinned, 0, tau - (residual < 0))
    imbalance = (sample.weights * scores) @ design.columns.T
    pull = (arrays.pseudo_inverse(design.grams(sample.weights * is_pinned)) @ imbalance[..., None])[..., 0]
    return xp.where(is_pinned, xp.clip(-pull @ design.columns, tau - 1, tau), scores)


def linearise_plain(
    sample: Sample,
    levels: AnyArray,
    estimates: AnyArray,
    smoothing: AnyArray | None = None,
    mapped: Callable[..., Any] = map,
) -> Linearised:
    """Linearise separate fits at each level: exact ones, or those smoothed with this bandwidth.

    For independent rows, the levels' fits are correlated as their scores are.
    ``mapped`` applies a function to each group of levels, and may use threads.
    """
    xp = namespace(estimates)
    design = sample.whitened()
    count = min(len(levels), math.ceil(len(levels) * len(sample.y) / _RESIDUALS_AT_ONCE)) if xp is np else 1

    def of_group(group: np.ndarray) -> tuple[AnyArray, ...]:
        with np.errstate(all="ignore"):
            return sandwich(
                sample, design, levels[group, None], sample.residuals(estimates[group]), smoothing
            )

    parts = mapped(of_group, np.array_split(np.arange(len(levels)), count))
    breads, roots, spreads = map(xp.concat, zip(*parts, strict=True))

    def influence(k: Any) -> AnyArray:
        residual = sample.residuals(estimates[k, None])
        if smoothing is None:
            scores = balanced_scores(sample, design, levels[k], residual, spreads[k])
        else:
            scores = levels[k] - normal_probability(-residual / smoothing)
        return breads[k] @ design.columns * scores

    independent = Covariance(breads @ roots, score_correlation(levels))
    return Linearised(estimates, influence, design.transform, design, independent)
