"""Running directional quantiles: levels × points × directions × chains are one batch.

Each direction is an ordinary regression. It is run on whitened responses, which gives exactly the paper's
estimator for the matching direction in the caller's units, and loses no digits when those units differ.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from eqrjax._input.dataset import Dataset
from eqrjax._run import batch, chains, exact
from eqrjax._run.resampling import map_reweighted
from eqrjax.core._bayes import chain
from eqrjax.core._bayes.functions import SAMPLERS
from eqrjax.core._bayes.posterior import Position, Regression, regression
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._bayes.random_walk import metropolis
from eqrjax.core._linear import exact_qr
from eqrjax.core._linear.directional import regressors


def complements(directions: np.ndarray) -> np.ndarray:
    """Return Γ_u for each unit direction, as (D, k, k − 1). For two responses it is u turned clockwise."""
    if directions.shape[1] == 2:
        return (directions[:, ::-1] * [1, -1])[:, :, None]
    return np.linalg.qr(directions[:, :, None], mode="complete")[0][:, :, 1:]


class Geometry(NamedTuple):
    """How the caller's units map to the working ones: z = (y − y_center) @ whitening."""

    y_center: np.ndarray
    whitening: np.ndarray
    directions: np.ndarray  # (D, k), in the caller's units
    points: np.ndarray  # (M, p): where each local model is fitted, or the predictors' mean
    x_scale: np.ndarray  # the bandwidths of a local model, or the predictors' sds
    local: str | None
    dtype: str

    @property
    def stretch(self) -> np.ndarray:
        """Each direction's working unit of residual, for one of the caller's."""
        return np.linalg.norm(self.directions @ self.whitening, axis=1)

    @property
    def frames(self) -> np.ndarray:
        """Each working direction followed by its complement, as (D, k, k)."""
        along = self.directions @ self.whitening / self.stretch[:, None]
        return np.concatenate([along[:, :, None], complements(along)], axis=2)

    def affine(self, point: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the (D, 1 + k + p) offset and the matrix that turn working coefficients into estimates.

        Estimates are the intercept, the normal and the slopes. A local model's slopes are zero.
        """
        (count, k), p = self.directions.shape, len(self.x_scale)
        free = regressors(np.zeros((1, k - 1)), np.zeros((1, p)), self.local).shape[1] + 1
        axes = self.whitening @ self.frames
        both = np.zeros((count, 1 + k + p, 1 + free))
        both[:, 0, 1], both[:, 1 : 1 + k, 0], both[:, 1 : 1 + k, 2 : 1 + k] = (
            1,
            axes[:, :, 0],
            -axes[:, :, 1:],
        )
        if self.local is None:
            both[:, 1 + k :, 1 + k :] = np.diag(1 / self.x_scale)
        both[:, 0] += self.y_center @ both[:, 1 : 1 + k] - self.points[point] @ both[:, 1 + k :]
        # `axes[:, :, 0]` has an inner product of `stretch` with the caller's direction.
        both /= self.stretch[:, None, None]
        return both[:, :, 0], both[:, :, 1:]

    def estimates(self, working: np.ndarray) -> np.ndarray:
        """Convert (..., M, D, free) working coefficients."""
        maps = map(self.affine, range(len(self.points)))
        return np.stack(
            [
                offset + (matrix @ working[..., m, :, :, None])[..., 0]
                for m, (offset, matrix) in enumerate(maps)
            ],
            axis=-3,
        )

    def shared(self, data: Dataset) -> tuple[np.ndarray, np.ndarray]:
        """Return the working predictors, measured from the first point, and the working responses."""
        return ((data.X - self.points[0]) / self.x_scale).astype(self.dtype), (
            (data.y - self.y_center) @ self.whitening
        ).astype(self.dtype)

    def items(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the level, working point and frame of each of the K·M·D regressions."""
        k, m, d = np.indices((len(levels), len(self.points), len(self.directions))).reshape(3, -1)
        return tuple(
            v.astype(self.dtype)
            for v in (levels[k], ((self.points - self.points[0]) / self.x_scale)[m], self.frames[d])
        )  # type: ignore[return-value]


def rows(X: Any, Z: Any, point: Any, frame: Any, local: str | None) -> tuple[Any, Any, Any]:
    """Return the predictors, response and kernel weights of one regression, for NumPy or JAX arrays."""
    xp, turned, offset = Z.__array_namespace__(), Z @ frame, X - point[None, :]
    kernel = xp.exp(-(offset**2).sum(axis=1) / 2) if local else xp.ones_like(turned[:, 0])
    return regressors(turned[:, 1:], offset, local), turned[:, 0], kernel


def _exact(data: tuple, item: tuple, *, local: str | None) -> exact_qr.QRFit:
    (X, Z, weights), (tau, point, frame) = data, item
    predictors, response, kernel = rows(X, Z, point, frame, local)
    return exact_qr.qr(predictors, response, tau, weights=weights * kernel)


def exact_fits(
    data: Dataset, weights: np.ndarray, levels: np.ndarray, geometry: Geometry
) -> tuple[np.ndarray, np.ndarray]:
    """Return (B, K, M, D, free) working coefficients for the (B, n) weights, and which converged."""
    free, shape = (
        geometry.affine(0)[1].shape[2],
        (len(weights), len(levels), len(geometry.points), len(geometry.directions)),
    )
    size = exact.solver_bytes(len(data.y)) + 8 * len(data.y) * free * (free + 4)
    with batch.precision(geometry.dtype):
        working = *geometry.shared(data), weights.astype(geometry.dtype)
        fits = map_reweighted(
            _exact,
            working,
            geometry.items(levels),
            item_bytes=size,
            most=4,
            label="fitting",
            local=geometry.local,
        )
    return np.concatenate([fits.intercept[..., None], fits.coef], axis=-1).reshape(*shape, -1).astype(
        float
    ), fits.converged.reshape(shape)


@lru_cache
def _specialiser(local: str | None, with_context: bool) -> Callable:
    def specialise(
        shared: tuple, tau: jax.Array, point: jax.Array, frame: jax.Array, prior: Prior, context: Any
    ) -> Any:
        X, Z, weights = shared
        predictors, response, kernel = rows(X, Z, point, frame, local)
        model: Regression = regression(predictors, response, tau, weights * kernel, None, prior)
        return (model, context) if with_context else model

    return specialise


@lru_cache(8)
def _walker(log_prior: Callable, responses: int) -> chain.Sampler:
    def in_working_units(position: Position, context: tuple[jax.Array, jax.Array]) -> jax.Array:
        estimate = context[0] + context[1] @ jnp.append(position.intercept, position.coef)
        return log_prior(estimate[0], estimate[1 : 1 + responses], estimate[1 + responses :])

    return metropolis(in_working_units)


def sample(
    data: Dataset,
    levels: np.ndarray,
    geometry: Geometry,
    sampler: str | Callable,
    prior: Prior,
    schedule: chains.Schedule,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Return (K, M, D, chains, draws, free) working coefficients, and σ in working units.

    Each field of ``prior`` has one entry for each regression. A callable ``sampler`` is a log prior.
    """
    shape, context = (len(levels), len(geometry.points), len(geometry.directions)), None
    if callable(sampler):
        maps = zip(*map(geometry.affine, range(shape[1])), strict=True)
        context = tuple(np.concatenate(parts * len(levels)) for parts in maps)
    free = geometry.affine(0)[1].shape[2]
    with batch.precision(geometry.dtype):
        drawn: Any = chains.run_chains(
            _walker(sampler, data.y.shape[1]) if callable(sampler) else SAMPLERS[sampler],
            _specialiser(geometry.local, callable(sampler)),
            (*geometry.shared(data), data.row_weights.astype(geometry.dtype)),
            (*geometry.items(levels), *jax.tree.map(lambda v: v.astype(geometry.dtype), (prior, context))),
            schedule,
            generator,
            rows=len(data.y) * free,
            item_bytes=8 * len(data.y) * (6 + free * (free + 2)),
            label="sampling",
        )
    working = np.concatenate([drawn.intercept[..., None], drawn.coef], axis=-1)
    return working.reshape(*shape, *working.shape[1:]).astype(float), drawn.scale.reshape(
        *shape, *working.shape[1:3]
    ).astype(float)
