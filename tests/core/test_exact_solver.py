"""The exact solver on enough rows for a band: against a linear program, and under transformations."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from eqrjax import core
from eqrjax.core._linear import band
from tests.support import (
    HARD_KINDS,
    estimates,
    excess_loss,
    hard_problem,
    has_only_exact_products,
    slow_case,
    with_ones,
)

pytestmark = pytest.mark.usefixtures("x64")

ROWS = 2000
LEVELS = np.array([0.001, 0.02, 0.1, 0.3, 0.5, 0.75, 0.95, 0.999])
ONES = np.ones(ROWS)
SEEDS = [0, *(slow_case(seed) for seed in range(1, 20))]


def fit(X, y, tau, weights):
    return core.qr(X, y, tau, weights=weights)


at_levels = jax.jit(jax.vmap(fit, (None, None, 0, None)))
# The members share X, and differ in everything else.
of_members = jax.jit(jax.vmap(fit, (None, 0, 0, 0)))
by_band = jax.jit(jax.vmap(band.solve, (None, 0, None)))


def prepared(X, y, weights):
    shares = weights / weights.sum()
    root = np.linalg.qr(with_ones(X) * np.sqrt(shares)[:, None], mode="r")
    columns = np.linalg.solve(root.T, with_ones(X).T)
    return jax.tree.map(jnp.asarray, band.prepare(columns, y, shares)), root


def members(seed=0):
    X, y, _ = hard_problem("skewed", seed, ROWS)
    rng = np.random.default_rng(seed)
    shape = len(LEVELS), ROWS
    return X, y + rng.normal(size=shape), LEVELS.copy(), rng.exponential(size=shape)


def assert_optimal(found, X, ys, levels, weights, tolerance=1e-9):
    assert found.converged.all()
    shape = len(levels), len(X)
    each = zip(
        estimates(found), np.broadcast_to(ys, shape), levels, np.broadcast_to(weights, shape), strict=True
    )
    excess = [excess_loss(values, X, *member, dtype=found.coef.dtype.name) for values, *member in each]
    assert np.abs(excess).max() < tolerance


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", HARD_KINDS)
def test_every_level_is_optimal(kind, seed):
    X, y, weights = hard_problem(kind, seed, ROWS)
    assert_optimal(at_levels(X, y, LEVELS, weights), X, y, LEVELS, weights)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", HARD_KINDS[:-1])
def test_float32_is_optimal_to_its_own_precision(kind, seed):
    X, y, weights, levels = map(np.float32, (*hard_problem(kind, seed, ROWS), LEVELS))
    found = at_levels(X, y, levels, weights)
    assert found.coef.dtype == np.float32
    assert_optimal(found, X, y, levels.astype(float), weights, tolerance=2e-4)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("kind", HARD_KINDS)
def test_the_band_proves_most_fits_and_only_optimal_ones(kind, seed):
    X, y, weights = hard_problem(kind, seed, ROWS)
    data, root = prepared(X, y, weights)
    found = by_band(data, LEVELS, weights)
    for coef, tau in zip(found.coef[found.proved], LEVELS[found.proved], strict=True):
        assert abs(excess_loss(np.linalg.solve(root, coef), X, y, tau, weights)) < 1e-9
    assert found.proved.sum() > len(LEVELS) / 2


@pytest.mark.parametrize("outlier", [0, 1e14])
def test_the_proof_refuses_a_plane_that_is_slightly_off(outlier):
    X, y, _ = hard_problem("skewed", 0, ROWS)
    y[0] += outlier
    data, _ = prepared(X, y, ONES)
    found = jax.tree.map(lambda values: values[4], by_band(data, LEVELS, ONES))
    columns, basis = np.asarray(data.columns), np.asarray(found.basis)
    signs = np.sign(y - found.coef @ columns) / 2
    signs[basis] = 0
    scores = signs.copy()
    scores[basis] = -np.linalg.solve(columns[:, basis], columns @ signs)

    def is_proved(coef, scores):
        return band._prove(coef, scores, (data, 0.5, ONES, 0))[0]

    assert is_proved(found.coef, scores)
    assert not is_proved(found.coef + 1e-7, scores)
    # These scores leave no gap, but do not balance.
    assert not is_proved(found.coef, signs)


def test_an_optimum_that_is_not_unique_is_the_midpoint():
    y = np.random.default_rng(0).normal(size=ROWS)
    group = np.arange(ROWS) % 5
    X = (group[:, None] == np.arange(1, 5)).astype(float)
    found = estimates(at_levels(X, y, LEVELS, ONES))[4]
    medians = np.array([np.median(y[group == each]) for each in range(5)])
    np.testing.assert_allclose(found, np.r_[medians[0], medians[1:] - medians[0]], atol=1e-12)


def test_members_may_differ_in_response_level_and_weights():
    assert_optimal(of_members(*members()), *members())


def test_members_that_fail_or_fall_back_leave_the_others_alone():
    X, ys, levels, weights = members()
    before = of_members(X, ys, levels, weights)
    ys[0, 7] = np.nan
    levels[1] = 1.5
    weights[2, 3:] = 0
    weights[3, 7] = np.nan
    # A perfect fit has no loss to measure a gap against, so the band cannot prove it.
    ys[4] = X.sum(axis=1)
    after = of_members(X, ys, levels, weights)
    assert after.converged.tolist() == [False] * 4 + [True] * 4
    np.testing.assert_allclose(after.coef[4], 1, atol=1e-10)
    np.testing.assert_allclose(after.coef[5:], before.coef[5:], atol=1e-10)


def test_dependent_columns_do_not_converge():
    X, y, _ = hard_problem("skewed", 0, ROWS)
    X[:, 3] = X[:, 0] - X[:, 1]
    assert not at_levels(X, y, LEVELS, ONES).converged.any()


@pytest.mark.parametrize(("scale", "shift"), [(1e-30, 0), (1e60, 0), (1, 1e6)])
def test_units_do_not_matter(scale, shift):
    X, y, _ = hard_problem("skewed", 0, ROWS)
    found = at_levels(X * [1e-6, 1, 1e6, 1] + [0, shift, 0, 0], scale * y + shift, LEVELS, ONES)
    assert found.converged.all()
    np.testing.assert_allclose(
        found.coef * np.array([1e-6, 1, 1e6, 1]) / scale, at_levels(X, y, LEVELS, ONES).coef, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [True, False])
def test_a_single_fit_to_many_rows_is_optimal(intercept):
    X, y, weights = hard_problem("uneven weights", 0, 70_001)
    found = core.qr(X, y, 0.8, weights=weights, intercept=intercept)
    assert found.converged
    assert abs(excess_loss(estimates(found), X, y, 0.8, weights, intercept)) < 1e-9


@pytest.mark.parametrize("levels_first", [True, slow_case(False)])
def test_data_sets_and_levels_nest_in_either_order(levels_first):
    Xs, ys, weights = map(
        np.array, zip(*(hard_problem(kind, 0, ROWS) for kind in HARD_KINDS[:3]), strict=True)
    )
    inner, outer = ((None, None, 0, None), (0, 0, None, 0))[:: 1 if levels_first else -1]
    found = jax.jit(jax.vmap(jax.vmap(fit, inner), outer, int(not levels_first)))(Xs, ys, LEVELS, weights)
    for index in range(3):
        one = jax.tree.map(lambda values, index=index: values[index], found)
        assert_optimal(one, Xs[index], ys[index], LEVELS, weights[index])


@pytest.mark.parametrize("vmap_outside", [True, slow_case(False)])
def test_derivatives_are_those_of_the_plane_through_its_rows(vmap_outside):
    X, ys, levels, weights = members()

    def slope(X, y, tau, weights):
        return fit(X, y, tau, weights).coef[0]

    axes, all_four = (None, 0, 0, 0), (0, 1, 2, 3)
    if vmap_outside:
        in_X, in_y, *others = jax.jit(jax.vmap(jax.grad(slope, all_four), axes))(X, ys, levels, weights)
        in_X = in_X.sum(axis=0)
    else:
        total = jax.grad(lambda *arguments: jax.vmap(slope, axes)(*arguments).sum(), all_four)
        in_X, in_y, *others = jax.jit(total)(X, ys, levels, weights)
    found = estimates(of_members(X, ys, levels, weights))
    expected = np.zeros_like(ys)
    for member, residual in enumerate(ys - found @ with_ones(X).T):
        rows = np.argsort(np.abs(residual))[:5]
        expected[member, rows] = np.linalg.inv(with_ones(X)[rows])[1]
    np.testing.assert_allclose(in_y, expected, atol=1e-8)
    np.testing.assert_allclose(in_X, -expected.T @ found[:, 1:], atol=1e-8)
    assert not any(values.any() for values in others)


@pytest.mark.slow
def test_second_derivatives_are_those_of_a_single_fit():
    X, ys, levels, weights = members()
    tilt = np.random.default_rng(1).normal(size=X.shape)

    def curvature(y, tau, weights):
        return jax.hessian(lambda step: fit(X + step * tilt, y, tau, weights).coef[0])(0.0)

    # One fit to so few rows is made by the interior point.
    expected = [jax.jit(curvature)(*member) for member in zip(ys, levels, weights, strict=True)]
    np.testing.assert_allclose(jax.jit(jax.vmap(curvature))(ys, levels, weights), expected, rtol=1e-4)


@pytest.mark.parametrize("is_one_cpu", [True, False])
def test_a_batch_lowers_for_cuda_and_shares_its_design(monkeypatch, is_one_cpu):
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu" if is_one_cpu else "gpu")
    n = 3001 + is_one_cpu
    shapes = [jax.ShapeDtypeStruct(shape, np.float32) for shape in ((n, 4), (37, n), (37,), (37, n))]
    with jax.numpy_rank_promotion("raise"):
        exported = jax.export.export(of_members, platforms=["cuda"])(*shapes)
    assert all(out.dtype != np.float64 for out in exported.out_avals)
    text = exported.mlir_module()
    assert "top_k" in text
    assert has_only_exact_products(text)
    assert not re.search("callback|lapack", "".join(re.findall(r"custom_call @\w+", text)))
    assert not re.search(rf"tensor<(37|19)x({n}x[45]|[45]x{n})x", text)


@pytest.mark.slow
def test_the_route_of_an_accelerator_is_optimal(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    X, y, weights = hard_problem("all discrete", 0, ROWS + 1)
    assert_optimal(at_levels(X, y, LEVELS, weights), X, y, LEVELS, weights)
