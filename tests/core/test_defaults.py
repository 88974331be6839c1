"""The core's "auto" and standardize, against the fitting functions on the same folds."""

import jax
import numpy as np
import pytest

import eqrjax as eq
from eqrjax import core
from eqrjax.core._numerics.folds import held_weights
from tests.support import simulate

pytestmark = pytest.mark.usefixtures("x64")

X, Y = simulate()
TAU = 0.37
HELD = np.arange(len(Y)) % 5 == np.arange(5)[:, None]
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(Y)).astype(float)
slow = pytest.mark.slow


def pairs(held):
    return [(~rows, rows) for rows in held]


def assert_same(found, fit, X=X, y=Y, tau=TAU, **options):
    """The smoothed fit of a fitting function stops within 1e-4 standard errors."""
    assert found.converged
    np.testing.assert_allclose(found.intercept, fit.intercept, atol=1e-3)
    np.testing.assert_allclose(found.coef, fit.coef, atol=1e-3 * fit.se.min())
    np.testing.assert_allclose(core.inference(found, X, y, tau, **options).se[..., 1:], fit.se, rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"standardize": True}, marks=slow),
        pytest.param({"standardize": False, "keep": (1,), "weights": WEIGHTS}, marks=slow),
    ],
    ids=["default", "standardised", "weighted"],
)
def test_the_averaged_envelope_is_the_fitting_functions(options):
    found = core.envelope_qr(X, Y, TAU, dim="auto", held_out=HELD, **options)
    fit = eq.envelope_qr(X, Y, TAU, folds=pairs(HELD), **options)
    assert np.count_nonzero(found.weights) > 1
    np.testing.assert_array_equal(found.sizes, fit.selection["dim"])
    np.testing.assert_allclose(found.weights, fit.selection["weight"], atol=1e-3)
    assert_same(found, fit, weights=options.get("weights"))


@slow
def test_so_is_one_with_room_for_more_than_four_dimensions():
    generator = np.random.default_rng(0)
    wide = generator.normal(size=(240, 21)) * np.geomspace(8, 1, 21)
    y, held = (
        wide[:, :5].sum(axis=1) + generator.normal(size=240),
        np.arange(240) % 2 == np.arange(2)[:, None],
    )
    found = core.envelope_qr(wide, y, TAU, dim="auto", held_out=held, standardize=False)
    assert 5 in found.sizes
    assert_same(found, eq.envelope_qr(wide, y, TAU, folds=pairs(held), standardize=False), wide, y)


@slow
def test_so_is_a_censored_one():
    y, limits = np.minimum(Y, np.quantile(Y, 0.8)), (None, np.quantile(Y, 0.8))
    rows = core.censored_qr(X, y, TAU, censor=limits)
    found = core.envelope_qr(X, y, TAU, dim="auto", held_out=HELD, censor=rows)
    assert_same(found, eq.envelope_qr(X, y, TAU, folds=pairs(HELD), censor=limits), y=y, censor=rows)


@slow
def test_a_fold_that_lacks_a_category_is_passed_over():
    rare = np.column_stack([X, np.arange(len(Y)) == 0])
    found = core.envelope_qr(rare, Y, TAU, dim="auto", held_out=HELD, keep=(4,))
    assert_same(found, eq.envelope_qr(rare, Y, TAU, folds=pairs(HELD[1:]), keep=[4]), rare)


@slow
def test_a_standardised_envelope_of_a_given_dimension_is_the_fitting_functions():
    found = jax.jit(lambda X: core.envelope_qr(X, Y, TAU, dim=3, standardize=True))(X)
    assert_same(found, eq.envelope_qr(X, Y, TAU, dim=3))


@pytest.mark.parametrize("method", ["gmm", pytest.param("check_loss", marks=slow)])
@pytest.mark.slow
def test_the_average_over_ranks_is_the_fitting_functions(method):
    taus = np.array([0.21, 0.52, 0.83])
    found, fit = (
        core.reduced_rank_qr(X, Y, taus, rank="auto", method=method),
        eq.reduced_rank_qr(X, Y, taus, method=method),
    )
    np.testing.assert_allclose(found.weights, fit.selection["weight"], atol=1e-3)
    assert_same(found, fit, tau=taus)


@pytest.mark.parametrize(
    "options",
    [
        {},
        pytest.param({"penalty": "ridge", "standardize": False}, marks=slow),
        pytest.param({"penalty": "elastic_net", "keep": (1,), "weights": WEIGHTS}, marks=slow),
        pytest.param({"penalty": "scad"}, marks=slow),
    ],
    ids=["lasso", "ridge", "elastic net", "scad"],
)
def test_the_chosen_penalty_is_the_fitting_functions(options):
    found = core.penalized_qr(X, Y, TAU, "auto", held_out=HELD, **options)
    fit = eq.penalized_qr(X, Y, TAU, folds=pairs(HELD), **options)
    np.testing.assert_allclose(found.alphas, fit.selection["alpha"], rtol=1e-6)
    np.testing.assert_allclose(found.losses, fit.selection["loss"], rtol=1e-6)
    assert found.alpha == pytest.approx(fit.alpha)
    assert_same(found, fit, weights=options.get("weights"))


@slow
def test_a_penalty_is_chosen_for_wide_data_which_have_no_errors():
    wide = np.column_stack([X, np.random.default_rng(0).normal(size=(len(Y), 200)), np.ones(len(Y))])
    found = core.penalized_qr(wide, Y, TAU, "auto", held_out=HELD)
    np.testing.assert_allclose(found.coef, eq.penalized_qr(wide, Y, TAU, folds=pairs(HELD)).coef, atol=1e-5)
    with pytest.raises(ValueError, match="4 rows for each"):
        core.inference(found, wide, Y, TAU)


@slow
def test_the_derivative_of_a_standardised_penalty_counts_the_scales():
    def slope(X):
        return core.penalized_qr(X, Y, TAU, 0.3, penalty="ridge", standardize=True).coef[0]

    direction = np.random.default_rng(0).normal(size=X.shape) + X
    expected = (slope(X + 1e-5 * direction) - slope(X - 1e-5 * direction)) / 2e-5
    assert np.vdot(jax.grad(slope)(X), direction) == pytest.approx(float(expected), rel=1e-3)


def test_every_fold_gets_one_of_each_run_of_responses():
    held = held_weights(Y, WEIGHTS, jax.random.key(1), 4, None)
    np.testing.assert_array_equal(held.sum(axis=0), WEIGHTS)
    order = np.argsort(Y[WEIGHTS > 0])[:80]
    labels = np.asarray(held).argmax(axis=0)[WEIGHTS > 0][order]
    assert (np.sort(labels.reshape(-1, 4)) == np.arange(4)).all()
    assert (held != held_weights(Y, WEIGHTS, jax.random.key(2), 4, None)).any()


@pytest.mark.parametrize(
    "fit",
    [
        lambda y: core.envelope_qr(X, y, TAU, dim="auto"),
        lambda y: core.reduced_rank_qr(X, y, np.array([0.2, 0.6]), rank="auto"),
        lambda y: core.penalized_qr(X, y, TAU, "auto"),
    ],
    ids=["dim", "rank", "alpha"],
)
@slow
def test_auto_has_no_derivative(fit):
    with pytest.raises(TypeError, match="has no derivative"):
        jax.grad(lambda y: fit(y).coef.sum())(Y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": "best"}, "dim must be"),
        ({"dim": 5}, "from 0 to 4"),
        ({"dim": 1, "standardize": "yes"}, "standardize must be"),
        ({"dim": "auto", "folds": 1}, "folds must be"),
        ({"dim": "auto", "held_out": np.arange(len(Y))}, "held_out must hold"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        core.envelope_qr(X, Y, TAU, **options)
