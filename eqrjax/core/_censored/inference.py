"""How each row moves a fit to censored rows: by its own score, and by the shares that it helped to set.

Everything here takes NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

from eqrjax.core._censored import portnoy
from eqrjax.core._censored.rows import CensoredFit, at_levels
from eqrjax.core._inference import robust
from eqrjax.core._inference.contract import Linearised, linearise
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.arrays import AnyArray, namespace
from eqrjax.core._numerics.distributions import normal_probability

# A row's scale stays within this factor of the usual one, either way.
_MOST_UNEVEN = 4.0


class Equation(NamedTuple):
    """One level's estimating equation, in whitened coordinates."""

    terms: AnyArray  # (d, n): what a unit of each row's weight adds to it
    bread: AnyArray  # the inverse of minus its derivative


def _seen(sample: Sample, rows: CensoredFit) -> Sample:
    """Return the rows that count and are not censored. Only they have a density."""
    counted = rows.shares * (rows.side == 0)
    return sample._replace(
        weights=sample.weights * counted, variance_weights=sample.variance_weights * counted
    )


def _local_scale(seen: Sample, design: Whitened, residual: AnyArray) -> AnyArray:
    """Return the usual size of each row's (1, n) residual, from a regression of their logarithms.

    Censoring cuts some rows' distributions shorter than others', so one width of kernel does not suit all.
    The regression is shrunk to nothing unless it explains twice what chance would.
    """
    xp = namespace(residual)
    size = xp.abs(residual)
    (typical,) = arrays.quantiles(size, seen.weights * (size[0] > seen.resolution), (0.5,))
    typical = xp.maximum(typical, seen.resolution)
    logs = xp.log(size / typical + robust.LEAST_SIZE)
    logs = logs - seen.mean(logs)
    inverse = arrays.pseudo_inverse(design.grams(seen.weights[None]))[0]
    fitted = (seen.weights * logs) @ design.columns.T @ inverse @ design.columns
    explained = seen.mean(fitted**2)
    by_chance = (
        (seen.mean(logs**2) - explained) * (design.order - 1) / xp.maximum(seen.size - design.order, 1)
    )
    kept = xp.maximum(1 - 2 * by_chance / xp.maximum(explained, arrays.epsilon(size)), 0)
    return typical * xp.exp(xp.clip(kept * fitted, -xp.log(_MOST_UNEVEN), xp.log(_MOST_UNEVEN)))


def through_shares(sample: Sample, rows: CensoredFit, columns: AnyArray) -> AnyArray:
    """Return the effects of a unit of each row's weight, by way of the shares, on one level's scores.

    The scores are summed against these (m, n) combinations of the design. With known limits there are no such
    effects: a row near a limit has a score of mean zero, whether it is chosen or not.
    """
    if rows.path is None:
        return 0 * columns
    design, seen = sample.whitened(), _seen(sample, rows)
    residual = sample.residuals(namespace(columns).append(rows.intercept, rows.coef)[None])
    bandwidths = _local_scale(seen, design, residual) * seen.size**-0.2
    effects = portnoy.effects_of_shares(sample, design, rows, bandwidths)
    return (columns * sample.weights) @ design.columns.T @ effects


def equation(
    sample: Sample, design: Whitened, rows: CensoredFit, estimates: AnyArray, smoothing: Any = None
) -> Equation:
    """Return one level's, for an exact fit, or for one that is smoothed and then has its intercept reset.

    The design may lack the columns whose slopes are held at zero.
    """
    moved = sample._replace(y=rows.response, weights=sample.weights * rows.shares)
    residual, seen = moved.residuals(estimates[None]), _seen(sample, rows)
    scale = _local_scale(seen, design, residual)
    usual = namespace(scale).exp(seen.mean(namespace(scale).log(scale)))

    # Dividing a row's residual by s, and its predictors by √s, leaves the Hessian as it is.
    relative = scale / usual
    even = seen._replace(X=(design.columns / relative**0.5).T, intercept=False)
    own = even.whitened()
    (bread,), _, _ = robust.sandwich(even, own, rows.tau[None, None], residual / relative, smoothing)
    bread = own.transform[1:] @ bread @ own.transform[1:].T
    indirect = through_shares(sample, rows, design.columns)
    if smoothing is None:
        scores = robust.balanced_scores(moved, design, rows.tau, residual, usual)
        return Equation(design.columns * (rows.shares * scores) + indirect, bread)

    # A smoothed fit draws each row towards itself, so a score is taken as if its row had been left out.
    pull = sample.own_weights * rows.shares * design.quadratic_forms(bread[None])
    residual = residual + pull * (rows.tau - normal_probability(-residual / smoothing))
    below = normal_probability(-residual / smoothing)
    # Resetting the intercept moves it alone, until the scores that are not smoothed add up to zero.
    hessian = arrays.inverse_or_nan(bread)
    reset = hessian[:, :1] / hessian[0, 0] * design.columns[0] * (below - (residual < 0))
    return Equation(rows.shares * (design.columns * (rows.tau - below) + reset) + indirect, bread)


def influence_on(sample: Sample, rows: CensoredFit, estimates: AnyArray, columns: AnyArray) -> AnyArray:
    """Return the influences on the intercept and slopes of an exact fit that has only these columns."""
    design = sample._replace(X=sample.X[:, columns]).whitened()
    terms, bread = equation(sample, design, rows, estimates)
    return design.transform @ bread @ terms


def linearise_censored(
    sample: Sample, rows: CensoredFit, estimates: AnyArray, smoothing: Any = None
) -> Linearised:
    """Linearise separate fits to each level's rows: exact ones, or those smoothed with this bandwidth."""
    design = sample.whitened()

    def influence(k: Any) -> AnyArray:
        terms, bread = equation(sample, design, at_levels(rows, k), estimates[k], smoothing)
        return bread @ terms

    return Linearised(estimates, influence, design.transform, design)


@linearise.register(CensoredFit)
def _(fit: CensoredFit, sample: Sample, levels: AnyArray) -> Linearised:
    rows = fit if fit.tau.ndim else at_levels(fit, None)
    return linearise_censored(sample, rows, namespace(levels).column_stack([rows.intercept, rows.coef]))
