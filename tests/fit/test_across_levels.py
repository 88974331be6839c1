import numpy as np
import optax
import pytest
from scipy import optimize, stats

import eqrjax as eq
from tests.support import estimates, linear_program, loss, simulate, with_ones

X, Y = simulate()
TAUS = np.array([0.5, 0.2, 0.8, 0.35])
METHODS = ["gmm", "check_loss", "density_gmm"]


def total_loss(coefficients, y=Y):
    return loss(y[:, None] - with_ones(X) @ coefficients.T, TAUS).sum()


@pytest.mark.parametrize("y", [Y, np.round(Y / 3)], ids=["continuous", "ties"])
def test_composite_matches_a_linear_program(y):
    weights = np.resize([0.0, 0.5, 1, 3], len(y))
    fit = eq.composite_qr(X, y, TAUS, weights=weights)
    design = np.hstack([np.kron(np.eye(4), np.ones((len(y), 1))), np.tile(X, (4, 1))])
    tau, stacked = TAUS.repeat(len(y)), np.tile(weights, 4)
    best = stacked @ loss(linear_program(design, np.tile(y, 4), tau, stacked), tau)
    assert (weights @ loss(y[:, None] - fit.predict(), TAUS)).sum() == pytest.approx(best, rel=1e-8)
    assert (fit.coef == fit.coef[0]).all()


@pytest.mark.parametrize("method", ["gmm", "density_gmm"])
def test_gmm_minimises_the_papers_objective(method):
    densities = (
        np.exp(0.3 * np.random.default_rng(0).normal(size=(len(Y), 4))) if method == "density_gmm" else None
    )
    fit = eq.reduced_rank_qr(X, Y, TAUS, rank=1, method=method, densities=densities)
    precision = np.linalg.inv(np.minimum.outer(TAUS, TAUS) - np.outer(TAUS, TAUS))
    given = np.ones((len(Y), 4)) if densities is None else densities
    instruments = np.array(
        [np.kron(np.diag(f), z[:, None]) for f, z in zip(given, with_ones(X), strict=True)]
    )
    weight = np.linalg.inv((instruments @ precision @ instruments.mT).mean(axis=0))

    def objective(point):
        scores = TAUS - stats.norm.sf(
            (Y[:, None] - point[:4] - np.outer(X @ point[4:8], point[8:])) / fit.bandwidth
        )
        total = (instruments @ (scores @ precision)[..., None]).sum(axis=0)[:, 0]
        return total @ weight @ total / len(Y)

    start = eq.composite_qr(X, Y, TAUS)
    found = optimize.minimize(objective, np.r_[start.intercept, start.coef[0], np.ones(4)])
    assert fit.objective == pytest.approx(found.fun, rel=1e-6)
    np.testing.assert_allclose(fit.coef, np.outer(found.x[8:], found.x[4:8]), atol=1e-4)


@pytest.mark.slow
def test_a_given_optimizer_does_the_work_and_reaches_the_same_minimum():
    def fit(optimizer):
        return eq.reduced_rank_qr(X, Y, TAUS, rank=1, method="gmm", optimizer=optimizer)

    default, adam = fit(None), fit(optax.adam(0.1))
    assert adam.objective == pytest.approx(default.objective, rel=1e-6)
    np.testing.assert_allclose(estimates(adam), estimates(default), atol=1e-4)
    # If L-BFGS ran instead, or afterwards, an optimiser that never moves would reach the minimum too.
    with pytest.warns(eq.ConvergenceWarning):
        stuck = fit(optax.set_to_zero())
    assert stuck.objective > 1.001 * default.objective


@pytest.mark.parametrize("seed", range(3))
def test_check_loss_fit_improves_on_its_start_and_on_each_factor_alone(seed):
    y = Y + np.random.default_rng(seed).normal(size=len(Y)) * X[:, 0]
    fit, separate = eq.reduced_rank_qr(X, y, TAUS, rank=1, method="check_loss"), estimates(eq.qr(X, y, TAUS))
    left, values, right = np.linalg.svd((X - X.mean(axis=0)) @ separate[:, 1:].T, full_matrices=False)
    start = separate[:, 0] + separate[:, 1:] @ X.mean(axis=0) + values[0] * np.outer(left[:, 0], right[0])
    assert fit.objective == pytest.approx(total_loss(estimates(fit), y))
    assert (
        total_loss(separate, y)
        <= fit.objective
        <= min(loss(y[:, None] - start, TAUS).sum(), total_loss(estimates(eq.composite_qr(X, y, TAUS)), y))
    )
    given_factor = sum(loss(linear_program(with_ones(X @ fit.factors), y, tau), tau).sum() for tau in TAUS)
    assert fit.objective == pytest.approx(given_factor, rel=1e-5)


def test_full_rank_is_unconstrained():
    exact, plain = eq.reduced_rank_qr(X, Y, TAUS, rank=4, method="check_loss"), eq.qr(X, Y, TAUS)
    np.testing.assert_allclose(exact.conf_int(kind="nid"), plain.conf_int(kind="nid"), atol=1e-6)
    smoothed, separate = eq.reduced_rank_qr(X, Y, TAUS, rank=4), eq.smoothed_qr(X, Y, TAUS)
    np.testing.assert_allclose(estimates(smoothed), estimates(separate), atol=1e-4)
    np.testing.assert_allclose(smoothed.std_errors("nid"), plain.std_errors("nid"), rtol=1e-5)
    assert eq.reduced_rank_qr(X, Y, TAUS, rank=4, method="density_gmm").objective < 1e-10


@pytest.mark.parametrize("method", METHODS)
def test_equivariance(method):
    mixing = np.random.default_rng(1).normal(size=(4, 4)) * [1e-3, 1, 1e3, 1]
    first, second = (
        eq.reduced_rank_qr(*data, TAUS, rank=1, method=method)
        for data in ((X, Y), (X @ mixing + 4, 1e5 * Y + 3))
    )
    np.testing.assert_allclose(second.predict(), 1e5 * first.predict() + 3, atol=10)
    np.testing.assert_allclose(second.loadings, 1e5 * first.loadings, rtol=1e-4)


def test_factors_are_normalised():
    fit = eq.reduced_rank_qr(X, Y, TAUS, ranks=[2, 3], rule="bic_gmm")
    assert fit.rank == np.linalg.matrix_rank(fit.coef, tol=1e-9) == 2
    np.testing.assert_allclose(fit.factors @ fit.loadings, fit.coef.T, atol=1e-10)
    np.testing.assert_allclose(np.cov((X @ fit.factors).T), np.eye(2), atol=1e-10)
    assert fit.loadings[0] @ fit.loadings[1] == pytest.approx(0, abs=1e-10)
    assert fit.selection["bic"][0] == pytest.approx(fit.objective / 2 + np.log(120) * (4 + 8 + 8 - 4))


def test_auto_tells_a_shift_from_a_change_of_scale():
    rng = np.random.default_rng(0)
    uniform = rng.uniform(size=X.shape)
    shift, noise = 30 * uniform[:, 0], rng.normal(size=len(Y))
    assert eq.reduced_rank_qr(uniform, shift + noise, TAUS, rule="bic_loss").rank == 1
    spread = shift + noise * 10 * uniform[:, 1]
    assert eq.reduced_rank_qr(uniform, spread, TAUS, rule="bic_loss").rank == 2
    table = eq.reduced_rank_qr(uniform, spread, TAUS, rule="cv").selection
    assert (
        table["loss"][0]
        > table["loss"][1]
        > loss(spread[:, None] - eq.qr(uniform, spread, TAUS).predict(), TAUS).mean()
    )


@pytest.mark.parametrize("model", [*METHODS[:2], "composite"])
def test_errors_match_the_spread_over_data_sets(model):
    fits = [
        eq.composite_qr(*simulate(seed), TAUS)
        if model == "composite"
        else eq.reduced_rank_qr(*simulate(seed), TAUS, rank=1, method=model)
        for seed in range(100)
    ]
    np.testing.assert_allclose(
        np.mean([fit.se for fit in fits], axis=0), np.std([fit.coef for fit in fits], axis=0), rtol=0.35
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 0.5}, "at least two"),
        ({"tau": [0.2, 0.5, 0.2]}, "repeated levels: 0.2"),
        ({"rank": 5}, "rank must be an integer from 1 to 4"),
        ({"rank": 0}, "rank must be"),
        ({"densities": np.ones((120, 9))}, "density_gmm"),
        ({"densities": np.ones((120, 2)), "method": "density_gmm"}, "each of the 9 levels"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(eq.InputError, match=message):
        eq.reduced_rank_qr(X, Y, **options)
