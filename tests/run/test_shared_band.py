"""Replicates on enough rows to share a band, against a linear program and against fits to all the rows."""

import numpy as np
import pytest

import eqrjax as eq
from eqrjax._run import exact, shared_band
from tests.support import HARD_KINDS, estimates, excess_loss, hard_problem, slow_case

ROWS = 4000
LEVELS = np.array([0.02, 0.6])
COUNT = 20


@pytest.fixture
def refitted(monkeypatch):
    """A list of the shapes of the weights that are handed on to be fitted on all their rows."""
    shapes, fit = [], exact.exact_fits

    def spy(X, y, weights, *others, **options):
        shapes.append(np.shape(weights))
        return fit(X, y, weights, *others, **options)

    monkeypatch.setattr(exact, "exact_fits", spy)
    return shapes


def drawn(seed=0):
    return np.random.default_rng(seed).exponential(size=(COUNT, ROWS))


def refits(X, y, resampled, refitted, **options):
    fit = eq.qr(X, y, LEVELS, **options)
    refitted.clear()
    return shared_band.refits(X, y, resampled, LEVELS, estimates(fit), fit._units)


def assert_optimal(found, X, y, weights, tolerance=1e-9, intercept=True):
    for at_levels, own in zip(found, weights, strict=True):
        for values, tau in zip(at_levels, LEVELS, strict=True):
            assert abs(excess_loss(values, X, y, tau, own, intercept)) < tolerance


@pytest.mark.parametrize("seed", [0, *(slow_case(seed) for seed in range(1, 6))])
@pytest.mark.parametrize("kind", HARD_KINDS)
def test_every_replicate_is_optimal(refitted, kind, seed):
    X, y, given = hard_problem(kind, seed, ROWS)
    weights = given * drawn(seed)
    found, converged = refits(X, y, weights, refitted, weights=given, weight_type="frequency")
    assert converged.all()
    checked = slice(None if seed else 4)
    assert_optimal(found[checked], X, y, weights[checked])


@pytest.mark.parametrize(
    ("options", "tolerance"), [({"intercept": False}, 1e-9), ({"dtype": "float32"}, 2e-4)]
)
def test_other_fits_share_a_band_too(refitted, options, tolerance):
    X, y, _ = hard_problem("skewed", 0, ROWS)
    found, _ = refits(X, y - 2, drawn(), refitted, **options)
    assert len(refitted) <= 2
    assert_optimal(found[:3], X, y - 2, drawn()[:3], tolerance, options.get("intercept", True))


@pytest.mark.parametrize("tilt", [0.3, 0.6, 1, 3])
def test_a_replicate_is_optimal_however_far_it_moves(refitted, tilt):
    X, y, _ = hard_problem("skewed", 0, ROWS)
    weights = drawn()
    weights[7] *= np.exp(tilt * (y - X.sum(axis=1) > 3))
    found, _ = refits(X, y, weights, refitted)
    assert refitted in ([], [(ROWS,)])
    assert refitted or tilt < 3
    assert_optimal(found[6:8], X, y, weights[6:8])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("is_reference", [False, True])
def test_a_replicate_that_misses_a_category_has_not_converged(refitted, is_reference, dtype):
    X, y, _ = hard_problem("rare dummies", 0, ROWS)
    weights = drawn()
    weights[3, X[:, 2] == 1] = 0
    X[:, 2] = X[:, 2] != is_reference
    _, converged = refits(X, y, weights, refitted, dtype=dtype)
    assert np.flatnonzero(~converged.all(axis=1)).tolist() == [3]
    assert not converged[3].any()
