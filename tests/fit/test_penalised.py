import jax
import numpy as np
import pytest
from scipy import optimize

import eqrjax as eq
from tests.support import LEVELS, finite_differences, loss, simulate, slow_case, wide

X, Y = simulate()
WIDE_X, WIDE_Y = wide()
DATA = {"tall": (X, Y), "wide": (WIDE_X, WIDE_Y)}


def objective(X, y, tau, intercept, coef, absolute, squared=0.0, weights=None):
    mean = np.average(loss(y - intercept - X @ coef, tau), weights=weights)
    return mean + np.sum(absolute * np.abs(coef) + squared * coef**2 / 2)


def linear_program(X, y, tau, absolute, weights=None):
    """Solve the weighted lasso by HiGHS's simplex, whose zeros are exact. Return the objective and slopes."""
    n, p = X.shape
    share = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    absolute = np.broadcast_to(absolute, p)
    cost = np.r_[0, absolute, absolute, tau * share, (1 - tau) * share]
    bounds = [(None, None)] + [(0, None)] * (len(cost) - 1)
    matrix = np.c_[np.ones(n), X, -X, np.eye(n), -np.eye(n)]
    found = optimize.linprog(cost, A_eq=matrix, b_eq=y, bounds=bounds, method="highs-ds")
    return found.fun, found.x[1 : p + 1] - found.x[p + 1 : 2 * p + 1]


def dual_bound(X, y, tau, absolute, squared):
    """Maximise the elastic net's dual by SLSQP. No fit can have a lower objective."""
    n = len(y)

    def negated(dual):
        pull = X.T @ dual / n
        coef = np.sign(pull) * np.maximum(np.abs(pull) - absolute, 0) / squared
        return squared * coef @ coef / 2 - y @ dual / n, (X @ coef - y) / n

    found = optimize.minimize(
        negated,
        np.zeros(n),
        jac=True,
        method="SLSQP",
        bounds=[(tau - 1, tau)] * n,
        constraints=optimize.LinearConstraint(np.ones(n), 0, 0),
        options={"ftol": 1e-13, "maxiter": 2000},
    )
    return -found.fun


@pytest.mark.parametrize("shape", DATA)
@pytest.mark.parametrize("alpha", [1e-3, 0.05, 0.4])
def test_the_lasso_is_the_linear_programs_with_the_same_zeros(shape, alpha):
    X, y = DATA[shape]
    weights = np.random.default_rng(0).exponential(size=len(y)) * (np.arange(len(y)) > 2)
    options = {"alpha": alpha, "standardize": False, "keep": [1], "weights": weights}
    fit = eq.penalized_qr(X, y, LEVELS, weight_type="frequency", **options)
    absolute = alpha * (np.arange(X.shape[1]) != 1)
    for tau, intercept, coef in zip(LEVELS, fit.intercept, fit.coef, strict=True):
        least, slopes = linear_program(X, y, tau, absolute, weights)
        assert objective(X, y, tau, intercept, coef, absolute, 0, weights) == pytest.approx(least, rel=1e-7)
        np.testing.assert_array_equal(coef == 0, np.abs(slopes) < 1e-10)


@pytest.mark.parametrize("shape", DATA)
@pytest.mark.parametrize("l1_ratio", [0.0, 0.6])
def test_ridge_and_the_elastic_net_meet_their_duals(shape, l1_ratio):
    X, y = DATA[shape]
    penalty = {"penalty": "elastic_net", "l1_ratio": l1_ratio} if l1_ratio else {"penalty": "ridge"}
    fit = eq.penalized_qr(X, y, LEVELS, alpha=0.3, standardize=False, **penalty)
    parts = 0.3 * l1_ratio, 0.3 * (1 - l1_ratio)
    for tau, intercept, coef in zip(LEVELS, fit.intercept, fit.coef, strict=True):
        reached = objective(X, y, tau, intercept, coef, *parts)
        assert reached == pytest.approx(dual_bound(X, y, tau, *parts), rel=1e-6)


@pytest.mark.parametrize(
    ("penalty", "slope"),
    [
        ("scad", lambda size: np.where(size <= 0.1, 0.1, np.maximum(0.37 - size, 0) / 2.7)),
        slow_case("mcp", lambda size: np.maximum(0.1 - size / 3, 0)),
    ],
)
def test_a_concave_penalty_is_three_weighted_lassos(penalty, slope):
    fit = eq.penalized_qr(WIDE_X, WIDE_Y, 0.33, penalty=penalty, alpha=0.1, standardize=False)
    coef = np.zeros(WIDE_X.shape[1])
    for _ in range(3):
        _, coef = linear_program(WIDE_X, WIDE_Y, 0.33, slope(np.abs(coef)))
    np.testing.assert_allclose(fit.coef, coef, atol=1e-6)


def test_standardising_is_the_raw_objective_of_scaled_data():
    sd, spread = X.std(axis=0, ddof=1), np.median(np.abs(Y - np.median(Y)))
    options = {"penalty": "elastic_net", "alpha": 0.05}
    raw = eq.penalized_qr(X / sd, Y / spread, LEVELS, standardize=False, **options)
    units = np.array([1e-6, 1, 1e6, 3])
    fit = eq.penalized_qr(X * units + 5 * units, 1e4 * Y, LEVELS, **options)
    np.testing.assert_allclose(fit.coef * units * sd / (1e4 * spread), raw.coef, atol=1e-6)


@pytest.mark.parametrize("shape", DATA)
def test_the_path_starts_empty_and_stays_near_the_optimum(shape):
    X, y = DATA[shape]
    fit = eq.penalized_qr(X, y, LEVELS, standardize=False)
    alphas, intercepts, coef = fit.path
    assert coef.shape == (2, 50, X.shape[1])
    assert not eq.penalized_qr(X, y, LEVELS, alpha=1.001 * alphas[:, 0], standardize=False).coef.any()
    for step in 5, 15, 25:
        least, _ = linear_program(X, y, LEVELS[0], alphas[0, step])
        assert objective(X, y, LEVELS[0], intercepts[0, step], coef[0, step], alphas[0, step]) < 1.02 * least
    table = fit.selection
    np.testing.assert_array_equal(table.loc[table.groupby("tau")["loss"].idxmin(), "alpha"], fit.alpha)
    assert (eq.penalized_qr(X, y, LEVELS, standardize=False, rule="1se").alpha > fit.alpha).all()


def test_cross_validation_agrees_with_refitting_each_fold():
    rows = np.arange(len(Y))
    pairs = [(rows[rows % 5 != fold], rows[rows % 5 == fold]) for fold in range(5)]
    table = eq.penalized_qr(X, Y, LEVELS, folds=pairs, standardize=False).selection
    for _, row in table.iloc[[4, 20, 60]].iterrows():
        total = 0
        for train, test in pairs:
            _, coef = linear_program(X[train], Y[train], row["tau"], row["alpha"])
            intercept = np.quantile(Y[train] - X[train] @ coef, row["tau"])
            total += loss(Y[test] - intercept - X[test] @ coef, row["tau"]).sum()
        assert row["loss"] == pytest.approx(total / len(Y), rel=0.02)


def test_outliers_ties_and_odd_columns_leave_it_exact():
    odd = np.c_[X[:, :2], X[:, 0], np.full(len(Y), 0.1)]
    tied = np.maximum(Y, 2).round()
    fit = eq.penalized_qr(odd, tied, LEVELS, alpha=0.01, standardize=False)
    assert not fit.coef[:, 3].any()
    for tau, intercept, coef in zip(LEVELS, fit.intercept, fit.coef, strict=True):
        assert objective(odd, tied, tau, intercept, coef, 0.01) == pytest.approx(
            linear_program(odd, tied, tau, 0.01)[0]
        )
    near, far = (eq.penalized_qr(X, np.r_[size, Y[1:]], LEVELS, alpha=0.01) for size in (1e3, 1e12))
    np.testing.assert_allclose(far.coef, near.coef, atol=1e-5)


def test_without_a_penalty_it_is_plain_quantile_regression():
    np.testing.assert_allclose(
        eq.penalized_qr(X, Y, (0.33, 0.71), alpha=0).coef, eq.qr(X, Y, (0.33, 0.71)).coef, atol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("shape", DATA)
@pytest.mark.parametrize("penalty", ["elastic_net", "scad"])
def test_derivatives_match_finite_differences(x64, shape, penalty):
    X, y = DATA[shape]
    rng = np.random.default_rng(0)
    # Finite differences need a point that is well inside its piece. Near an edge the solver has fewer digits.
    point = X, y, 0.36, 0.1
    move = [rng.normal(size=np.shape(value)) for value in point]

    def total(*arguments):
        fit = eq.core.penalized_qr(*arguments, penalty=penalty)
        return fit.intercept + fit.coef @ np.cos(np.arange(X.shape[1]))

    slope = sum(np.vdot(*pair) for pair in zip(jax.grad(total, range(4))(*point), move, strict=True))
    assert slope == pytest.approx(float(finite_differences(total, point, move, 1e-5)), rel=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"penalty": "l1"}, "penalty must be one of"),
        ({"alpha": -1}, "not negative"),
        ({"alpha": [1, 2, 3]}, "pass it as alphas"),
        ({"alpha": "cv"}, 'or "auto"'),
        ({"alpha": 0}, "give a positive alpha"),
        ({"alphas": [1, 0]}, "must be positive"),
        ({"l1_ratio": 0.5}, "belongs to"),
        ({"penalty": "elastic_net", "l1_ratio": 2}, "from 0"),
        ({"penalty": "scad", "gamma": 2}, "above 2"),
        ({"keep": range(50)}, "must be identified"),
    ],
)
def test_bad_options_name_their_remedy(options, message):
    with pytest.raises(eq.InputError, match=message):
        eq.penalized_qr(WIDE_X, WIDE_Y, LEVELS, **options)
