"""The penalties on the slopes. Each is a weighted elastic net, or a short sequence of them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

PENALTIES = ("lasso", "ridge", "elastic_net", "scad", "mcp")
# The values that Fan and Li (2001) and Zhang (2010) suggest.
DEFAULT_GAMMA = {"scad": 3.7, "mcp": 3.0}
# From the lasso, two steps of local linear approximation reach the oracle (Fan, Xue and Zou, 2014).
_CONCAVE_STEPS = 2


class Penalty(NamedTuple):
    """Σⱼ absolute[j] |βⱼ| + squared[j] βⱼ²/2."""

    absolute: Float[Array, " p"]
    squared: Float[Array, " p"]


class Shape(NamedTuple):
    """What fixes a penalty apart from its size."""

    l1_ratio: Array
    gamma: Array
    factors: Float[Array, " p"]  # zero for a kept column
    # The penalty is stated for predictors and a response that are this many times the solver's.
    x_scale: Float[Array, " p"]
    y_scale: Array


def shape_of(
    name: str, l1_ratio: Any, gamma: Any, keep: tuple[int, ...], x_scale: Any, y_scale: Any
) -> Shape:
    """Fill in what the name implies. The arrays are of the kind and type of ``x_scale``."""
    xp = x_scale.__array_namespace__()
    factors = ~np.isin(np.arange(len(x_scale)), np.arange(len(x_scale))[list(keep)])
    l1_ratio = {"ridge": 0, "elastic_net": l1_ratio}.get(name, 1)
    gamma = DEFAULT_GAMMA.get(name, 0) if gamma is None else gamma
    return Shape(
        *(xp.asarray(value, dtype=x_scale.dtype) for value in (l1_ratio, gamma, factors, x_scale, y_scale))
    )


def reweighting_steps(name: str) -> int:
    """Return how many more fits follow the first, each under the penalty's tangent at the last."""
    return _CONCAVE_STEPS if name in DEFAULT_GAMMA else 0


def tangent(name: str, alpha: Array, shape: Shape, coef: Array) -> Penalty:
    """Return the elastic net that touches the named penalty at ``coef``. At zero, SCAD's is the lasso."""
    size = jnp.abs(coef) * shape.y_scale / shape.x_scale
    if name == "scad":
        slope = jnp.clip((shape.gamma * alpha - size) / (shape.gamma - 1), 0, alpha)
    elif name == "mcp":
        slope = jnp.maximum(alpha - size / shape.gamma, 0)
    else:
        slope = alpha * shape.l1_ratio
    curvature = alpha * (1 - shape.l1_ratio) * shape.y_scale / shape.x_scale
    return Penalty(slope * shape.factors / shape.x_scale, curvature * shape.factors / shape.x_scale)
