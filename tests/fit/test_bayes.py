import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import special, stats

import eqrjax as eq
from tests.support import LEVELS, Z_LIMIT, estimates, monte_carlo_z, simulate, slow_case, with_ones

X, Y = simulate()
LOWER = np.quantile(Y, 0.2) + np.linspace(-1, 1, len(Y))
UPPER = np.quantile(Y, 0.9)
CENSORED = {"y": np.clip(Y, LOWER, UPPER), "censor": (LOWER, UPPER)}
TOBIT = CENSORED | {"censoring": "tobit"}


@pytest.fixture(scope="module")
def fit():
    return eq.bayes_qr(X, Y, LEVELS, draws=2000)


@pytest.mark.parametrize(
    "data",
    [{"y": Y}, slow_case(TOBIT), slow_case(CENSORED)],
    ids=["plain", "tobit", "censored"],
)
def test_gibbs_hmc_and_nuts_agree(data):
    hmc, gibbs = (eq.bayes_qr(X, tau=[0.4, 0.4], sampler=sampler, **data) for sampler in ("hmc", "gibbs"))
    assert np.abs(monte_carlo_z(hmc, gibbs)).max() < Z_LIMIT
    assert (
        np.abs(np.log(hmc.std_errors("posterior") / gibbs.std_errors("posterior")) * np.sqrt(gibbs.ess)).max()
        < Z_LIMIT
    )
    check = eq.bayes_qr(X, tau=0.4, chains=8, **data).check(draws=600)
    assert check.nuts["z"].abs().max() < Z_LIMIT
    np.testing.assert_allclose(check.nuts["sd"], check.nuts["nuts_sd"], rtol=0.2)


def test_shapes_and_seeds(fit):
    assert fit.draws["coef"].shape == (2, 4, 2000, 4)
    assert fit.rhat.shape == fit.ess.shape == fit.se.shape == (2, 4)
    np.testing.assert_allclose(fit.coef, fit.draws["coef"].mean(axis=(1, 2)))
    np.testing.assert_allclose(
        fit.conf_int(0.8, "posterior")[..., 0], np.quantile(fit.draws["coef"], 0.1, axis=(1, 2))
    )
    np.testing.assert_array_equal(
        eq.bayes_qr(X, Y, LEVELS, draws=2000, seed=jax.random.key(0)).coef, fit.coef
    )
    assert (eq.bayes_qr(X, Y, LEVELS, draws=2000, seed=1).coef != fit.coef).all()


def test_units_do_not_matter(fit):
    units = np.array([1e-6, 1, 1e6, 3])
    assert (
        np.abs(
            monte_carlo_z(fit, eq.bayes_qr(X * units + 5 * units, 1e8 * Y - 7, LEVELS, seed=1), units / 1e8)
        ).max()
        < Z_LIMIT
    )


@pytest.mark.parametrize("sampler", ["hmc", slow_case("gibbs")])
def test_integer_weights_are_repeated_rows_even_when_censored(sampler):
    counts = np.resize([0, 1, 2], len(Y))
    weighted = eq.bayes_qr(X, tau=LEVELS, weights=counts, sampler=sampler, **TOBIT)
    rows = np.repeat(np.arange(len(Y)), counts)
    repeated = eq.bayes_qr(
        X[rows], CENSORED["y"][rows], LEVELS, censor=(LOWER[rows], UPPER), censoring="tobit", seed=1
    )
    assert np.abs(monte_carlo_z(weighted, repeated)).max() < Z_LIMIT
    np.testing.assert_allclose(weighted.se, repeated.se, rtol=0.25)


def test_jackknife_is_the_derivative_of_the_posterior_mean_in_the_weights(fit):
    draws, scale = (
        estimates(type("Draws", (), dict(fit.draws)))[0].reshape(-1, 5),
        fit.draws["scale"][0].reshape(-1, 1),
    )
    tau = LEVELS[0]
    rows = stats.laplace_asymmetric.logpdf(
        Y, np.sqrt(tau / (1 - tau)), draws @ with_ones(X).T, scale / np.sqrt(tau * (1 - tau))
    )
    step = 1e-6
    influence = (special.softmax(step * rows, axis=0).T @ draws - draws.mean(axis=0)) / step
    np.testing.assert_allclose(
        fit.cov("jackknife")[0], np.cov(influence.T) * (len(Y) - 1), rtol=1e-3, atol=1e-7
    )
    np.testing.assert_allclose(
        fit.to_arviz().log_likelihood["y"].sel(tau=tau).to_numpy().reshape(rows.shape), rows
    )


def test_loo_agrees_with_exact_refits(fit):
    table = fit.loo(pointwise=True)
    tau = LEVELS[0]
    for row in table[table["tau"] == tau].nlargest(6, "pareto_k").index:
        refit = eq.bayes_qr(X, Y, LEVELS, weights=np.arange(len(Y)) != row, draws=2000).draws
        location, scale = (
            refit["intercept"][0] + refit["coef"][0] @ X[row],
            refit["scale"][0] / np.sqrt(tau * (1 - tau)),
        )
        density = stats.laplace_asymmetric.pdf(Y[row], np.sqrt(tau / (1 - tau)), location, scale)
        # Both estimates have about this relative error, with a quarter of the draws counted as effective.
        error = np.sqrt(2) * density.std() / density.mean() / np.sqrt(density.size / 4)
        assert abs(table["elpd_loo"][row] - np.log(density.mean())) < Z_LIMIT * error
    assert fit.loo()["elpd_loo"][0] == pytest.approx(table["elpd_loo"][: len(Y)].sum())
    assert fit.loo()["p_loo"].between(3, 15).all()


def test_the_mode_is_exact_quantile_regression(fit):
    np.testing.assert_allclose(estimates(fit.mode()), estimates(eq.qr(X, Y, LEVELS)), atol=1e-7)


def test_a_prior_is_in_the_callers_units():
    prior = eq.Prior(coef_mean=[1, 2, 3, 4], coef_cov=1e-8, intercept_mean=-7, intercept_sd=1e-4, scale=2.0)
    found = eq.bayes_qr(X, Y, LEVELS, prior=prior)
    np.testing.assert_allclose(estimates(found), [[-7, 1, 2, 3, 4]] * 2, atol=1e-4)
    np.testing.assert_allclose(found.std_errors("posterior"), 1e-4, rtol=0.15)
    np.testing.assert_allclose(found.draws["scale"], 2)


def test_short_chains_warn_with_a_remedy():
    with pytest.warns(eq.ConvergenceWarning, match=r"R-hat.*draws=\d+"):
        found = eq.bayes_qr(X, Y, LEVELS, draws=10, warmup=0)
    assert not found.converged.any()
    assert "NOT CONVERGED" in repr(found)


@pytest.mark.filterwarnings("ignore::eqrjax.ConvergenceWarning")
@pytest.mark.slow
def test_only_a_slow_level_is_run_again_and_only_if_draws_is_left_out():
    # Gibbs crawls in a far tail. 3,000 is its default length, so both fits begin with the same run.
    given, left_out = (
        eq.bayes_qr(X, Y, [0.5, 0.003], sampler="gibbs", draws=draws) for draws in (3000, None)
    )
    assert given.rhat[0].max() < 1.015 < given.rhat[1].max()
    np.testing.assert_array_equal(left_out.draws["coef"][0], given.draws["coef"][0])
    # Thinning by four should give about four times the effective draws.
    assert left_out.ess[1].mean() > 2 * given.ess[1].mean()
    assert left_out.rhat[1].max() < given.rhat[1].max()
    # The draws that are handed out must be the new ones, and not only the diagnostics.
    ess = array_stats.ess(np.moveaxis(left_out.draws["coef"][1], -1, 0))
    np.testing.assert_allclose(left_out.ess[1], ess, rtol=0.01)


@pytest.mark.slow
def test_mroz_tobit():
    with pytest.warns(eq.EqrjaxWarning, match=r"tau = 0.1, most fitted quantiles.*below the lower"):
        found = eq.bayes_qr(
            "hours ~ .", eq.datasets.mroz(), [0.1, 0.5, 0.75, 0.9], censor=(0, None), censoring="tobit"
        )
    assert found.converged.all()
    assert "The Tobit likelihood assumes asymmetric Laplace errors" in repr(found)
    assert (found.predict() < 0).any()
    np.testing.assert_array_equal(
        found.predict(eq.datasets.mroz(), censored=True), np.maximum(found.predict(), 0)
    )
    shares = found.check(nuts=False).calibration.query("bin == 0")
    assert ((shares["below"] - shares["tau"]).abs() < 3 * shares["se"]).all()


def test_limits_that_differ_by_row_must_be_given_for_new_rows():
    found = eq.bayes_qr(X, tau=LEVELS, **CENSORED)
    with pytest.raises(eq.InputError, match="differ by row"):
        found.predict(X[:3], censored=True)
    np.testing.assert_allclose(
        found.predict(X[:3], censored=(LOWER[:3], UPPER)), found.predict(censored=True)[:3]
    )


@pytest.mark.slow
def test_pointwise_loo_names_the_callers_rows_and_gives_each_its_k():
    X, y = simulate(n=1201)
    y[5] = np.nan
    with pytest.warns(eq.EqrjaxWarning, match="Dropped 1"):
        fit = eq.bayes_qr(X, y, missing="drop", weights=np.arange(1201) != 9, draws=400)
    table = fit.loo(pointwise=True)
    assert list(table["row"][4:6]) == [4, 6]
    assert list(table["row"][table["pareto_k"].isna()]) == [9]
    assert table["pareto_k"].all()
    assert table["elpd_loo"] @ (table["row"] != 9) == pytest.approx(fit.loo()["elpd_loo"][0], abs=0.01)
