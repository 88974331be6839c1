"""Censored quantile regression, and the models that use its rows."""

from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eqrjax as eq
from experiments.evidence import censored as evidence
from tests.support import (
    Z_LIMIT,
    estimates,
    finite_differences,
    linear_program,
    loss,
    simulate,
    slow_case,
    with_ones,
)

CRQ = pd.read_csv(Path(__file__).parents[1] / "data" / "crq.csv")
LEVELS = [0.2, 0.4, 0.6]
X, LATENT = simulate(n=300)
TOP = np.quantile(LATENT, 0.7)
ENDS = np.random.default_rng(1).normal(4, 6, len(LATENT))
KINDS = {
    "limits": (np.minimum(LATENT, TOP), {"censor": (None, TOP)}),
    "events": (np.minimum(LATENT, ENDS), {"event": LATENT <= ENDS}),
}
either_kind = pytest.mark.parametrize("kind", KINDS)


@cache
def fitted(kind, model=eq.censored_qr, **options):
    y, censoring = KINDS[kind]
    return model(X, y, LEVELS, **censoring, **options)


@pytest.mark.parametrize("method", ["Portnoy", "PengHuang"])
def test_agrees_with_crq_on_times_to_relapse(method):
    theirs = CRQ[CRQ["method"] == method]
    formula = "log(time) ~ long + compliance + age + site_b + injected"
    ours = eq.censored_qr(formula, eq.datasets.uis(), theirs["tau"].unique(), event="relapsed").summary()
    # Their two methods differ from each other by 0.4 standard errors.
    assert np.abs((ours["estimate"].to_numpy() - theirs["estimate"]) / theirs["se"]).max() < 0.5
    np.testing.assert_allclose(ours["se"], theirs["se"], rtol=0.25)


def test_agrees_with_crq_on_hours_of_work():
    theirs, women = CRQ[CRQ["method"] == "Powell"], eq.datasets.mroz()
    levels, names = theirs["tau"].unique(), ["age", "education", "experience", "youngkids"]
    ours = eq.censored_qr(women[names], women["hours"], levels, censor=(0, None))
    quantiles = np.maximum(with_ones(women[names]) @ theirs["estimate"].to_numpy().reshape(3, -1).T, 0)
    np.testing.assert_allclose(
        ours.loss, loss(women[["hours"]].to_numpy() - quantiles, levels).sum(axis=0), rtol=0.01
    )
    table = ours.summary()
    assert np.abs((table["estimate"] - theirs["estimate"].to_numpy()) / table["se"]).max() < 1


@pytest.mark.slow
def test_the_search_does_not_lose_a_category():
    # From the safest rows alone, it ends on a plane that puts every mother of a young child below zero.
    fit = eq.censored_qr("hours ~ .", eq.datasets.mroz(), [0.4, 0.5, 0.6], censor=(0, None))
    assert fit.converged.all()


@pytest.mark.slow
def test_the_search_does_not_stall_where_a_plain_fit_lies_along_the_limit():
    generator = np.random.default_rng(0)
    for _ in range(8):
        x = generator.normal(size=(2000, 1))
        y = np.minimum(x[:, 0] + generator.normal(size=2000), 0)
        assert abs(eq.qr(x, y, 0.8).coef.item()) < 1e-6
        fit = eq.censored_qr(x, y, 0.8, censor=(None, 0))
        assert abs(fit.coef.item() - 1) < Z_LIMIT * fit.se.item()
        assert 0.5 < fit.coef.item() < 2


def test_with_no_predictors_it_is_kaplan_meier_with_greenwoods_errors():
    generator, n = np.random.default_rng(0), 20_000
    times, ends = generator.exponential(1, n), generator.exponential(0.7, n)
    y, event, levels = np.minimum(times, ends), times <= ends, np.array([0.1, 0.4, 0.7])
    fit = eq.censored_qr("y ~ 1", {"y": y}, levels, event=event)
    curve = stats.ecdf(stats.CensoredData.right_censored(y, ~event)).cdf
    np.testing.assert_allclose(curve.evaluate(fit.intercept), levels, atol=1e-3)
    # Greenwood's variance of the curve, over the squared density, for these two exponential laws.
    rate = 1 + 1 / 0.7
    errors = np.sqrt(((1 - levels) ** -rate - 1) / rate / n)
    np.testing.assert_allclose(np.sqrt(fit.cov()[:, 0, 0]), errors, rtol=0.1)


def test_an_event_comes_before_a_censored_row_at_the_same_time():
    y, event = np.repeat([1.0, 1, 2, 3], [20, 40, 10, 30]), np.repeat([1, 0, 1, 1], [20, 40, 10, 30])
    # The curve steps to 0.2 and 0.4. Were the censored rows to leave first, it would step to 0.33 and 0.5.
    fit = eq.censored_qr("y ~ 1", {"y": y}, [0.15, 0.3, 0.45], event=event)
    np.testing.assert_allclose(fit.intercept, [1, 2, 3], atol=1e-6)


@either_kind
def test_each_level_is_the_linear_program_on_its_rows(kind):
    fit, (y, _) = fitted(kind), KINDS[kind]
    far = np.where(y < LATENT, y + 100, y)
    for k, tau in enumerate(LEVELS):
        residual = linear_program(with_ones(X), far, tau, fit.shares[:, k])
        np.testing.assert_allclose(fit.predict()[:, k], far - residual, atol=1e-6)


def test_limits_leave_the_fit_to_the_rows_inside_them_as_it_is():
    fit = fitted("limits")
    assert (fit.predict()[fit.shares > 0] < TOP).mean() > 0.99
    np.testing.assert_allclose(
        fit.coef[0], eq.qr(X, LATENT, LEVELS[0], weights=fit.shares[:, 0]).coef, atol=1e-6
    )


@pytest.mark.parametrize("censoring", [{"censor": (-99, 99)}, {"event": np.ones(len(X))}], ids=KINDS)
def test_with_nothing_censored_it_is_qr(censoring):
    fit, plain = eq.censored_qr(X, LATENT, LEVELS, **censoring), eq.qr(X, LATENT, LEVELS)
    np.testing.assert_allclose(estimates(fit), estimates(plain), atol=1e-6)
    np.testing.assert_allclose(fit.se, plain.se, rtol=0.25)


@either_kind
def test_reflection_units_and_the_order_of_rows(kind):
    (y, _), fit = KINDS[kind], fitted(kind)
    units, order = np.array([1e-4, 1, 1e4, 3]), np.random.default_rng(0).permutation(len(y))
    # Limits that are infinite on just the uncensored rows are read as random censoring, here from below.
    upper = np.full(len(y), TOP) if kind == "limits" else np.where(y < LATENT, y, np.inf)
    flipped = eq.censored_qr(
        (X * units + units)[order],
        (7 - 1e6 * y)[order],
        1 - np.array(LEVELS),
        censor=((7 - 1e6 * upper)[order], None),
    )
    np.testing.assert_allclose(-flipped.coef * units / 1e6, fit.coef, atol=1e-6)
    np.testing.assert_allclose(flipped.se * units / 1e6, fit.se, rtol=0.02)


@either_kind
def test_weights_are_repeated_rows_and_clusters_undo_the_repeats(kind):
    y, censoring = KINDS[kind]
    counts = np.resize([0, 1, 2], len(y))
    rows = np.repeat(np.arange(len(y)), counts)
    again = {name: value[rows] if name == "event" else value for name, value in censoring.items()}
    weighted = eq.censored_qr(X, y, LEVELS, weights=counts, **censoring)
    repeated = eq.censored_qr(X[rows], y[rows], LEVELS, **again)
    np.testing.assert_allclose(weighted.coef, repeated.coef, atol=1e-6)
    np.testing.assert_allclose(weighted.se, repeated.se, rtol=1e-4)
    clustered = eq.censored_qr(X[rows], y[rows], LEVELS, cluster=rows, **again)
    # A repeated row makes the variance 5/3 of what it seems.
    assert 1.15 < (clustered.se / repeated.se).mean() < 1.5


@pytest.mark.slow
def test_two_sided_limits_that_differ_by_row_and_no_intercept():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(2000, 1))
    lower, upper = generator.uniform(-2, -0.5, 2000), 1 + x[:, 0] ** 2 / 4
    y = np.clip(x[:, 0] + generator.standard_t(3, 2000), lower, upper)
    fit = eq.censored_qr(x, y, [0.2, 0.5, 0.8], censor=(lower, upper))
    table = fit.summary().assign(truth=np.c_[stats.t(3).ppf(fit.tau), np.ones(3)].ravel())
    assert ((table["estimate"] - table["truth"]).abs() < Z_LIMIT * table["se"]).all()
    through_zero = eq.censored_qr(x, y, 0.5, censor=(lower, upper), intercept=False)
    assert through_zero.intercept == 0
    assert abs(through_zero.coef.item() - 1) < Z_LIMIT * through_zero.se.item() < 0.3


def test_an_event_column_may_be_words_if_one_is_named():
    y, censoring = KINDS["events"]
    frame = pd.DataFrame(X).add_prefix("x").assign(y=y, state=np.where(censoring["event"], "dead", "alive"))
    np.testing.assert_allclose(
        eq.censored_qr("y ~ .", frame, LEVELS, event="state == dead").coef, fitted("events").coef
    )
    with pytest.raises(eq.InputError, match='event="state == VALUE"'):
        eq.censored_qr("y ~ .", frame, event="state")
    with pytest.raises(eq.InputError, match="never holds 'gone'"):
        eq.censored_qr("y ~ .", frame, event="state == gone")
    frame.loc[3, "state"] = None
    with pytest.warns(eq.EqrjaxWarning, match="Dropped 1 of 300"):
        eq.censored_qr("y ~ .", frame, LEVELS, event="state == dead", missing="drop")
    with pytest.raises(eq.InputError, match="Say how the response is censored"):
        eq.censored_qr(X, y)


@pytest.mark.parametrize("censoring", ["censor", "event"])
def test_says_which_levels_one_arm_hides(censoring):
    arm = np.arange(1000) % 2
    times = stats.norm.ppf((np.arange(1000) + 0.5) / 1000) + arm
    # The second arm is followed only to its own quantile at 0.6.
    end = 1 + stats.norm.ppf(0.6)
    given = {censoring: (None, end) if censoring == "censor" else times < end}
    fit = partial(eq.censored_qr, arm[:, None], np.minimum(times, end), **given)
    with pytest.warns(eq.EqrjaxWarning, match=r"At tau = 0.7 nothing.*from 0 to about 0\.(5[7-9]|6) can be"):
        found = fit([0.3, 0.7, 0.5])
    np.testing.assert_allclose(found.coef[:, 0], [1, np.nan, 1], atol=0.02)
    with pytest.raises(eq.InputError, match=r"At tau = 0.7, 0.8, 0.9 nothing can be estimated"):
        fit([0.7, 0.8, 0.9])


def test_warns_where_few_events_lie_beyond_a_level():
    times = np.arange(1.0, 201)
    with pytest.warns(eq.EqrjaxWarning, match=r"At tau = 0.59, fewer than 4 uncensored rows lie above"):
        eq.censored_qr("y ~ 1", {"y": np.minimum(times, 120.5)}, [0.15, 0.3, 0.59], event=times < 120.5)


MODELS = {
    "censored": eq.censored_qr,
    "bayes": eq.bayes_qr,
    "envelope": slow_case(partial(eq.envelope_qr, dim=[2, 1, 4])),
    "reduced rank": slow_case(eq.reduced_rank_qr),
    "bayes envelope": slow_case(eq.bayes_envelope_qr),
}


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_hidden_level_has_no_number_anywhere(tmp_path, model):
    times = np.random.default_rng(0).uniform(size=len(X))
    with pytest.warns(eq.EqrjaxWarning, match="beyond the last event"):
        model(X, np.minimum(times, 0.8), [0.2, 0.95, 0.6], event=times < 0.8).save(tmp_path / "fit.eqr")
    fit = eq.load(tmp_path / "fit.eqr")
    assert fit.tau.tolist() == [0.2, 0.95, 0.6]
    assert fit.converged.tolist() == [True, False, True]
    for values in fit.coef, fit.se, fit.conf_int(uniform=True), fit.predict().T, fit.residuals.T:
        assert np.isnan(values[1]).all()
        assert np.isfinite(values[[0, 2]]).all()
    assert set(fit.summary()["tau"]) == set(fit.predict_frame(X[:2])["tau"]) == {0.2, 0.6}
    assert "NOT ESTIMABLE at tau = 0.95" in repr(fit)
    assert fit.equal_slopes_test()["df"].item() == 4
    fit.plot(), fit.plot_calibration(), eq.table([fit])


@either_kind
def test_the_bootstrap_finds_new_rows_and_agrees_with_the_sandwich(kind):
    fit = fitted(kind)
    assert abs(np.log(fit.bootstrap(40, method="multiplier").se / fit.se).mean()) < 0.2


@either_kind
def test_a_band_holds_the_uncensored_response(kind):
    new_X, new_y = simulate(99, 5000)
    held = []
    for X, latent in (simulate(seed, 300) for seed in range(6)):
        limit = TOP if kind == "limits" else ENDS
        censoring = {"censor": (None, TOP)} if kind == "limits" else {"event": latent <= ENDS}
        fit = eq.censored_qr(X, np.minimum(latent, limit), [0.25, 0.5, 0.75], **censoring)
        lower, upper = fit.predict_interval(new_X, 0.5).T
        held.append(np.mean((lower < new_y) & (new_y < upper)))
    # Each edge rests on about 170 rows, so a band's coverage has an sd of about 0.045.
    assert abs(np.mean(held) - 0.5) < Z_LIMIT * 0.045 / 6**0.5
    with pytest.raises(eq.InputError, match=r"needs estimates at tau = 0.1, 0.9"):
        fitted(kind).predict_interval(new_X)


@either_kind
@pytest.mark.slow
def test_the_core_gives_the_same_fit_errors_and_derivatives(x64, kind):
    (y, censoring), fit, levels = KINDS[kind], fitted(kind), np.array(LEVELS)
    found = eq.core.censored_qr(X, y, levels, **censoring)
    np.testing.assert_allclose(estimates(found), estimates(fit), atol=1e-6)
    np.testing.assert_allclose(eq.core.inference(found, X, y, levels).se[:, 1:], fit.se, rtol=1e-4)

    def slopes(X, y):
        return eq.core.censored_qr(X, y, levels, **censoring).coef

    generator = np.random.default_rng(0)
    moves = generator.normal(size=X.shape), generator.normal(size=len(y)) * (y == LATENT)
    np.testing.assert_allclose(
        jax.jvp(slopes, (X, y), moves)[1], finite_differences(slopes, (X, y), moves, 1e-6), atol=1e-3
    )


@pytest.mark.slow
def test_the_core_gives_no_number_for_what_it_cannot_check(x64):
    y, censoring = KINDS["events"]
    event, levels = censoring["event"], np.array(LEVELS)
    for given in (
        {"event": event + 1},
        {"censor": (None, np.where(event, np.inf, y))},
        {"censor": (None, TOP)},
    ):
        found = eq.core.censored_qr(X, y, levels, **given)
        assert np.isnan(found.coef).all()
        assert not found.converged.any()
    with pytest.raises(TypeError, match=r"what eqrjax.core.censored_qr returned"):
        eq.core.envelope_qr(X, y, 0.5, dim=1, censor=(None, TOP))


@either_kind
def test_with_no_restriction_the_other_models_are_censored_qr(kind):
    fit = fitted(kind)
    envelope = fitted(kind, eq.envelope_qr, dim=4)
    reduced = fitted(kind, eq.reduced_rank_qr, rank=3, method="check_loss")
    for other in envelope, reduced:
        np.testing.assert_allclose(estimates(other), estimates(fit), atol=1e-5)
        np.testing.assert_allclose(other.se, fit.se, rtol=1e-3)
    bayes = fitted(kind, eq.bayes_qr)
    np.testing.assert_allclose(bayes.mode().coef, fit.coef, atol=1e-5)
    assert abs(np.log(bayes.se / fit.se).mean()) < 0.15


@pytest.mark.slow
@either_kind
@pytest.mark.parametrize("name", ["envelope_qr", "reduced_rank_qr"])
def test_the_cores_structured_fits_are_the_same(x64, kind, name):
    (y, censoring), is_envelope = KINDS[kind], name == "envelope_qr"
    size = {"dim": 2} if is_envelope else {"rank": 1}
    fit = fitted(kind, getattr(eq, name), **size, **({"standardize": False} if is_envelope else {}))
    which = 1 if is_envelope else slice(None)
    tau = np.array(LEVELS)[which]
    rows = eq.core.censored_qr(X, y, tau, **censoring)
    found = getattr(eq.core, name)(X, y, tau, censor=rows, **size)
    np.testing.assert_allclose(estimates(found), estimates(fit)[which], atol=1e-4)
    np.testing.assert_allclose(
        eq.core.inference(found, X, y, tau, censor=rows).se[..., 1:], fit.se[which], rtol=1e-2
    )


@pytest.mark.slow
@either_kind
def test_the_consistent_rule_finds_the_true_sizes(kind):
    assert fitted(kind, eq.envelope_qr, rule="consistent", standardize=False).dim.tolist() == [2, 2, 2]
    assert fitted(kind, eq.reduced_rank_qr, rule="consistent").rank == 1


@pytest.mark.parametrize(
    ("model", "options"),
    [(eq.envelope_qr, {"moments": "full"}), (eq.reduced_rank_qr, {"method": "density_gmm"})],
)
def test_methods_that_cannot_take_the_rows_say_so(model, options):
    with pytest.raises(eq.InputError, match="A censored response needs"):
        fitted("limits", model, **options)


def test_compare_refuses_survival_times():
    y, censoring = KINDS["events"]
    with pytest.raises(eq.InputError, match="censored at random"):
        eq.compare(X, y, LEVELS, models=partial(eq.censored_qr, **censoring))


def test_converges_where_the_interior_point_would_cycle():
    """On this sample, long steps go back and forth between two corners at the grid's second level."""
    X, y, censoring, _, _ = evidence.DESIGNS["arms-heavy"](np.random.default_rng([2000, 26]), 2000)
    assert eq.censored_qr(X, y, 0.5, **censoring).converged


def assert_is_centred_and_covers(found, samples):
    """The bias is within a quarter of an sd, and the coverage 92% to 97%, up to Monte Carlo error."""
    assert found["estimable"] > 0.95
    for term in "intercept", "slope":
        assert abs(found[f"{term}_bias"]) < 0.25 + 3 / samples**0.5
        assert abs(found[f"{term}_coverage"] - 0.945) < 0.025 + 3 * (0.95 * 0.05 / samples) ** 0.5
        # A hundred samples cannot tell 95% from 100%, but they do show errors that are too large.
        assert abs(np.log(found[f"{term}_se/sd"])) < 0.1 + 3 / (2 * samples) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", [f"{kind}-{law}" for kind in ("top", "arms") for law in ("normal", "heavy", "skewed")]
)
def test_is_centred_and_covers(design):
    assert_is_centred_and_covers(evidence.trial(design, 2000, "censored", 600), 600)


@pytest.mark.slow
@pytest.mark.parametrize("design", ["top-envelope", "survival-envelope"])
@pytest.mark.parametrize("model", ["bayes", "envelope-1", "rank-1"])
def test_the_other_models_are_centred_and_cover(design, model):
    assert_is_centred_and_covers(evidence.trial(design, 2000, model, 100), 100)


@pytest.mark.slow
@pytest.mark.parametrize(("design", "model"), [("top-normal", "tobit"), ("arms-dependent", "censored")])
def test_the_trial_sees_the_bias_where_an_assumption_fails(design, model):
    found = evidence.trial(design, 2000, model, 40)
    assert abs(found["slope_bias"]) > 1
    assert found["slope_coverage"] < 0.8


def arm_at_the_limit(seed):
    generator = np.random.default_rng(seed)
    X = generator.normal(size=(500, 3))
    X[:, 2] = X[:, 2] > 0
    return X, np.minimum(1.2 * X[:, 2] + generator.normal(size=500), 1.5)


@pytest.mark.parametrize(("seed", "tau"), [(5, 0.7), (9, 0.6)])
@pytest.mark.slow
def test_one_row_does_not_stand_for_a_category_at_the_limit(seed, tau):
    with pytest.raises(eq.InputError, match="nothing can be estimated"):
        eq.censored_qr(*arm_at_the_limit(seed), tau, censor=(None, 1.5))


@pytest.mark.slow
def test_the_warning_of_few_rows_sees_a_reference_category():
    quantiles = np.tile(stats.norm.ppf((np.arange(40) + 0.5) / 40), 3)
    frame = pd.DataFrame({"g": np.repeat(list("ABC"), 40), "y": quantiles + np.repeat([1.4, 0, 0], 40)})
    with pytest.warns(eq.EqrjaxWarning, match="in the reference category of 'g'"):
        eq.censored_qr("y ~ g", frame.assign(y=frame["y"].clip(upper=1.6)), 0.5, censor=(None, 1.6))


@pytest.mark.parametrize("top", [2.2, 2.3])
def test_a_limit_meets_a_response_that_was_stored_as_float32(top):
    stored = np.minimum(LATENT, top).astype(np.float32)
    fit = eq.censored_qr(X, stored, 0.2, censor=(None, top))
    assert f"{(top <= LATENT).sum()} from above" in repr(fit)


def test_a_limit_on_another_scale_warns():
    with pytest.warns(eq.EqrjaxWarning, match="No row is at the upper limit"):
        eq.censored_qr(X, np.minimum(LATENT, TOP), 0.2, censor=(None, np.exp(TOP)))


def test_a_test_across_levels_has_columns_for_a_hidden_one():
    with pytest.warns(eq.EqrjaxWarning, match="nothing can be estimated"):
        fit = eq.censored_qr(*arm_at_the_limit(0), [0.2, 0.9, 0.4], censor=(None, 1.5))
    found = fit.wald_test(np.kron([1, 0, -1], np.eye(3)))
    np.testing.assert_allclose(found["statistic"], fit.equal_slopes_test()["statistic"].iloc[0])
    with pytest.raises(eq.InputError, match="censoring hides"):
        fit.wald_test(np.kron([1, -1, 0], np.eye(3)))


def test_loo_says_that_the_rows_are_the_fits_own():
    with pytest.warns(eq.EqrjaxWarning, match="same predictors"):
        fitted("limits", eq.bayes_qr).loo()
