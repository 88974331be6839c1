"""The rule that seeks the true dimension or rank."""

from functools import partial

import numpy as np
import pytest
from scipy import optimize, stats

import eqrjax as eq
from eqrjax._input.gather import gather
from eqrjax._models.envelope.dimension_tests import DimensionTests
from eqrjax._run.units import choose_units
from eqrjax._selection import consistent
from experiments.designs import LIAN_RANKS, ding, draw, lee, lian
from tests.support import LEVELS, assert_rate, assert_uniform, simulate, skewed_design, slow_case

X, Y = simulate()
AS_GIVEN = {"rule": "consistent", "standardize": False}


def least_squares_tests(X, y, noise, standardize=False, weights=None):
    """Return the tests for least-squares slopes, whose covariance is known."""
    data = gather(X, y, weights=weights)
    centered = X - np.average(X, axis=0, weights=weights)
    factor = np.linalg.inv(np.linalg.cholesky(centered.T * data.row_weights @ centered)).T
    slopes = factor @ factor.T @ (centered.T * data.row_weights @ y)
    units = choose_units(X, y, data.weights, "float64", standardize)
    return (each.test for each in DimensionTests(data, units, np.arange(X.shape[1]), slopes, noise * factor))


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_misfit_is_the_least_normal_likelihood_ratio(dim, monkeypatch):
    centered, response = X - X.mean(axis=0), Y - Y.mean()
    S = np.cov(X.T, bias=True)

    def deviance(point):
        basis = np.linalg.qr(point.reshape(4, -1)).Q
        parts = (np.linalg.slogdet(basis.T @ matrix @ basis)[1] for matrix in (S, np.linalg.inv(S)))
        return np.linalg.lstsq(centered @ basis, response)[1].item() / 1.5**2 + len(Y) * sum(parts)

    starts = np.random.default_rng(0).normal(size=(12, 4 * dim))
    least = min(optimize.minimize(deviance, start).fun for start in starts) - deviance(np.eye(4))
    monkeypatch.setattr(DimensionTests, "_covariances", lambda _, at: [np.eye(4 - len(at.eta))] * 2)
    assert list(least_squares_tests(X, Y, 1.5))[dim].statistic == pytest.approx(least, abs=0.02)


@pytest.mark.parametrize("standardize", [False, True])
def test_at_the_true_dimension_it_has_its_size_with_skewed_predictors(standardize):
    found = []
    for seed in range(300):
        X, y = skewed_design(seed, 600)
        tests = iter(least_squares_tests(X, y + 9 * X.sum(axis=1), 6, standardize))
        next(tests)
        found.append(next(tests))
    statistic, df, p_value = np.transpose(found)
    assert (df == 3).all()
    assert statistic.mean() == pytest.approx(3, abs=0.65)
    assert_uniform(stats.chi2.sf(statistic, 3))
    # The p-value joins two tests by Bonferroni's rule, so a share between α/2 and α falls below α.
    assert_rate(p_value < 0.4, 0.3, slack=0.1)


def test_weights_count_rows():
    weights = np.arange(len(Y)) % 3
    rows = np.repeat(np.arange(len(Y)), weights)
    np.testing.assert_allclose(
        list(least_squares_tests(X, Y, 1.5, True, weights)),
        list(least_squares_tests(X[rows], Y[rows], 1.5, True)),
        atol=1e-2,
    )


def test_the_plausible_sizes_are_the_choices_at_nearby_significances():
    p_values = np.array([1e-4, 0.004, 0.03, 0.01, 0.3, 1])
    table = consistent.columns(p_values, 625)
    assert table["significance"][0] == pytest.approx(0.02)
    assert np.flatnonzero(table["chosen"]).tolist() == [2]
    assert np.flatnonzero(table["plausible"]).tolist() == [1, 2, 3, 4]


@pytest.mark.parametrize("model", [eq.envelope_qr, slow_case(eq.bayes_envelope_qr)])
def test_an_envelope_is_fitted_at_the_true_dimension(model, tmp_path):
    fit = model(X, Y, LEVELS, **AS_GIVEN)
    assert fit.dim.tolist() == [2, 2]
    assert fit.kinds[0] == "robust"
    np.testing.assert_allclose(fit.coef, model(X, Y, LEVELS, dim=2, standardize=False).coef)
    fit.save(tmp_path / "fit.eqr")
    loaded = eq.load(tmp_path / "fit.eqr")
    assert "dimension 2 of 4 (chosen; plausible: 2" in str(loaded)
    assert loaded.plot_selection()._repr_png_().startswith(b"\x89PNG")


def test_a_gap_in_the_candidates_draws_a_warning():
    with pytest.warns(eq.EqrjaxWarning, match="true dim may be smaller than the 4"):
        assert eq.envelope_qr(X, Y, LEVELS, dims=[1], **AS_GIVEN).dim.tolist() == [4, 4]


def test_slopes_spread_over_all_directions_get_the_full_dimension():
    rng = np.random.default_rng(0)
    scales = 2.0 ** np.arange(4)
    X = rng.normal(size=(len(Y), 4)) * scales
    fit = eq.envelope_qr(X, X @ (4 / scales) + rng.normal(size=len(Y)), LEVELS, **AS_GIVEN)
    assert fit.dim.tolist() == [4, 4]


def test_a_shift_has_rank_one_and_a_change_of_spread_rank_two():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(len(Y), 4))
    noise = rng.normal(size=len(Y))
    fit = partial(eq.reduced_rank_qr, X, tau=(0.25, 0.5, 0.75), rule="consistent")
    assert fit(5 * X[:, 0] + noise).rank == 1
    spread = fit(20 * X[:, 0] + 8 * X[:, 1] * noise)
    assert spread.rank == 2
    assert "plausible" in str(spread)
    assert spread.plot_selection()._repr_png_().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::eqrjax.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "design", "n"),
    [(eq.envelope_qr, ding, 1000), (partial(eq.bayes_envelope_qr, chains=1, draws=20, warmup=20), lee, 800)],
    ids=["ding", "lee"],
)
def test_it_finds_the_dimension_of_the_papers_designs(model, design, n):
    drawn = (draw(design, index, n=n, tau=0.5) for index in range(50))
    hits = sum(model(data["X"], data["y"], **AS_GIVEN).dim == 2 for data in drawn)
    assert hits >= stats.binom.ppf(1e-4, 50, 0.93)


@pytest.mark.slow
@pytest.mark.parametrize("example", [1, 2])
def test_it_finds_the_rank_of_the_papers_examples(example):
    drawn = (draw(lian, index, n=2000, example=example) for index in range(25))
    ranks = [eq.reduced_rank_qr(data["X"], data["y"], rule="consistent").rank for data in drawn]
    assert ranks.count(LIAN_RANKS[example]) >= stats.binom.ppf(1e-4, 25, 0.95)
