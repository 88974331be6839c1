import numpy as np
import pytest
from scipy import special, stats

import eqrjax as eq
from tests.support import (
    LEVELS,
    Z_LIMIT,
    estimates,
    loss,
    monte_carlo_z,
    simulate,
    skewed_design,
    slow_case,
    with_ones,
)

X, Y = simulate()


def brute_force(X, y, tau, dim, rng, count=300_000):
    """Importance-sample the posterior, with uniform subspaces and Student-t coefficients."""
    (n, p), centered = X.shape, X - X.mean(axis=0)
    frames = np.linalg.qr(rng.normal(size=(count, p, p)))[0]
    turned = frames.mT @ (centered.T @ centered) @ frames
    log_weight = -(dim + n - 1) / 2 * np.linalg.slogdet(turned[:, :dim, :dim])[1]
    log_weight -= (p - dim + n - 1) / 2 * np.linalg.slogdet(turned[:, dim:, dim:])[1]
    basis, gram = frames[:, :, :dim], turned[:, :dim, :dim]
    eta = np.linalg.solve(gram, basis.mT @ (centered.T @ y)[:, None])
    residual = y - (basis @ eta)[..., 0] @ centered.T
    spread, noise = 1.5 * residual.std(axis=1), stats.multivariate_t(np.zeros(dim + 1), df=4)
    steps = noise.rvs(count, rng).reshape(count, -1)
    eta += spread[:, None, None] * np.linalg.solve(np.linalg.cholesky(gram).mT, steps[:, 1:, None])
    level, coef = (
        np.quantile(residual, tau, axis=1) + spread * steps[:, 0] / np.sqrt(n),
        (basis @ eta)[..., 0],
    )
    log_weight += (dim + 1) * np.log(spread) - np.linalg.slogdet(gram)[1] / 2 - noise.logpdf(steps)
    log_weight -= n * np.log(loss(y - level[:, None] - coef @ centered.T, tau).sum(axis=1))
    return np.column_stack([level - coef @ X.mean(axis=0), coef]), special.softmax(log_weight)


@pytest.mark.parametrize("dim", [2, *map(slow_case, (0, 1, 3, 4))])
def test_matches_a_brute_force_posterior(dim):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(25, 4)) * [1.5, 1.2, 1, 0.8]
    y = X @ [1, 0.5, -0.5, 0] + rng.normal(size=25)
    fit = eq.bayes_envelope_qr(X, y, [0.3], dim=dim, standardize=False, draws=4000)
    from arviz_stats.base import array_stats

    sample, weights = brute_force(X, y, 0.3, dim, rng)
    assert 1 / (weights @ weights) > 300
    draws = np.concatenate([fit.draws["intercept"][0, ..., None], fit.draws["coef"][0]], axis=-1)
    center = weights @ sample
    for power in 1, 2:
        own, other = ((values - center)[..., : 5 if dim else 1] ** power for values in (draws, sample))
        variance = (
            weights**2 @ (other - weights @ other) ** 2 + array_stats.mcse(np.moveaxis(own, -1, 0)) ** 2
        )
        assert np.abs((own.mean(axis=(0, 1)) - weights @ other) / np.sqrt(variance)).max() < Z_LIMIT
    assert fit.coef.any() == (dim > 0)


@pytest.fixture(scope="module")
def fit():
    return eq.bayes_envelope_qr(X, Y, LEVELS, dim=[2, 3], standardize=False)


@pytest.mark.slow
def test_order_and_units_of_the_predictors_do_not_matter():
    order, units = [2, 0, 3, 1], np.array([1e-5, 1, 1e5, -2])
    first = eq.bayes_envelope_qr(X, Y, LEVELS, dim=[2, 3])
    second = eq.bayes_envelope_qr(((X + 3) * units)[:, order], 1e3 * Y, LEVELS, dim=[2, 3], seed=1)
    moved = second.draws["coef"][..., np.argsort(order)] * units / 1e3
    error = first.std_errors("posterior") * np.sqrt(1 / first.ess + 1 / second.ess[:, np.argsort(order)])
    assert np.abs((moved.mean(axis=(1, 2)) - first.coef) / error).max() < Z_LIMIT
    np.testing.assert_allclose(moved.std(axis=(1, 2)), first.std_errors("posterior"), rtol=0.15)


def test_finds_the_envelope_and_gains_precision(fit):
    truth = np.linalg.eigh(np.cov(simulate(n=200_000)[0].T))[1][:, 2:]
    assert [basis.shape for basis in fit.basis] == [(4, 2), (4, 3)]
    assert np.linalg.svd(truth.T @ fit.basis[0])[1].min() > 0.98
    assert fit.efficiency[0].mean() > 1.5


@pytest.mark.slow
def test_agrees_with_nuts():
    check = eq.bayes_envelope_qr(X, Y, [0.25, 0.25], dim=[2, 3], standardize=False).check(draws=500)
    assert check.nuts["z"][:5].abs().max() < Z_LIMIT
    np.testing.assert_allclose(check.nuts["sd"][:5], check.nuts["nuts_sd"][:5], rtol=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "prior",
    [
        eq.Prior(
            subspace=[1.0, 0, 1],
            concentration=30,
            coef_mean=[1, 0, -1, 0],
            coef_cov=[0.02, 0.1, 0.05, 1],
            material_scale=50,
            material_dof=9,
        ),
        eq.Prior(
            # This nearly holds the slopes. A subspace that opposes them gives two modes; NUTS finds one.
            chart_mean=[[-0.5, 0.8]],
            chart_row_cov=0.01,
            eta_precision=30.0,
            coef_mean=0.2,
            scale_shape=20,
            scale_rate=20,
        ),
    ],
    ids=["subspace", "matrix normal"],
)
@pytest.mark.parametrize("censoring", ["weights", "tobit"])
def test_samplers_agree_with_nuts_under_a_prior_censoring_weights_and_keep(prior, censoring):
    options = {
        "dim": 2,
        "keep": 3,
        "prior": prior,
        "censor": (-1, None),
        "censoring": censoring,
        "weights": np.resize([1, 2], len(Y)),
    }
    collapsed = eq.bayes_envelope_qr(X, np.maximum(Y, -1), 0.6, **options)
    assert collapsed.check().nuts["z"].abs().max() < Z_LIMIT
    published = eq.bayes_envelope_qr(X, np.maximum(Y, -1), 0.6, sampler="published", draws=20_000, **options)
    assert np.abs(monte_carlo_z(collapsed, published)).max() < Z_LIMIT


def test_predictor_draws_and_the_joint_jackknife(fit):
    draws = {
        name: values.reshape(-1, *values.shape[2:]) for name, values in fit.predictor_draws(0.25).items()
    }
    rebuilt = sum(
        draws[basis] @ draws[omega] @ draws[basis].mT
        for basis, omega in (("basis", "omega1"), ("complement", "omega2"))
    )
    np.testing.assert_allclose(rebuilt, draws["covariance"], atol=1e-8)
    np.testing.assert_allclose(draws["covariance"].mean(axis=0), np.cov(X.T), atol=0.5)
    np.testing.assert_allclose(np.cov(draws["mean"].T) * len(X), np.cov(X.T), atol=1.0)

    # The jackknife integrates these parameters out. With draws of them it must come out the same.
    centered = X - draws["mean"][:, None]
    rows = -((centered @ np.linalg.inv(draws["covariance"])) * centered).sum(axis=2) / 2
    rows += fit.to_arviz().log_likelihood["y"].sel(tau=0.25).to_numpy().reshape(rows.shape)
    influence = (fit.draws["coef"][0].reshape(-1, 4) - fit.coef[0]).T @ rows / len(rows)
    np.testing.assert_allclose(
        fit.std_errors("jackknife")[0], influence.std(axis=1) * np.sqrt(len(X)), rtol=0.05
    )


def test_joint_loo_adds_the_predictors_student_t():
    full = eq.bayes_envelope_qr(X, Y, LEVELS, dim=4, standardize=False)
    added = (full.loo("joint", pointwise=True)["elpd_loo"] - full.loo(pointwise=True)["elpd_loo"])[: len(X)]
    for row in range(5):
        rest, n = np.delete(X, row, axis=0), len(X) - 1
        law = stats.multivariate_t(rest.mean(axis=0), np.cov(rest.T) * (n - 1) * (n + 1) / n**2, df=n)
        assert added[row] == pytest.approx(law.logpdf(X[row]), abs=1e-4)


@pytest.mark.parametrize("rule", ["guarded", slow_case("best"), slow_case("stack")])
def test_auto(rule):
    found = eq.bayes_envelope_qr(X, Y, LEVELS, standardize=False, rule=rule)
    table = found.selection
    assert list(table["dim"]) == [0, 1, 2, 3, 4] * 2
    assert list(table["dim"][table["chosen"]]) == list(found.dim)
    assert (table["elpd_diff"][table["dim"] == 0] < -50).all()
    np.testing.assert_allclose(table.groupby("tau")["weight"].sum(), 1)
    if rule == "best":
        assert not table["elpd_diff"][table["chosen"]].any()
    if rule == "guarded":
        assert set(found.dim) <= {1, 2}
    assert (np.abs(found.coef - eq.qr(X, Y, LEVELS).coef) < 3 * eq.qr(X, Y, LEVELS).se).all()
    assert np.isfinite(found.se).all()


def test_choosing_no_envelope_warns():
    with pytest.warns(eq.EqrjaxWarning, match="dim 0 was chosen"):
        eq.bayes_envelope_qr(X, np.random.default_rng(0).normal(size=len(Y)), LEVELS, rule="guarded")


@pytest.mark.slow
def test_mode_beats_every_draw(fit):
    def profile(coef, intercept, basis):
        scatter = np.cov(X.T) * (len(X) - 1)
        logs = (
            np.linalg.slogdet(basis.mT @ scatter @ basis)[1]
            + np.linalg.slogdet(basis.mT @ np.linalg.inv(scatter) @ basis)[1]
        )
        return -(len(X) + 1) / 2 * logs - len(X) * np.log(
            loss(Y - intercept[..., None] - coef @ X.T, 0.25).sum(axis=-1)
        )

    mode, drawn = fit.mode(), fit.predictor_draws(0.25)["basis"]
    best_draw = profile(fit.draws["coef"][0], fit.draws["intercept"][0], drawn).max()
    partners = np.random.default_rng(0).normal(size=(50_000, 4)) * 0.1 + fit.basis[0] @ (
        [[0, 1], [-1, 0]] @ (fit.basis[0].T @ mode.coef[0])
    )
    bases = np.linalg.qr(np.stack([np.broadcast_to(mode.coef[0], partners.shape), partners], axis=2))[0]
    assert profile(mode.coef[0], mode.intercept[0], bases).max() > best_draw
    np.testing.assert_allclose(
        estimates(eq.bayes_envelope_qr(X, Y, LEVELS, dim=4).mode()), estimates(eq.qr(X, Y, LEVELS)), atol=1e-7
    )
    assert np.isclose(with_ones(X) @ estimates(mode)[0], Y).sum() == 3


@pytest.mark.slow
def test_barro_chains_all_find_the_dominant_mode():
    fits = [
        eq.bayes_envelope_qr("y.net ~ .", eq.datasets.barro(), 0.5, dim=2, seed=seed) for seed in range(5)
    ]
    assert max(fit.rhat.max() for fit in fits) <= 1.02
    assert max(np.abs(monte_carlo_z(fits[0], fit)).max() for fit in fits[1:]) < Z_LIMIT


@pytest.mark.slow
def test_jackknife_includes_the_effect_of_standardising():
    X, y = skewed_design(0, 3000)
    fit, gmm = eq.bayes_envelope_qr(X, y, 0.5, dim=1), eq.envelope_qr(X, y, 0.5, dim=1)
    # Both estimators are driven by the predictors' leading eigenvector here, so they vary alike.
    np.testing.assert_allclose(fit.se, gmm.bootstrap(300).se, rtol=0.2)


@pytest.mark.slow
def test_a_prior_with_degrees_of_freedom_and_a_diagonal_matrix():
    prior = eq.Prior(material_dof=5, immaterial_dof=4, chart_row_cov=[1, 2, 3])
    found = eq.bayes_envelope_qr(X, Y, 0.5, dim=1, prior=prior)
    assert (found.se > 0).all()
    assert found.loo("joint")["elpd_loo"][0] < found.loo()["elpd_loo"][0]
