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
# A fit is at a vertex if its linear program's answer is within the type's epsilon to this power of it.
_VERTEX_DIGITS = 0.4


class _Descent(NamedTuple):
    working: Array
    value: Array
    gaining: Array  # whether the last step was worth taking
    solved: Array  # whether the last linear program converged
    steps: Array | int
    vertex: Array  # the answer to that program


def _total_loss(working: Array, data: Data) -> Array:
    return (data.weights @ (data.row_shares * check_loss(data.residuals(working), data.taus[None, :]))).sum()


@jax.custom_jvp
def _moving_with(working: Array, _vertex: Array, _tolerance: Array) -> Array:
    """Return the fit, with the derivative of the vertex at which it lies, or else with one of NaN.

    Between vertices the minimum depends on the constraint's curvature, of which the steps know nothing.
    """
    return working


@_moving_with.defjvp
def _moving_with_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    working, vertex, tolerance = primals
    is_at_vertex = jnp.abs(vertex - working).max() <= tolerance
    return _moving_with(*primals), jnp.where(is_at_vertex, tangents[1], jnp.nan)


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
            vertex=trials[0],
        )

    def unfinished(state: _Descent) -> Array:
        return state.gaining & (state.steps < _MOST_LINEAR_PROGRAMS)

    chart, point = truncate(separate.coef, identity, used)
    start = unpack(point, chart).working
    first = _Descent(start, loss(start), jnp.asarray(True), separate.converged.all(), 0, start)
    last = lax.while_loop(unfinished, improve, first)
    tolerance = float(jnp.finfo(dtype).eps) ** _VERTEX_DIGITS * last.value / data.weights.sum()
    working = _moving_with(last.working, last.vertex, tolerance)
    return Minimum(working, last.value, last.solved & ~last.gaining)
