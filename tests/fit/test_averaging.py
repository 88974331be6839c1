"""The default average over sizes, its robust intervals, and what a given size says of itself."""

import warnings

import numpy as np
import pytest

import eqrjax as eq
from eqrjax.core._selection import averaging
from tests.support import LEVELS, RATE_Z_LIMIT, assert_rate, estimates, holds, simulate

X, Y = simulate()
RAW = {"standardize": False}
# A slope along the direction of least variance, which a small envelope leaves out.
HIDDEN = np.linalg.eigh(np.cov(X.T))[1][:, 0]


def legend(fit, **options):
    return " ".join(text.get_text() for text in fit.plot(**options).legends[0].get_texts())


def test_weights_favour_small_sizes_that_fit_and_always_keep_the_full_model():
    sizes = np.array([0, 1, 2, 3, 10])
    weights = averaging.weights(np.array([500, 30, -8, -7, 0]), sizes)
    assert weights.sum() == pytest.approx(1)
    assert weights[0] == weights[1] == 0
    assert weights[2] > 3 * weights[3]
    assert averaging.weights(np.array([0, -1e4, 0, 0, 0]), sizes)[-1] > 0
    moved = averaging.weights(np.array([500, 30, -8, -7, 0]), sizes, np.array([9, 9, 2.5, 0.5, 0]))
    assert moved[2] == pytest.approx(weights[2] / 2, rel=0.01)
    assert list(averaging.weights(np.array([np.nan] * 4 + [0]), sizes)) == [0, 0, 0, 0, 1]


def test_the_envelope_is_the_weighted_mean_of_its_candidates():
    fit = eq.envelope_qr(X, Y, LEVELS, **RAW)
    slopes = [eq.envelope_qr(X, Y, LEVELS, dim=[dim, 3], **RAW).coef[0] for dim in range(4)]
    slopes.append(eq.smoothed_qr(X, Y, LEVELS).coef[0])
    table = fit.selection.query("tau == 0.25")
    assert np.count_nonzero(table["weight"]) > 1
    np.testing.assert_allclose(fit.coef[0], table["weight"] @ np.array(slopes), atol=1e-6)
    assert fit.dim[0] == table["dim"][table["weight"].idxmax()] == fit.basis[0].shape[1]
    assert list(fit.overidentification_test()["dim"]) == list(fit.dim)
    assert all(np.isfinite(fit.std_errors(kind)).all() for kind in fit.kinds)
    assert fit.efficiency_kinds == ("robust", "robust")
    np.testing.assert_allclose(fit.efficiency, eq.qr(X, Y, LEVELS).se / fit.se)


def test_the_rank_is_the_weighted_mean_of_its_candidates_even_if_the_full_one_is_not_listed():
    fit = eq.reduced_rank_qr(X, Y, LEVELS, ranks=[1])
    parts = [eq.reduced_rank_qr(X, Y, LEVELS, rank=rank) for rank in (1, 2)]
    weights = fit.selection["weight"].to_numpy()
    np.testing.assert_allclose(estimates(fit), np.tensordot(weights, [estimates(part) for part in parts], 1))
    np.testing.assert_allclose(fit.factors @ fit.loadings, parts[fit.rank - 1].coef.T)


@pytest.mark.slow
def test_the_bayesian_average_mixes_draws_and_keeps_every_member():
    fit = eq.bayes_envelope_qr(X, Y, LEVELS, dims=[1, 2], **RAW)
    table = fit.selection.query("tau == 0.25")
    assert list(table["dim"]) == [1, 2, 4]
    parts = [eq.bayes_envelope_qr(X, Y, LEVELS, dim=[dim, 2], **RAW) for dim in table["dim"]]
    expected = table["weight"] @ np.array([part.coef[0] for part in parts])
    assert (np.abs(fit.coef[0] - expected) < 0.15 * fit.se[0]).all()
    heaviest = parts[table["weight"].argmax()]
    overlap = np.square(fit.basis[0].T @ heaviest.basis[0]).sum()
    assert overlap == pytest.approx(fit.dim[0], abs=0.02)
    assert fit.predictor_draws(0.25)["omega1"].shape == (4, 1500, fit.dim[0], fit.dim[0])
    assert np.isfinite(fit.loo("joint")["elpd_loo"]).all()
    assert all(np.isfinite(fit.std_errors(kind)).all() for kind in fit.kinds)
    assert fit.jackknife(cluster=np.arange(120) % 20).kinds[0] == "robust"


@pytest.mark.slow
def test_the_mode_and_the_check_of_a_bayesian_average_are_its_heaviest_candidates():
    fit = eq.bayes_envelope_qr(X, Y, 0.5, dims=[2], **RAW)
    alone = eq.bayes_envelope_qr(X, Y, 0.5, dim=fit.dim, **RAW)
    np.testing.assert_allclose(fit.mode().coef, alone.mode().coef, atol=0.02)
    assert fit.check(draws=400).agrees


@pytest.mark.parametrize("hidden", [0, 0.7, 3])
def test_robust_intervals_cover_whether_or_not_the_envelope_holds(hidden):
    """At 0.7 the slope that the envelope omits is about two standard errors, which is the hardest case."""
    truth = eq.qr(*simulate(0, 40_000), 0.5).coef + hidden * HIDDEN
    robust, assumed, errors = [], [], []
    for seed in range(60):
        X, y = simulate(seed)
        fit = eq.envelope_qr(X, y + hidden * X @ HIDDEN, LEVELS, dim=[2, 3], **RAW)
        robust.append(holds(fit.conf_int(kind="robust")[0], truth))
        assumed.append(holds(fit.conf_int(0.8)[0], truth))
        plain = eq.smoothed_qr(X, y + hidden * X @ HIDDEN, LEVELS)
        errors.append(
            fit.std_errors("robust")[0] ** 2 / (plain.se[0] ** 2 + (fit.coef - plain.coef)[0] ** 2 / 2)
        )
    # These intervals may be cautious, so their length is bounded in place of their coverage.
    assert np.mean(robust) > 0.95 - RATE_Z_LIMIT * np.sqrt(0.95 * 0.05 / np.size(robust))
    np.testing.assert_allclose(errors, 1, rtol=0.01)
    if hidden == 0:
        assert_rate(assumed, 0.8, slack=0.03)
    else:
        assert np.mean(assumed) < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(("hidden", "most"), [(0, 0.75), (3, 1.0)])
def test_the_average_gains_where_the_envelope_holds_and_loses_nothing_where_it_does_not(hidden, most):
    truth = eq.qr(*simulate(0, 40_000), 0.5).coef + hidden * HIDDEN
    errors = []
    for seed in range(60):
        X, y = simulate(seed)
        y = y + hidden * X @ HIDDEN
        errors.append(
            [fit.coef - truth for fit in (eq.envelope_qr(X, y, LEVELS, **RAW), eq.qr(X, y, LEVELS))]
        )
    averaged, plain = np.square(errors).mean(axis=(0, 2, 3))
    assert averaged < most * plain


def test_a_given_size_says_what_it_assumes_and_warns_if_the_data_reject_it():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit = eq.envelope_qr(X, Y, LEVELS, dim=[2, 3], **RAW)
        eq.reduced_rank_qr(X, Y, LEVELS, rank=1)
        eq.composite_qr(X, Y, LEVELS)
    assert fit.kinds[0] == "sandwich"
    assert fit.efficiency_kinds == ("nid", "sandwich")
    assert "assume an envelope of dimension 2, 3" in repr(fit)
    assert "assuming an envelope" in legend(fit)
    assert "assuming" not in legend(fit, kind="robust")
    with pytest.warns(eq.EqrjaxWarning, match=r'reject an envelope.*tau = 0.25.*kind="robust"'):
        eq.envelope_qr(X, Y + 3 * X @ HIDDEN, LEVELS, dim=[2, 3], **RAW)
    rng = np.random.default_rng(0)
    uniform = rng.uniform(size=X.shape)
    fanned = uniform[:, 1] * 5 + (0.05 + 4 * uniform[:, 0]) * rng.normal(size=len(Y))
    with pytest.warns(eq.EqrjaxWarning, match="reject equal slopes"):
        eq.composite_qr(uniform, fanned, LEVELS)
    with pytest.warns(eq.EqrjaxWarning, match="reject slopes of rank 1"):
        eq.reduced_rank_qr(uniform, fanned, LEVELS, rank=1)


def test_any_automatic_choice_has_robust_intervals():
    for fit in eq.envelope_qr(X, Y, LEVELS, rule="1se"), eq.reduced_rank_qr(X, Y, LEVELS, rule="bic_loss"):
        assert fit.kinds[0] == "robust"
        assert "assume" not in repr(fit)


def test_the_bootstrap_of_an_average_stays_robust():
    resampled = eq.reduced_rank_qr(X, Y, LEVELS).bootstrap(200)
    unrestricted = eq.smoothed_qr(X, Y, LEVELS).bootstrap(200)
    moved = resampled.coef - unrestricted.coef
    np.testing.assert_allclose(resampled.se**2, unrestricted.se**2 + moved**2 / 2, rtol=1e-3)
    assert "assume" not in repr(resampled)
