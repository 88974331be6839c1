"""Slopes of low rank that minimise the total check loss, (2.5) of Lian, Zhao and Ma (2019)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from eqrjax.core._gmm.reduced_rank_chart import truncate, unpack
from eqrjax.core._linear.composite import solve_tied
from eqrjax.core._linear.separate_fits import Data, exact_fits
from eqrjax.core._numerics.loss import check_loss
from eqrjax.core._numerics.optimise import Minimum

_MOST_LINEAR_PROGRAMS = 100
_STEP_LENGTHS = tuple(0.5**k for k in range(10))
# The fit stops when a step gains less than this share of the loss, or than this many units of rounding.
_LEAST_GAIN = 1e-7
_LOSS_ROUNDING = 8


class _Descent(NamedTuple):
    working: Array
    value: Array
    gaining: Array  # whether the last step was worth taking
    solved: Array  # whether the last linear program converged
    steps: Array | int


def _total_loss(working: Array, data: Data) -> Array:
    return (data.weights @ (data.row_shares * check_loss(data.residuals(working), data.taus[None, :]))).sum()


def fit_by_check_loss(data: Data, used: Array | None) -> Minimum:
    """Return the (K, d) working coefficients as the point of a minimum.

    Each step is a linear program on the tangent space, and is kept only if it lowers the loss.
    """
    loss = partial(_total_loss, data=data)
    separate = exact_fits(data)
    if used is None:
        return Minimum(separate.coef, loss(separate.coef), separate.converged.all())
    dtype = data.y.dtype
    identity = jnp.eye(len(data.taus), dtype=dtype)
    least_gain = max(_LEAST_GAIN, _LOSS_ROUNDING * float(jnp.finfo(dtype).eps))

    def improve(state: _Descent) -> _Descent:
        chart, point = truncate(state.working, identity, used)
        tangent = jax.jacfwd(lambda at: unpack(at, chart).working)(point)
        solution = solve_tied(data, tangent, point)

        def along_step(length: Array) -> Array:
            return unpack(point + length * (solution.coef - point), chart).working

        trials = jax.vmap(along_step)(jnp.asarray(_STEP_LENGTHS, dtype))
        values = jnp.nan_to_num(lax.map(loss, trials), nan=jnp.inf)
        best = jnp.argmin(values)
        gain = state.value - values[best]
        return _Descent(
            working=jnp.where(gain > 0, trials[best], state.working),
            value=jnp.minimum(state.value, values[best]),
            gaining=gain > least_gain * state.value,
            solved=solution.converged,
            steps=state.steps + 1,
        )

    def unfinished(state: _Descent) -> Array:
        return state.gaining & (state.steps < _MOST_LINEAR_PROGRAMS)

    chart, point = truncate(separate.coef, identity, used)
    start = unpack(point, chart).working
    first = _Descent(start, loss(start), gaining=jnp.asarray(True), solved=separate.converged.all(), steps=0)
    last = lax.while_loop(unfinished, improve, first)
    return Minimum(last.working, last.value, last.solved & ~last.gaining)
