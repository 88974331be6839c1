"""Geweke's (2004) joint-distribution test.

Each replicate starts from the prior, and then alternates drawing data given the parameters with one step
of the kernel. A correct kernel leaves the joint distribution as it was. Replicates are independent, so the
comparison with fresh draws from the prior is an ordinary z test. The simulator uses NumPy and SciPy only.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import eqrjax as eq
from eqrjax.core._bayes import gibbs, metropolis_within_gibbs
from tests.support import Z_LIMIT, slow_case

pytestmark = pytest.mark.usefixtures("x64")

ROWS, P = 7, 4
TAU = 0.3
LOWER, UPPER = -2.0, 5.0
REPLICATES = 3000
ROUNDS = 8
FIXED_X = np.random.default_rng(0).normal(size=(ROWS, P))
PRIOR = eq.Prior(
    scale_shape=5.0,
    scale_rate=3.0,
    intercept_mean=0.5,
    intercept_sd=1.0,
    coef_mean=np.array([1, -0.5, 0, 0.3]),
    eta_precision=8.0,
)
ENVELOPE_PRIOR = PRIOR._replace(
    material_scale=9.0, material_dof=7.0, immaterial_scale=2.0, immaterial_dof=6.0
)


class Predictors(NamedTuple):
    """The parameters of the predictors' distribution: μ_X, Ω₁⁻¹ and Ω₂⁻¹."""

    mean: Any
    material: Any
    immaterial: Any


def root(matrices, power):
    values, vectors = np.linalg.eigh(matrices)
    return vectors * values[:, None, :] ** power @ vectors.mT


def paper_bases(basis):
    count, _, dim = basis.shape
    chart = basis[:, dim:] @ np.linalg.inv(basis[:, :dim])
    first = np.concatenate([np.tile(np.eye(dim), (count, 1, 1)), chart], axis=1)
    second = np.concatenate([-chart.mT, np.tile(np.eye(P - dim), (count, 1, 1))], axis=1)
    return first @ root(first.mT @ first, -0.5), second @ root(second.mT @ second, -0.5)


def draw_nuisance(rng, count, dim):
    def precision(order, scale, dof):
        return stats.wishart(dof, np.eye(order) / scale).rvs(count, rng).reshape(count, order, order)

    material = precision(dim, ENVELOPE_PRIOR.material_scale, ENVELOPE_PRIOR.material_dof)
    immaterial = precision(P - dim, ENVELOPE_PRIOR.immaterial_scale, ENVELOPE_PRIOR.immaterial_dof)
    return Predictors(rng.normal(size=(count, P)), material, immaterial)


def draw_prior(rng, count, dim):
    scale = 3 / rng.gamma(5, size=count)
    coef = PRIOR.coef_mean + np.sqrt(scale * 2 / (TAU * (1 - TAU)) / 8)[:, None] * rng.normal(size=(count, P))
    intercept = 0.5 + rng.normal(size=count)
    if dim is None:
        return eq.core.Position(intercept, coef, scale), None
    basis, _ = paper_bases(rng.normal(size=(count, P, dim)))
    coef = (basis @ basis.mT @ coef[..., None])[..., 0]
    return eq.core.Position(intercept, coef, scale, basis), draw_nuisance(rng, count, dim)


def draw_data(rng, position, nuisance, sampler):
    count = len(position.scale)
    X = np.tile(FIXED_X, (count, 1, 1))
    if nuisance is not None:
        if sampler == "collapsed":
            # These are integrated out, so they are drawn afresh. A flat prior on the mean is the same as
            # seeing only the centred predictors.
            nuisance = draw_nuisance(rng, count, position.basis.shape[2])
        first, second = paper_bases(position.basis)
        parts = [first @ root(nuisance.material, -0.5), second @ root(nuisance.immaterial, -0.5)]
        X = rng.normal(size=X.shape) @ np.concatenate(parts, axis=2).mT
        X = X - X.mean(axis=1, keepdims=True) if sampler == "collapsed" else X + nuisance.mean[:, None]
    above, below = rng.exponential(size=(2, count, ROWS))
    y = position.intercept[:, None] + (X @ position.coef[..., None])[..., 0]
    return X, np.clip(y + position.scale[:, None] * (above / TAU - below / (1 - TAU)), LOWER, UPPER)


def statistics(position, nuisance, X, y, sampler):
    residual = y - position.intercept[:, None] - (X @ position.coef[..., None])[..., 0]
    residual /= position.scale[:, None]
    coefficients = np.column_stack([position.intercept, position.coef])
    found = [np.log(position.scale), np.log(position.scale) ** 2, *coefficients.T, *np.abs(coefficients).T]
    found += [
        np.log(np.abs(residual)).mean(axis=1),
        (residual < 0).mean(axis=1),
        np.linalg.norm(position.coef, axis=1),
    ]
    if nuisance is not None:
        projection = position.basis @ position.basis.mT
        centered = X - X.mean(axis=1, keepdims=True)
        scatter = centered.mT @ centered
        found += [
            *projection[:, 0].T,
            *(projection[:, 0] ** 2).T,
            np.log(np.trace(projection @ scatter, axis1=1, axis2=2)),
        ]
        found += [np.log(np.linalg.norm(projection @ scatter - scatter @ projection, axis=(1, 2)))]
        found += [
            np.linalg.slogdet(position.basis.mT @ m @ position.basis).logabsdet
            for m in (scatter, np.linalg.inv(scatter))
        ]
    if sampler == "published":
        found += [
            np.linalg.slogdet(nuisance.material).logabsdet,
            np.linalg.slogdet(nuisance.immaterial).logabsdet,
            nuisance.material[:, 0, 0],
            *np.abs(nuisance.mean).T,
            np.log(np.linalg.norm(X.mean(axis=1) - nuisance.mean, axis=1)),
        ]
    return np.array(found)


def largest_z(sampler, dim=None):
    prior = PRIOR if dim is None else ENVELOPE_PRIOR
    if sampler == "published":
        prior = prior._replace(center_sd=1.0)

    @jax.jit
    @jax.vmap
    def step(key, position, nuisance, X, y):
        kernel = eq.core.kernel(sampler, X, y, TAU, dim=dim or 0, prior=prior, censor=(LOWER, UPPER))
        state = kernel.init(key, position)
        if sampler == "published":
            center = nuisance.mean - X.mean(axis=0)
            tuning = metropolis_within_gibbs.Nuisance(center, nuisance.material, nuisance.immaterial, 0.5)
            state = state._replace(tuning=tuning)
        state, _ = kernel.step(jax.random.fold_in(key, 1), state)
        if sampler == "published":
            tuning = state.tuning
            mean = tuning.center + X.mean(axis=0)
            nuisance = Predictors(mean, tuning.material_precision, tuning.immaterial_precision)
        return state.position, nuisance

    rng = np.random.default_rng(1)
    position, nuisance = draw_prior(rng, REPLICATES, dim)
    start = position
    for key in jax.random.split(jax.random.key(0), (ROUNDS, REPLICATES)):
        data = draw_data(rng, position, nuisance, sampler)
        position, nuisance = jax.device_get(step(key, position, nuisance, *data))
    # A kernel that never moved would pass too.
    assert np.corrcoef(start.coef[:, 0], position.coef[:, 0])[0, 1] < 0.7
    moved = statistics(position, nuisance, *data, sampler)
    fresh = draw_prior(rng, 10 * REPLICATES, dim)
    direct = statistics(*fresh, *draw_data(rng, *fresh, sampler), sampler)
    error = np.sqrt(moved.var(axis=1) / moved.shape[1] + direct.var(axis=1) / direct.shape[1])
    return np.abs((moved.mean(axis=1) - direct.mean(axis=1)) / error).max()


@pytest.mark.parametrize(
    ("sampler", "dim"),
    [
        ("gibbs", None),
        ("hmc", None),
        ("collapsed", 2),
        slow_case("published", 2),
        slow_case("collapsed", 1),
        slow_case("collapsed", 3),
        slow_case("published", 1),
    ],
)
def test_kernel_keeps_the_joint_distribution(sampler, dim):
    assert largest_z(sampler, dim) < Z_LIMIT


def test_a_wrong_latent_conditional_is_caught(monkeypatch):
    correct = gibbs.draw_latent_scale
    monkeypatch.setattr(
        gibbs, "draw_latent_scale", lambda key, r, scale, tau: correct(key, r, 2 * scale, tau)
    )
    assert largest_z("gibbs") > Z_LIMIT


@pytest.mark.slow
def test_wrong_degrees_of_freedom_in_the_published_sampler_are_caught(monkeypatch):
    correct = metropolis_within_gibbs.draw_wishart_precision
    monkeypatch.setattr(
        metropolis_within_gibbs,
        "draw_wishart_precision",
        lambda key, scale, dof: correct(key, scale, dof - 1),
    )
    assert largest_z("published", 2) > Z_LIMIT
