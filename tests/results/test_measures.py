"""P-values, residuals, measures of fit, the solver's effort, and intervals on predicted quantiles."""

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import eqrjax as eq
from tests.support import LEVELS, Z_LIMIT, linear_program, loss, simulate, wide, with_ones

X, Y = simulate()
FRAME = pd.DataFrame(X, columns=list("abcd")).assign(y=Y)
# Made by quantreg 5.94, with the script of the same name.
QUANTREG = pd.read_csv(Path(__file__).parents[1] / "data" / "quantreg_applied.csv")
BARRO = eq.datasets.barro()


def from_quantreg(name):
    return QUANTREG.loc[QUANTREG["name"] == name, "value"].to_numpy().reshape(3, -1)


@cache
def on_barro():
    return eq.qr("y.net ~ lgdp2 + lexp2 + Iy2 + mse2 + fse2", data=BARRO, tau=[0.25, 0.5, 0.75], se="nid")


def test_loss_and_residuals_agree_with_quantreg():
    fit = on_barro()
    np.testing.assert_allclose(fit.loss, from_quantreg("loss")[:, 0], rtol=1e-9)
    np.testing.assert_allclose(fit.pseudo_r2, from_quantreg("pseudo_r2")[:, 0], rtol=1e-9)
    np.testing.assert_allclose(fit.residuals[:3].T, from_quantreg("residuals"), atol=1e-9)


def test_p_values_and_prediction_intervals_agree_with_quantreg():
    fit = on_barro()
    np.testing.assert_allclose(fit.summary()["p_value"], from_quantreg("p_value").ravel(), atol=1e-4)
    table = fit.predict_frame(BARRO.head(3), level=0.9)
    assert list(table) == ["row", "tau", "estimate", "se", "lower", "upper"]
    for side in "lower", "upper":
        np.testing.assert_allclose(table[side], from_quantreg(side).T.ravel(), atol=1e-6)


def test_the_nested_test_agrees_with_quantregs_anova():
    table = on_barro().nested_test(eq.qr("y.net ~ lgdp2 + lexp2 + Iy2", BARRO, [0.25, 0.5, 0.75]))
    found = np.column_stack([table["statistic"] / table["df"], table["df"], table["p_value"]])
    np.testing.assert_allclose(found, from_quantreg("nested"), rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "kind"),
    [(eq.qr, "robust"), (eq.qr, "rank"), (eq.bayes_qr, "jackknife"), (eq.bayes_qr, "posterior")],
)
def test_a_p_value_is_where_the_interval_reaches_zero(model, kind):
    fit = model(X, Y - X @ eq.qr(X, Y).coef, LEVELS)
    p_values = fit.summary(kind=kind)["p_value"]
    for size in 0.2, 0.5, 0.8:
        table = fit.summary(1 - size, kind)
        is_clear = (p_values - size).abs() > 0.01
        excludes = (table["lower"] > 0) | (table["upper"] < 0)
        assert 0 < excludes.sum() < len(table)
        assert (excludes == (p_values < size))[is_clear].all()


def test_weights_count_as_repeated_rows():
    weights = np.arange(len(Y)) % 3
    weighted, repeated = (
        eq.qr(X, Y, LEVELS, weights=weights),
        eq.qr(X.repeat(weights, 0), Y.repeat(weights), LEVELS),
    )
    np.testing.assert_allclose(weighted.loss, repeated.loss)
    np.testing.assert_allclose(weighted.pseudo_r2, repeated.pseudo_r2)
    assert weighted.nobs == len(weighted.residuals) == len(Y)
    small, large = (eq.qr(X, Y, LEVELS, weights=s * weights, weight_type="sampling") for s in (0.01, 100))
    np.testing.assert_allclose(small.loss, large.loss)


def test_pseudo_r2_through_the_origin_and_without_variation():
    fit = eq.qr(X, Y, 0.25, intercept=False)
    assert fit.residuals.shape == Y.shape
    assert fit.pseudo_r2 == pytest.approx(
        1 - loss(linear_program(X, Y, 0.25), 0.25).sum() / loss(Y, 0.25).sum()
    )
    with pytest.warns(eq.EqrjaxWarning, match="the response is constant"):
        assert np.isnan(eq.qr(X, 0 * Y + 2, LEVELS).pseudo_r2).all()


def test_a_censored_response_is_compared_with_censored_quantiles():
    recorded = np.maximum(Y, -1)
    fit = eq.bayes_qr(X, recorded, LEVELS, censor=(-1, None))
    np.testing.assert_allclose(fit.residuals, recorded[:, None] - fit.predict(censored=True))
    assert (fit.pseudo_r2 > eq.qr(X, recorded, LEVELS).pseudo_r2).all()


def test_the_solver_reports_its_iterations_and_a_gap_that_bounds_its_error():
    least = np.array([loss(linear_program(with_ones(X), Y, tau), tau).sum() for tau in LEVELS])
    precise, rough = (eq.qr(X, Y, LEVELS, dtype=dtype) for dtype in ("float64", "float32"))
    assert ((precise.gap > 0) & (precise.gap < 1e-12)).all()
    assert ((rough.gap > precise.gap) & (rough.loss / least - 1 < rough.gap + 1e-6)).all()
    assert ((rough.iterations > 3) & (rough.iterations <= precise.iterations)).all()
    for fit in (
        eq.composite_qr(X, Y, LEVELS),
        eq.penalized_qr(X, Y, LEVELS, alpha=0.01),
        eq.qr(*simulate(n=4000), LEVELS),
    ):
        assert fit.iterations.shape == fit.gap.shape == (2,)
        assert (fit.iterations > 3).all() and (fit.gap < 1e-8).all()
    smoothed = eq.smoothed_qr(X, Y, LEVELS)
    assert (smoothed.iterations > 0).all() and smoothed.gap is None
    assert eq.bayes_qr(X, Y, LEVELS).iterations is None


def test_predicted_quantiles_follow_the_replicates_and_the_draws():
    resampled = eq.qr(X, Y, LEVELS).bootstrap(50)
    spread = (resampled.replicates @ with_ones(X[:5]).T).std(axis=0, ddof=1)
    np.testing.assert_allclose(resampled.predict_frame(X[:5])["se"], spread.T.ravel())
    fit = eq.bayes_qr(X, Y, LEVELS)
    drawn = fit.draws["intercept"][..., None] + fit.draws["coef"] @ X[:5].T
    upper = fit.predict_frame(X[:5], 0.8, "posterior")["upper"]
    np.testing.assert_allclose(upper, np.quantile(drawn, 0.9, axis=(1, 2)).T.ravel())


def test_errors_of_predictions_do_not_depend_on_the_origin():
    near, far = (eq.qr(X + shift, Y, LEVELS).predict_frame()["se"] for shift in (0, 1e7))
    np.testing.assert_allclose(far, near, rtol=1e-4)


def test_predict_frame_numbers_rows_as_given_and_needs_no_covariance():
    gapped = FRAME.assign(a=FRAME["a"].mask(FRAME.index == 1))
    with pytest.warns(eq.EqrjaxWarning):
        fit = eq.qr("y ~ .", data=gapped, tau=LEVELS, missing="drop", se="rank")
        new = fit.predict_frame(gapped.head(3))
    assert list(fit.predict_frame()["row"][:4]) == [0, 0, 2, 2]
    assert list(new["row"][new["upper"].isna()]) == [1, 1]
    assert list(eq.penalized_qr(*wide(), alpha=0.1).predict_frame()) == ["row", "tau", "estimate"]


FITTERS = [name for name in eq.__all__ if name.endswith("qr") or name == "compare"]


@pytest.mark.parametrize("name", FITTERS)
def test_every_fitting_function_reads_its_frame_from_data(name):
    with pytest.raises(eq.InputError, match="'absent'"):
        getattr(eq, name)("y ~ absent", data=FRAME)
    for arguments, options, message in [
        (("y ~ a", FRAME), {"data": FRAME}, "leave out the second"),
        ((X, Y), {"data": FRAME}, "goes with a formula"),
        (("y ~ a",), {}, "needs its frame"),
    ]:
        with pytest.raises(eq.InputError, match=message):
            getattr(eq, name)(*arguments, **options)


def test_a_uniform_band_lies_between_the_pointwise_one_and_that_of_independent_levels():
    # With this many rows, the allowance for noisy standard errors is slight.
    fit = eq.qr(X, Y, np.arange(1, 10) / 10, weights=np.full(len(Y), 100))
    pointwise, uniform, independent = (
        fit.conf_int(),
        fit.conf_int(uniform=True),
        fit.conf_int(0.95 ** (1 / 9)),
    )
    assert ((np.diff(pointwise) * 1.2 < np.diff(uniform)) & (np.diff(uniform) < np.diff(independent))).all()
    for as_one in eq.qr(X, Y, 0.25), eq.composite_qr(X, Y, LEVELS):
        np.testing.assert_allclose(as_one.conf_int(uniform=True), as_one.conf_int(), atol=1e-4)
    with pytest.raises(eq.InputError, match="gives no uniform band"):
        eq.bayes_qr(X, Y, LEVELS).conf_int(kind="posterior", uniform=True)


def test_the_critical_value_of_two_levels_is_that_of_a_bivariate_normal():
    from scipy import stats

    fit = eq.qr(X, Y, LEVELS, se="nid")
    critical = np.diff(fit.conf_int(uniform=True))[0, 0, 0] / 2 / fit.se[0, 0]
    ratio = stats.norm.ppf(stats.t.cdf(critical, 115)) / stats.norm.ppf(0.975)
    noisy = stats.t(len(Y) ** 0.8 / 4)
    z = stats.norm.ppf(noisy.cdf(ratio * noisy.ppf(0.975)))
    variances = fit.se[:, 0] ** 2
    of_difference = np.diff(fit.coef[:, 0]).item() ** 2 / fit.equal_slopes_test("x0")["statistic"].item()
    correlation = (variances.sum() - of_difference) / 2 / np.sqrt(variances.prod())
    inside = stats.multivariate_normal(cov=[[1, correlation], [correlation, 1]]).cdf(
        [z, z], lower_limit=[-z, -z]
    )
    assert inside == pytest.approx(0.95, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["normal", "skewed"])
def test_uniform_bands_and_predicted_quantiles_cover_and_the_nested_test_keeps_its_size(design):
    from experiments.evidence import bands

    count = 200
    found = bands.coverage(count, None, designs=[design])
    # Each sample scores four slopes, or many rows and levels, that are nearly independent.
    margin = Z_LIMIT * np.sqrt(0.05 * 0.95 / (4 * count))
    assert (found[["uniform", "quantiles"]] - 0.95).abs().max(axis=None) < margin
    assert found["pointwise_at_once"].max() < 0.85
    assert (found["nested_size"] - 0.05).abs().max() < margin
