"""The fitting functions on enough rows for a band, against a linear program."""

import numpy as np
import pytest

import eqrjax as eq
from eqrjax._input.dependence import Dependence
from eqrjax._run import exact, resampling
from tests.support import HARD_KINDS, estimates, excess_loss, hard_problem, slow_case

LEVELS = np.array([0.001, 0.1, 0.5, 0.95])
ROWS = 2001
ONES = np.ones(ROWS)
SEEDS = [0, *(slow_case(seed) for seed in range(1, 10))]


@pytest.fixture
def fallen_back(monkeypatch):
    """A list of the levels of the fits that are solved on all their rows."""
    levels, solve = [], exact._on_all_rows

    def spy(X, y, weights, tasks, units, **options):
        levels.extend(tasks.levels)
        return solve(X, y, weights, tasks, units, **options)

    monkeypatch.setattr(exact, "_on_all_rows", spy)
    return levels


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 2e-4)])
@pytest.mark.parametrize("kind", HARD_KINDS)
def test_every_level_is_optimal(kind, dtype, tolerance, seed):
    X, y, weights = hard_problem(kind, seed, ROWS)
    fit = eq.qr(X, y, LEVELS, weights=weights, weight_type="frequency", dtype=dtype)
    assert fit.converged.all()
    for found, tau in zip(estimates(fit), LEVELS, strict=True):
        assert abs(excess_loss(found, X, y, tau, weights, dtype=dtype)) < tolerance


def test_a_fit_through_the_origin_is_optimal(fallen_back):
    X, y, _ = hard_problem("skewed", 0, ROWS)
    for found, tau in zip(estimates(eq.qr(X, y, LEVELS, intercept=False)), LEVELS, strict=True):
        assert found[0] == 0
        assert abs(excess_loss(found, X, y, tau, ONES, intercept=False)) < 1e-9
    assert len(fallen_back) < len(LEVELS)


def test_only_the_fits_that_are_not_proved_fall_back(fallen_back, monkeypatch):
    solve = exact._by_band

    def failing_once(*arguments):
        found = solve(*arguments)
        found.converged[2], found.estimates[2] = False, 0
        return found

    monkeypatch.setattr(exact, "_by_band", failing_once)
    X, y, _ = hard_problem("skewed", 0, ROWS)
    fit = eq.qr(X, y, LEVELS)
    assert fallen_back == [0.5]
    assert abs(excess_loss(estimates(fit)[2], X, y, 0.5, ONES)) < 1e-9


@pytest.mark.parametrize("method", ["multiplier", "paired"])
@pytest.mark.parametrize("options", [{}, {"cluster": np.arange(ROWS) % 50}, {"block": 23}])
def test_replicates_are_optimal_and_take_the_band(fallen_back, method, options):
    X, y, _ = hard_problem("skewed", 0, ROWS)
    replicates = eq.qr(X, y, LEVELS[1:3]).bootstrap(6, method=method, **options).replicates
    assert not fallen_back
    if "block" in options:
        center = replicates.mean(axis=0)
        replicates = center + (replicates - center) * np.sqrt(1 - 23 / ROWS)
    clusters = (options["cluster"],) if "cluster" in options else ()
    dependence = Dependence(clusters, block=options.get("block"))
    (drawn,) = resampling.bootstrap_weights(method, ONES, dependence, 6, np.random.default_rng(0))
    for at_levels, weights in zip(replicates, drawn, strict=True):
        for found, tau in zip(at_levels, LEVELS[1:3], strict=True):
            assert abs(excess_loss(found, X, y, tau, weights)) < 1e-9
