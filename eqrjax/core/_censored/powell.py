"""Censored quantiles where every row's limits are known (Powell, 1986).

Censoring leaves a quantile as it is wherever that lies inside the limits, so the fit is a plain one to those
rows. They are found by fitting and choosing again (Buchinsky, 1994). From a fit to all the rows, that search
often stalls on a plane that lies along a limit. So a second search starts from the rows that are furthest
from the limits, though that one can lose a category. The plane of least censored loss is kept.

That plane is biased towards the limits in a small sample, since an error in that direction costs the less.
The estimate is one more fit, to the rows that it puts safely inside (Chernozhukov and Hong, 2002).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eqrjax.core._censored.rows import Limits, Planes
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._linear.exact_solver import solve_one_of_many
from eqrjax.core._numerics import arrays
from eqrjax.core._numerics.distributions import normal_quantile
from eqrjax.core._numerics.levels import hall_sheather
from eqrjax.core._numerics.loss import check_loss
from eqrjax.core._numerics.trees import select

# Each stage begins with a fit to this share of the rows: those furthest from the limits. The first is at a
# level that censoring hardly touches, and says which those are. The next four are starts.
_SHARES = 1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1
# Two searches follow, from all the rows and from the best start, and then the estimate.
_FROM_ALL_ROWS, _FROM_BEST_START, _ESTIMATE = 5, 6, 7
# The choice of rows can go round in a circle, so the search ends after this many fits that gain nothing.
_PATIENCE = 2
_MOST_FITS = 100
# A row that is left out keeps this power of the type's precision as its weight. That moves no plane which
# the other rows determine, and lets a category that has lost all its rows come back.
_LEFT_OUT_DIGITS = 0.5
# A quantile is safely inside if it is this many of its standard errors from the limits. The number was tuned
# for the least bias, on simulated samples of 500 rows.
_MARGIN = 0.5
# Where no quantile lies inside the limits, a plane can still cut off a corner of the rows in which few happen
# to be censored. So unless a level has a quarter of the rows, it needs this many, and more for each
# coefficient, and enough to expect the third many beyond it. They were tuned on simulated levels of that
# kind.
_FEWEST_ROWS = 20
_ROWS_A_COEFFICIENT = 5
_FEWEST_BEYOND = 3
# Where a category's quantile is at a limit, the margin can leave it one or two rows, picked by their noise.
# So in every direction of the design, the rows that are fitted must hold this share of those inside.
_LEAST_SHARE_FITTED = 0.1


class _Best(NamedTuple):
    estimates: Array
    loss: Array


class _Search(NamedTuple):
    middle: Array  # the first stage's quantiles
    start: _Best
    best: _Best
    last: Array  # the last fit's estimates
    rows: Array  # those that it was given
    converged: Array
    record: Array  # this stage's least loss
    idle: Array  # how many of its fits have come since that one
    fits: Array


def _at_rows(estimates: Array, sample: Sample) -> Array:
    return estimates[0] + sample.X @ estimates[1:]


def _safely_inside(quantiles: Array, sample: Sample, design: Whitened, limits: Limits, tau: Array) -> Array:
    room = limits.room(quantiles)
    weights = sample.weights * (room > sample.resolution)
    # The density comes from a difference quotient towards the median, where less is censored.
    width = hall_sheather(tau, normal_quantile(tau), weights.sum())
    inward = tau + jnp.where(tau > 0.5, -width, width)
    sparsity = jnp.abs(arrays.quantiles((sample.y - quantiles)[None], weights, (inward,)).squeeze()) / width
    leverage = design.quadratic_forms(arrays.pseudo_inverse(design.grams(weights[None])))[0]
    error = sparsity * jnp.sqrt(tau * (1 - tau) * jnp.maximum(leverage, 0))
    return room > sample.resolution + _MARGIN * jnp.nan_to_num(error)


def _are_enough(
    rows: Array, inside: Array, sample: Sample, design: Whitened, side: Array, tau: Array
) -> Array:
    """Whether these rows are too many for chance, stand for those inside, and determine a plane."""
    weights = sample.weights * rows
    surplus = weights - _LEAST_SHARE_FITTED * sample.weights * inside
    spans = jnp.isfinite(
        arrays.inverse_or_nan(design.grams(jnp.stack([weights * (side == 0), surplus])))
    ).all()
    fewest = jnp.maximum(
        _FEWEST_ROWS + _ROWS_A_COEFFICIENT * design.order, _FEWEST_BEYOND / jnp.minimum(tau, 1 - tau)
    )
    return spans & (weights.sum() >= jnp.minimum(fewest, sample.weights.sum() / 4))


def fit_powell(sample: Sample, design: Whitened, limits: Limits, tau: Array) -> Planes:
    """Fit one level. All its fits are passes of one loop, so that the solver is compiled once."""
    X, y, weights, *_ = sample
    side = limits.side(y)
    middle_level = (1 - weights @ side / weights.sum()) / 2
    left_out = arrays.epsilon(y) ** _LEFT_OUT_DIGITS

    def inside(estimates: Array) -> Array:
        return limits.room(_at_rows(estimates, sample)) > -sample.resolution

    def safest(state: _Search, stage: Array) -> Array:
        excess = jnp.where(tau > middle_level, state.middle - limits.upper, limits.lower - state.middle)
        excess, share = jnp.nan_to_num(excess) / 2, jnp.asarray(_SHARES, y.dtype)[stage]
        return (share == 1) | (excess <= arrays.quantiles(excess[None], weights, (share,)).squeeze())

    def fit(state: _Search, rows: Array, stage: Array) -> _Search:
        level, used = jnp.where(stage == 0, middle_level, tau), weights * jnp.where(rows, 1, left_out)
        estimates, converged, *_ = solve_one_of_many(X, y, level, used, sample.intercept)
        quantiles = _at_rows(estimates, sample)
        loss = weights @ check_loss(y - jnp.clip(quantiles, *limits), tau)
        found, gains = _Best(estimates, loss), loss < state.record - sample.resolution * weights.max()
        best = select((stage > 0) & (loss < state.best.loss), found, state.best)
        return _Search(
            middle=jnp.where(stage == 0, quantiles, state.middle),
            start=select(stage < _FROM_ALL_ROWS, best, state.start),
            best=best,
            last=estimates,
            rows=rows,
            converged=converged,
            record=jnp.minimum(loss, state.record),
            idle=jnp.where(gains, 0, state.idle + 1),
            fits=state.fits + 1,
        )

    def run_stage(stage: Array, state: _Search) -> _Search:
        choices = (
            lambda: safest(state, stage),
            lambda: inside(state.start.estimates),
            lambda: _safely_inside(_at_rows(state.best.estimates, sample), sample, design, limits, tau),
        )
        rows = lax.switch(stage - _FROM_ALL_ROWS, choices)
        most = jnp.where((stage == _FROM_ALL_ROWS) | (stage == _FROM_BEST_START), _MOST_FITS, 1)
        return lax.while_loop(
            lambda state: (state.fits < most) & (state.idle < _PATIENCE),
            lambda state: fit(state, jnp.where(state.fits == 0, rows, inside(state.last)), stage),
            state._replace(record=unseen.loss, idle=none, fits=none),
        )

    unseen = _Best(jnp.full(1 + X.shape[1], jnp.nan, y.dtype), jnp.asarray(jnp.inf, y.dtype))
    none = jnp.int32(0)
    first = _Search(y, unseen, unseen, unseen.estimates, weights > 0, none > 0, unseen.loss, none, none)
    found = lax.fori_loop(0, _ESTIMATE + 1, run_stage, first)
    ever_inside = inside(found.best.estimates) | inside(found.last)
    estimable = _are_enough(found.rows, ever_inside, sample, design, side, tau)
    return Planes(found.last, found.converged, estimable, found.rows.astype(y.dtype))
