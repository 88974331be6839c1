from functools import partial

import jax
import numpy as np
import pytest
from scipy import linalg, optimize, stats
from sklearn.cross_decomposition import PLSRegression

import eqrjax as eq
from eqrjax.core._linear.components import partial_least_squares, partial_out
from eqrjax.core._linear.shrunken import TIED_LEVELS
from tests.support import LEVELS, estimates, finite_differences, simulate, slow_case, wide

X, Y = simulate()
WIDE_X, WIDE_Y = wide()


def test_the_components_are_scikit_learns(x64):
    responses = np.stack([WIDE_Y, np.abs(WIDE_Y) + WIDE_X[:, 9]])
    found = partial_least_squares(partial_out(WIDE_X, np.ones(len(WIDE_Y)), ()), (), responses, 4)
    theirs = PLSRegression(4, scale=False, tol=1e-20, max_iter=10**4).fit(WIDE_X, responses.T).x_scores_
    np.testing.assert_allclose(np.abs(found.scores[:, 1:]), np.abs(theirs) / theirs.std(axis=0), atol=1e-6)
    np.testing.assert_allclose(found.loadings[0] + WIDE_X @ found.loadings[1:], found.scores, atol=1e-9)


def test_a_shared_fit_minimises_its_levels_smoothed_losses():
    fit = eq.pls_qr(X, Y, LEVELS, dim=2)
    scores, normal = fit.scores[0], stats.norm.ppf(TIED_LEVELS)
    importance = stats.norm.pdf(normal) / (TIED_LEVELS * (1 - TIED_LEVELS))
    # The errors' sd is 1.5. The fit's own estimate of it differs a little, which hardly moves the slopes.
    bandwidth = 1.5 * ((2 + np.log(len(Y))) / len(Y)) ** 0.4

    def total(point):
        slopes = point[7:9, None] + point[9:, None] * normal
        z = (Y[:, None] - point[:7] - scores @ slopes) / bandwidth
        return (z * (TIED_LEVELS - stats.norm.cdf(-z)) + stats.norm.pdf(z)).mean(axis=0) @ importance

    point = optimize.minimize(total, np.zeros(11)).x
    expected = scores @ (point[7:9, None] + point[9:, None] * stats.norm.ppf(LEVELS))
    np.testing.assert_allclose(fit.predict() - fit.predict().mean(axis=0), expected, atol=0.02)
    np.testing.assert_allclose((Y[:, None] < fit.predict()).mean(axis=0), LEVELS, atol=0.01)


def test_alone_and_at_full_dimension_it_is_the_smoothed_fit():
    fit, smoothed = eq.pls_qr(X, Y, LEVELS, dim=4, shared=False), eq.smoothed_qr(X, Y, LEVELS)
    assert (np.abs(fit.coef - smoothed.coef) < 0.1 * smoothed.se).all()
    assert [basis.shape for basis in eq.pls_qr(X, Y, LEVELS, dim=[1, 3], shared=False).basis] == [
        (4, 1),
        (4, 3),
    ]


@pytest.mark.parametrize("shared", [True, slow_case(False)])
def test_a_given_dimension_is_the_cores_fit_on_wide_data(x64, shared):
    options = {"dim": 3, "shared": shared, "keep": (5,)}
    fit = eq.pls_qr(WIDE_X, WIDE_Y, LEVELS, standardize=False, **options)
    np.testing.assert_allclose(
        estimates(fit), estimates(eq.core.pls_qr(WIDE_X, WIDE_Y, np.array(LEVELS), **options)), atol=3e-3
    )
    for basis, scores, coef in zip(fit.basis, fit.scores, fit.coef, strict=True):
        inside = np.where(np.arange(len(coef)) == 5, 0, coef)
        np.testing.assert_allclose(basis @ (basis.T @ inside), inside, atol=1e-10)
        correlation = np.corrcoef(np.c_[scores, WIDE_X[:, 5]].T)
        np.testing.assert_allclose(correlation, np.eye(4), atol=1e-8)
    np.testing.assert_allclose(fit.transform(WIDE_X[:3])[0], fit.scores[0][:3])


@pytest.mark.slow
def test_it_finds_a_direction_that_moves_only_the_spread():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 10))
    y = X[:, 0] + (1 + 0.3 * X[:, 1].clip(-3)) * rng.normal(size=1500)
    assert linalg.subspace_angles(eq.pls_qr(X, y, LEVELS, dim=2).basis[0], np.eye(10)[:, :2]).max() < 0.35
    coef = eq.pls_qr(X, y, LEVELS).coef
    np.testing.assert_allclose(
        np.diff(coef, axis=0)[0] / np.ptp(stats.norm.ppf(LEVELS)), 0.3 * np.eye(10)[1], atol=0.1
    )


@pytest.mark.parametrize("options", [{}, {"dim": 2}, {"shared": False}])
def test_gross_outliers_hardly_move_the_slopes(options):
    clean = eq.pls_qr(X, Y, LEVELS, **options)
    near, far = (eq.pls_qr(X, Y + size * (np.arange(len(Y)) < 12), LEVELS, **options) for size in (1e3, 1e9))
    assert (np.abs(far.coef - clean.coef) < 1.5 * eq.qr(X, Y, LEVELS).se).all()
    np.testing.assert_allclose(far.coef, near.coef, atol=0.02)


def test_units_signs_and_the_order_of_columns_change_nothing():
    fit = eq.pls_qr(X, Y, LEVELS, dim=2)
    units = np.array([1e-7, -1, 1e7, 3])
    other = eq.pls_qr((X * units + units)[:, ::-1], -1e5 * Y, LEVELS[::-1], dim=2)
    np.testing.assert_allclose(other.coef[:, ::-1] * units / -1e5, fit.coef, atol=1e-4)


def test_weights_count_rows():
    weights = np.arange(len(Y)) % 3
    rows = np.repeat(np.arange(len(Y)), weights)
    np.testing.assert_allclose(
        estimates(eq.pls_qr(X, Y, LEVELS, weights=weights)),
        estimates(eq.pls_qr(X[rows], Y[rows], LEVELS)),
        atol=1e-3,
    )


def test_it_beats_plain_quantile_regression_where_there_is_an_envelope():
    new_X, new_y = simulate(99, 20000)
    excess = np.zeros(2)
    truth = np.linalg.lstsq(np.c_[np.ones(len(new_y)), new_X], new_y)[0][1:]
    for seed in range(12):
        excess += [
            np.square(model(*simulate(seed), LEVELS).coef - truth).sum()
            for model in (partial(eq.pls_qr, standardize=False), eq.qr)
        ]
    assert excess[0] < 0.7 * excess[1]


@pytest.mark.slow
@pytest.mark.parametrize(("data", "shared"), [((X, Y), True), ((WIDE_X, WIDE_Y), True), ((X, Y), False)])
def test_derivatives_match_finite_differences(x64, data, shared):
    rng = np.random.default_rng(0)
    point = *data, np.array([0.27, 0.71]), rng.uniform(0.5, 1.5, len(data[1]))
    move = [rng.normal(size=value.shape) for value in point]

    def total(X, y, taus, weights):
        fit = eq.core.pls_qr(X, y, taus, dim=2, shared=shared, keep=(0,), weights=weights)
        return fit.intercept.sum() + (fit.coef @ np.cos(np.arange(X.shape[1]))).sum()

    slope = sum(np.vdot(*pair) for pair in zip(jax.grad(total, range(4))(*point), move, strict=True))
    assert slope == pytest.approx(float(finite_differences(total, point, move, 1e-6)), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"dim": 39}, "from 0 to 38"), ({"dim": [1, 2]}, "shared=False"), ({"dims": []}, "must list")],
)
def test_bad_options_name_their_remedy(options, message):
    with pytest.raises(eq.InputError, match=message):
        eq.pls_qr(WIDE_X, WIDE_Y, LEVELS, **options)
