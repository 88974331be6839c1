"""Coordinates for a (K, p) matrix of slopes of low rank.

A point holds each level's intercept and loadings A, and then the tilt T.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from eqrjax.core._numerics import linalg


class Chart(NamedTuple):
    """Slopes are frame (I stacked on T) A. Only the columns of T and rows of A marked ``used`` count."""

    frame: Float[Array, "p p"]
    used: Float[Array, " width"]


class Unpacked(NamedTuple):
    working: Float[Array, "K d"]
    unused: Array  # the entries of the point that the coefficients do not depend on


def unpack(point: Array, chart: Chart) -> Unpacked:
    p, width = len(chart.frame), len(chart.used)
    per_level = point[: -p * width].reshape(-1, 1 + width)
    tilt = point[-p * width :].reshape(p, width)
    axes = jnp.eye(p, width, dtype=point.dtype) * chart.used[None, :]
    free = jnp.outer(1 - axes.sum(axis=1), chart.used)
    slopes = per_level[:, 1:] @ (chart.frame @ (axes + free * tilt)).T
    unused = jnp.append(per_level[:, 1:] * (1 - chart.used[None, :]), (1 - free) * tilt)
    return Unpacked(jnp.column_stack([per_level[:, 0], slopes]), unused)


def truncate(working: Array, level_root: Array, used: Array) -> tuple[Chart, Array]:
    """Return a chart and a point at the nearest slopes of low rank, in the metric ``level_root``."""
    weighted = level_root @ working[:, 1:]
    frame = linalg.eigh(-weighted.T @ weighted).vectors
    loadings = working[:, 1:] @ frame[:, : len(used)] * used[None, :]
    per_level = jnp.column_stack([working[:, 0], loadings])
    return Chart(frame, used), jnp.pad(per_level.ravel(), (0, len(frame) * len(used)))
