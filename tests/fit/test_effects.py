"""Instruments, unconditional quantiles and treatments, each against a computation of its own."""

import pickle
import warnings
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import expit

import eqrjax as eq
from eqrjax._cli.main import run
from eqrjax._models.iv import inversion
from eqrjax.core._effects.instruments import Equations
from eqrjax.core._numerics.distributions import chi_squared_tail
from experiments.evidence import effect_tests, effects
from tests.support import Z_LIMIT, assert_uniform, estimates, linear_program, slow_case, with_ones

LEVELS = np.array([0.27, 0.61])
N = 600
IV = "y ~ x | d ~ z + other"


def simulate(seed=0):
    rng = np.random.default_rng(seed)
    x, z, other, hidden, noise, useless = rng.normal(size=(6, N))
    d = 2 * expit(z + other / 2 + (hidden + noise) / 2)
    treated = rng.uniform(size=N) < expit(x / 2)
    columns = {"x": x, "z": z, "other": other, "useless": useless, "d": d, "treated": treated}
    labels = {"school": np.arange(N) // 15, "year": np.arange(N) % 4, "w": rng.integers(1, 4, N)}
    return pd.DataFrame(columns | labels | {"y": x + d + (1 + d / 2) * hidden + treated})


DATA = simulate()
MODELS = {
    "iv": lambda data=DATA, **options: eq.iv_qr(IV, data, LEVELS, **options),
    "unconditional": lambda data=DATA, **options: eq.unconditional_qr("y ~ x + d", data, LEVELS, **options),
    "treatment": lambda data=DATA, **options: eq.treatment_effects(
        "y ~ x + z", data, LEVELS, treatment="treated", **options
    ),
}
# Each new shape of its data compiles the grid's solver again.
IV_IS_SLOW = [slow_case("iv"), "unconditional", "treatment"]


@cache
def fitted(name):
    return MODELS[name]()


def columns(*names):
    return DATA[list(names)].to_numpy(float)


# Instruments.


def test_the_estimates_minimise_the_smoothed_moments():
    fit, X, Z = fitted("iv"), with_ones(columns("x", "d")), with_ones(columns("x", "z", "other"))
    basis = np.linalg.qr(Z)[0]
    for tau, h, found in zip(LEVELS, fit.bandwidth, estimates(fit), strict=True):
        moments = lambda b: basis.T @ (tau - stats.norm.cdf((X @ b - DATA["y"]) / h))  # noqa: B023, E731
        expected = optimize.least_squares(moments, [0, 1, 1], xtol=1e-14, ftol=1e-14, gtol=1e-14).x
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_the_estimate_and_its_set_agree_with_a_grid_of_linear_programs():
    fit = eq.iv_qr("y ~ x | d ~ z", DATA, LEVELS)
    design, tried = with_ones(columns("x", "z")), fit.inversion()
    for tau, slope, se in zip(LEVELS, fit.coef[:, 1], fit.se[:, 1], strict=True):
        grid, on_instrument = slope + se * np.linspace(-1, 1, 21), []
        for value in grid:
            y = (DATA["y"] - value * DATA["d"]).to_numpy()
            on_instrument.append(np.linalg.lstsq(design, y - linear_program(design, y, tau))[0][-1])
        expected = grid[np.abs(on_instrument).argmin()]
        own = tried[tried["tau"] == tau]
        assert own["value"][own["statistic"].idxmin()] == pytest.approx(expected, abs=0.2 * se)
        # Smoothing changes about 6% of the scores' variance, and so moves the slope by about a quarter of se.
        assert slope == pytest.approx(expected, abs=Z_LIMIT / 4 * se)
    # Strong instruments give a set that is about the interval.
    gaps = fit.confidence_set()[["lower", "upper"]].to_numpy() - fit.conf_int()[:, 1]
    assert (np.abs(gaps) < fit.se[:, 1:]).all()


def test_a_useless_instrument_warns_and_gives_an_unbounded_set():
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = eq.iv_qr("y ~ x | d ~ useless", DATA, LEVELS)
    assert any("instruments are weak" in str(each.message) for each in caught)
    assert np.isinf(fit.confidence_set(0.999)[["lower", "upper"]]).any(axis=None)
    assert "WEAK" in repr(fit)
    assert fit.plot_confidence_set(0.999)._repr_png_()


def test_the_test_of_the_true_slope_has_its_size_with_a_useless_instrument(x64):
    x, z, hidden, noise = np.random.default_rng(0).normal(size=(4, 500, 200))
    d = hidden + noise

    def p_value(x, d, z, y):
        return eq.core.iv_test(jax.numpy.column_stack([x, d]), y, 0.25, z, 1.0).p_value

    assert_uniform(jax.vmap(p_value)(x, d, z, x + d + hidden))


def test_a_set_is_read_from_its_grid_in_pieces():
    values, edge = np.arange(7.0), 0.05
    p_values = np.array([0.5, edge, 1e-6, edge, 0.04, edge, 1e-6]) * (1 + 1e-9)
    found = inversion.pieces(values, p_values, 0.95)
    # The gap at 4 is too shallow to count.
    np.testing.assert_allclose(found, [(-np.inf, 1), (3, 5)], atol=1e-6)
    assert inversion.written(found) == "(-∞, 1] ∪ [3, 5]"
    assert inversion.written(inversion.pieces(values, p_values / 100, 0.95)) == "empty"


@pytest.mark.parametrize("formula", [IV, "y ~ x | d ~ useless"])
@pytest.mark.filterwarnings("ignore::eqrjax.EqrjaxWarning")
def test_skipping_firmly_rejected_slopes_changes_no_set(formula, monkeypatch):
    quick = eq.iv_qr(formula, DATA, LEVELS)
    monkeypatch.setattr(inversion, "_STRIDE", 1)
    whole = eq.iv_qr(formula, DATA, LEVELS)
    for level in 0.5, 0.95, 0.999:
        pd.testing.assert_frame_equal(quick.confidence_set(level), whole.confidence_set(level))
    assert formula != IV or len(quick.inversion()) < 0.8 * len(whole.inversion())


@pytest.mark.parametrize("dof", [1, 2, 5, 40])
def test_the_chi_squared_tail_is_scipys(dof, x64):
    statistics = np.array([0, 1e-3, 1, dof, 5 * dof, 500])
    found = jax.vmap(lambda statistic: chi_squared_tail(statistic, dof))(statistics)
    np.testing.assert_allclose(found, stats.chi2.sf(statistics, dof), rtol=1e-10)


def test_the_grid_rescues_a_search_that_went_astray(monkeypatch):
    from eqrjax._models.iv import run as running

    def astray(data, weights, levels, units, bandwidth, starts=None, fits=running.fits):
        found = fits(data, weights, levels, units, bandwidth, starts)
        return found if starts is not None else found._replace(estimates=found.estimates + 5)

    expected = fitted("iv")
    monkeypatch.setattr(running, "fits", astray)
    assert (np.abs(MODELS["iv"]().coef - expected.coef) < 0.1 * expected.se).all()


def test_the_first_stage_is_the_effective_f_of_least_squares():
    Z, d = with_ones(columns("x", "z", "other")), DATA["d"].to_numpy()
    on_rows = np.linalg.pinv(Z)[-2:]
    residual, short = (d - part @ np.linalg.lstsq(part, d)[0] for part in (Z, Z[:, :2]))
    covariance = (on_rows * residual**2) @ on_rows.T * N / (N - 4)
    found = fitted("iv").first_stage().iloc[0]
    scatter = np.linalg.inv(on_rows @ on_rows.T)
    assert found["F"] == pytest.approx(on_rows @ d @ scatter @ on_rows @ d / np.trace(covariance @ scatter))
    assert found["partial_r2"] == pytest.approx(1 - residual @ residual / (short @ short))


@pytest.mark.slow
def test_two_columns_that_the_instruments_move_alike_are_weak():
    data = DATA.assign(twin=DATA["d"] + DATA["useless"])
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = eq.iv_qr("y ~ x | d + twin ~ z + other", data, LEVELS)
    assert (fit.first_stage()["F"] < 10).all()
    assert any("instruments are weak" in str(each.message) for each in caught)
    with pytest.raises(eq.InputError, match="single endogenous column"):
        fit.confidence_set()
    with pytest.raises(eq.InputError, match="nothing is left to test"):
        fit.overidentification_test()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("formula", ["y ~ x | d ~ C(judge)", "y ~ half | d + d:half ~ z + z:half"])
@pytest.mark.slow
def test_a_singular_covariance_does_not_make_useless_instruments_look_strong(formula):
    """One judge has a single case, and in one half of the rows z does nothing."""
    half = DATA["year"] % 2
    data = DATA.assign(
        judge=np.r_[0, 1 + np.arange(N - 1) % 12], half=half, d=DATA["z"] * half + DATA["useless"]
    )
    assert 0 < eq.iv_qr(formula, data, grid=False).first_stage()["F"][0] < 10


def test_a_wide_bandwidth_keeps_its_errors_and_heaps_and_coarse_grids_warn():
    ratios = MODELS["iv"](bandwidth=5.0, grid=False).se / fitted("iv").se
    assert ((ratios > 0.6) & (ratios < 1.2)).all()
    with pytest.warns(eq.EqrjaxWarning, match="step is over a standard error"):
        MODELS["iv"](grid=np.linspace(-50, 50, 101))
    with warnings.catch_warnings(record=True, action="always") as caught:
        MODELS["iv"](DATA.assign(y=np.maximum(DATA["y"], 2)))
    assert any("near a heap" in str(each.message) for each in caught)


def test_an_invalid_instrument_is_rejected():
    assert (fitted("iv").overidentification_test()["p_value"] > 1e-4).all()
    with warnings.catch_warnings(action="ignore"):
        fit = MODELS["iv"](DATA.assign(y=DATA["y"] + DATA["other"]))
    assert (fit.overidentification_test()["p_value"] < 1e-4).all()
    with pytest.warns(eq.EqrjaxWarning, match="the set is empty"):
        assert fit.confidence_set().empty


def test_two_stage_least_squares_is_that_of_abadie():
    formula = "assets ~ income + age + I(age**2) + married + family_size | participates ~ eligible"
    text = eq.table(eq.iv_qr(formula, eq.datasets.savings(), grid=False), least_squares=True, digits=6)
    assert all(part in text for part in ("2SLS", "9.41883", "(2.15289)"))


def test_arrays_do_as_a_formula_and_categories_are_coded():
    fit = eq.iv_qr(DATA[["x", "d"]], DATA["y"], LEVELS, instruments=DATA[["z", "other"]], endogenous="d")
    assert repr(fit) == repr(fitted("iv"))
    np.testing.assert_allclose(fit.predict(DATA[:3]), with_ones(columns("x", "d")[:3]) @ estimates(fit).T)
    coded = eq.iv_qr("y ~ x | d ~ side", DATA.assign(side=pd.qcut(DATA["z"], 3, [*"abc"])), LEVELS)
    assert (coded.endogenous, coded.instruments) == (("d",), ("side[T.b]", "side[T.c]"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + d", r"needs one \|"),
        ("y ~ x | school | d ~ z", r"C\(group\)"),
        ("y ~ 1 | d + x ~ z", "Too few instruments"),
        ("y ~ x | d ~ y", "cannot be an instrument"),
        ("y ~ x | d ~ copy", "no instrument is a copy"),
        ("y ~ x + x:d | d ~ z", "d is endogenous"),
        ("y ~ x | d ~ x + z", "both an exogenous term and an instrument"),
        ("y ~ x | d ~ I(2 * x)", "linearly dependent"),
    ],
)
def test_bad_instruments(formula, message):
    with pytest.raises(eq.InputError, match=message):
        eq.iv_qr(formula, DATA.assign(copy=2 * DATA["y"]))


# Unconditional quantiles.


def influence_function(y, weights, tau, bandwidth):
    quantile = np.quantile(y, tau, method="inverted_cdf", weights=weights)
    density = np.average(stats.norm.pdf(y, quantile, bandwidth), weights=weights)
    return quantile + (tau - (y <= quantile)) / density


@pytest.mark.parametrize("absorbed", ["", " | school + year"])
def test_the_slopes_are_least_squares_on_the_influence_function(absorbed):
    fit = eq.unconditional_qr("y ~ x + d" + absorbed, DATA, LEVELS, weights="w")
    others = [pd.get_dummies(DATA[name]) for name in ("school", "year")] if absorbed else [np.ones(N)]
    design, root = np.column_stack([columns("x", "d"), *others]), np.sqrt(columns("w"))
    rif = np.column_stack(
        [influence_function(DATA["y"], DATA["w"], *each) for each in zip(LEVELS, fit.bandwidth, strict=True)]
    )
    expected = np.linalg.lstsq(design * root, rif * root)[0]
    np.testing.assert_allclose(fit.rif, rif)
    np.testing.assert_allclose(fit.coef, expected[:2].T)
    np.testing.assert_allclose(fit.intercept, 0 if absorbed else expected[2])
    assert ("within 40 clusters" in repr(fit)) == bool(absorbed)


def test_without_predictors_the_error_is_that_of_a_sample_quantile():
    fit = eq.unconditional_qr("y ~ 1", DATA, LEVELS)
    np.testing.assert_allclose(
        fit.summary()["se"], np.sqrt(LEVELS * (1 - LEVELS) / N) / fit.density, rtol=0.01
    )


def test_the_errors_count_the_quantile_and_the_density():
    """Those of plain least squares on the influence function are far too small in this design."""
    draw = effects.UNCONDITIONAL["strong"].draw
    fits = [eq.unconditional_qr(**draw(np.random.default_rng(seed), N), tau=LEVELS) for seed in range(400)]
    ratios = np.mean([fit.se for fit in fits], axis=0) / np.std([fit.coef for fit in fits], axis=0)
    assert (np.abs(ratios - 1) < Z_LIMIT / np.sqrt(2 * len(fits))).all()


def test_a_heap_warns_at_its_own_level():
    with pytest.warns(
        eq.EqrjaxWarning, match=r"At tau = 0.27 the quantile lies on or near a heap: 3\d.\d% .* 0.5\."
    ):
        fit = MODELS["unconditional"](DATA.assign(y=np.maximum(DATA["y"], 0.5)))
    assert np.isfinite(fit.se).all()


# Treatments.


def logit(X, d, weights):
    def score(coef):
        return X.T @ (weights * (d - expit(X @ coef)))

    return expit(X @ optimize.root(score, np.zeros(X.shape[1]), tol=1e-13).x)


@pytest.mark.parametrize(("target", "trim"), [("all", 0), ("treated", 0), ("all", 0.35), ("treated", 0.35)])
def test_the_effects_are_differences_of_weighted_quantiles(target, trim):
    fit = MODELS["treatment"](target=target, trim=trim, weights="w")
    d, w = DATA["treated"].to_numpy(), DATA["w"].to_numpy()
    p = logit(with_ones(columns("x", "z")), d, w)
    is_kept = (p <= 1 - trim) & ((p >= trim) | (target == "treated"))
    weights = w * is_kept * (p if target == "treated" else 1) / np.where(d, p, 1 - p)
    expected = [np.quantile(DATA["y"][g], LEVELS, method="inverted_cdf", weights=weights[g]) for g in (~d, d)]
    np.testing.assert_allclose(fit.propensity, p, atol=1e-7)
    np.testing.assert_allclose(fit.quantiles.T, expected, atol=1e-9)
    np.testing.assert_allclose(fit.coef[:, 0], expected[1] - expected[0], atol=1e-9)
    assert fit.overlap()["trimmed"].sum() == (~is_kept).sum()
    assert (f"leaves {(~is_kept).sum()} rows out" in repr(fit)) == bool(trim)
    means = [np.average(DATA["x"][g], weights=weights[g]) for g in (~d, d)]
    np.testing.assert_allclose(fit.balance().loc[0, ["untreated", "treated"]].astype(float), means, atol=1e-6)


@pytest.mark.parametrize("target", ["all", "treated"])
def test_the_error_of_the_mean_effect_counts_the_logit_as_a_jackknife_does(target):
    X, d, y = with_ones(columns("x", "z")), DATA["treated"].to_numpy(), DATA["y"].to_numpy()

    def effect(weights):
        p = logit(X, d, weights)
        weights = weights * (p if target == "treated" else 1) / np.where(d, p, 1 - p)
        return np.average(y[d], weights=weights[d]) - np.average(y[~d], weights=weights[~d])

    expected = np.std([effect(1 - row) for row in np.eye(N)]) * np.sqrt(N - 1)
    found = MODELS["treatment"](target=target)._least_squares()
    assert found.fitted.estimates[0, 1] == pytest.approx(effect(np.ones(N)))
    assert found.errors()[0, 1] == pytest.approx(expected, rel=0.02)


def test_the_experiment_agrees_with_the_qte_package_where_a_quantile_is_not_unique():
    published = [0, 0, 929.884, 1176.944, 1091.468, 1466.690, 1810.696, 2300.454, 2856.068]
    data, levels = eq.datasets.nsw(), np.arange(1, 10) / 10
    with pytest.warns(eq.EqrjaxWarning, match="heap"):
        fit = eq.treatment_effects("earnings78 ~ 1", data, levels, treatment="trained")
        others = eq.treatment_effects("earnings78 ~ 1", data, levels + 1e-6, treatment="trained")
    (low0, low1), (high0, high1) = fit.quantiles.T, others.quantiles.T
    assert ((low1 - high0 - 1 <= published) & (published <= high1 - low0 + 1)).all()


def test_poor_overlap_and_imbalance_are_named_and_separation_is_refused():
    steep = DATA.assign(treated=3 * DATA["x"] + DATA["useless"] > 0)
    with pytest.warns(eq.EqrjaxWarning, match="overlap poorly"):
        assert (MODELS["treatment"](steep).balancing_weights > 0).all()
    with pytest.warns(eq.EqrjaxWarning, match="the groups differ in 'x'"):
        MODELS["treatment"](steep)
    with pytest.raises(eq.InputError, match="do not overlap"):
        MODELS["treatment"](DATA.assign(treated=DATA["x"] > 0))


def test_a_logit_that_balances_the_mean_but_not_the_spread_is_named():
    treated = np.random.default_rng(0).uniform(size=N) < expit(DATA["x"] ** 2 / 2 - 0.5)
    data = DATA.assign(treated=treated)
    with pytest.warns(eq.EqrjaxWarning, match="groups differ in 'x'\\."):
        fit = eq.treatment_effects("y ~ x + z", data, LEVELS, treatment="treated")
    assert fit.balance()["difference"].abs().max() < 0.1
    with warnings.catch_warnings(action="error"):
        eq.treatment_effects("y ~ x + I(x**2)", data, LEVELS, treatment="treated")


def test_a_treatment_may_be_any_two_labels():
    def labelled(treated, untreated):
        return np.where(DATA["treated"], treated, untreated)

    def fit(values, **options):
        return eq.treatment_effects(columns("x", "z"), DATA["y"], LEVELS, treatment=values, **options)

    with warnings.catch_warnings(action="error"):
        fits = [
            fit(labelled("yes", "no")),
            fit(pd.Categorical(labelled(1, 0), [1, 0])),
            fit(pd.Categorical(labelled("drug", "placebo"), ["placebo", "drug"], ordered=True)),
            fit(labelled("treated", "untreated"), treated="treated"),
        ]
    for each in fits:
        np.testing.assert_array_equal(each.coef, fitted("treatment").coef)
    assert [each.names[0] for each in fits[1:3]] == ["treatment", "treatment[T.drug]"]
    with pytest.warns(eq.EqrjaxWarning, match="'untreated' is taken as the treatment"):
        fit(labelled("treated", "untreated"))


def test_an_experiment_in_the_core_needs_no_covariates():
    y, d = np.arange(20.0), np.arange(20) % 2
    assert eq.core.treatment_effects(None, y, 0.5, d).effect == 1
    assert not eq.core.treatment_effects(None, y, 0.5, 2 * d).converged


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x", {}, "Name the treatment"),
        ("y ~ x", {"treatment": "year"}, "exactly two values, but has 4"),
        ("y ~ x + treated", {"treatment": "treated"}, "in the formula too"),
        ("y ~ x", {"treatment": "treated", "weights": 1.0 * DATA["treated"]}, "has 1 in the rows that count"),
        ("y ~ x", {"treatment": "treated", "treated": "maybe"}, "not a value of 'treated'"),
        ("y ~ x", {"treatment": "treated", "trim": 0.5}, "below 0.5"),
    ],
)
def test_bad_treatments(formula, options, message):
    with pytest.raises(eq.InputError, match=message):
        eq.treatment_effects(formula, DATA, **options)


# What all three share.


@pytest.mark.parametrize("name", MODELS)
def test_members_without_a_meaning_are_absent(name):
    absent = ["residuals", "loss", "pseudo_r2", "predict_interval", "plot_calibration", "nested_test"]
    assert not [member for member in absent + ["predict"] * (name != "iv") if hasattr(fitted(name), member)]
    assert "R²" not in eq.table(fitted(name))


@pytest.mark.parametrize("name", IV_IS_SLOW)
def test_counts_are_repeated_rows_and_units_do_not_matter(name):
    with warnings.catch_warnings(action="error"):
        weighted = MODELS[name](weights="w")
    repeated = MODELS[name](DATA.loc[DATA.index.repeat(DATA["w"])].reset_index())
    pd.testing.assert_frame_equal(weighted.summary(), repeated.summary(), rtol=1e-5, atol=1e-7)
    moved = MODELS[name](DATA.assign(y=1e6 * DATA["y"] + 1e9, z=1e4 + DATA["z"] / 100))
    np.testing.assert_allclose(moved.coef, 1e6 * fitted(name).coef, rtol=1e-5)
    np.testing.assert_allclose(moved.se, 1e6 * fitted(name).se, rtol=1e-4)


@pytest.mark.parametrize("name", IV_IS_SLOW)
def test_saves_prints_plots_and_bootstraps(name, tmp_path):
    fit = MODELS[name](cluster="school", weights="w", weight_type="sampling")
    resampled = fit.bootstrap(100)
    assert (np.abs(np.log(resampled.se / fit.se)) < 0.4).all()
    resampled.save(tmp_path / "fit.eqr")
    for copy in eq.load(tmp_path / "fit.eqr"), pickle.loads(pickle.dumps(resampled)):
        assert repr(copy) == repr(resampled)
        np.testing.assert_array_equal(copy.std_errors("robust"), fit.se)
    assert (np.diff(fit.conf_int(uniform=True)) > np.diff(fit.conf_int())).all()
    assert fit.plot(uniform=True, least_squares=True)._repr_png_()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [("iv", [IV]), ("unconditional", ["y ~ x + d"]), ("treatment", ["y ~ x + z", "--treatment", "treated"])],
)
def test_the_command_line(name, arguments, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)
    assert run(["fit", "data.csv", *arguments, "--model", name, "--tau", "0.27,0.61", "--out", "out"]) == 0
    np.testing.assert_allclose(pd.read_csv("out/summary.csv")["se"], fitted(name).summary()["se"], rtol=1e-5)
    assert run(["predict", "out", "data.csv"]) == (0 if name == "iv" else 2)
    assert ("predict no row" in capsys.readouterr().err) == (name != "iv")


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_core_gives_the_same_fit_and_errors(x64, name):
    X, y, w = columns("x", "z" if name == "treatment" else "d"), DATA["y"].to_numpy(), DATA["w"].to_numpy()
    own = {"iv": [columns("z", "other")], "unconditional": [], "treatment": [DATA["treated"].to_numpy()]}[
        name
    ]
    shared = {"weights": w, "weight_type": "sampling"}

    def of_level(tau):
        fit = effects.MODELS[name][0](X, y, tau, *own, **shared)
        return eq.core.inference(fit, X, y, tau, cluster=DATA["school"].to_numpy(), **shared)

    found, expected = jax.jit(jax.vmap(of_level))(LEVELS), MODELS[name](cluster="school", **shared).summary()
    np.testing.assert_allclose(found.lower.ravel(), expected["lower"], atol=1e-5)
    np.testing.assert_allclose(found.se.ravel(), expected["se"], rtol=1e-5)


def is_near(share, expected, count):
    return np.abs(share - expected) < Z_LIMIT * np.sqrt(expected * (1 - expected) / count)


def test_the_sandwich_of_the_instruments_is_the_textbook_one_on_many_rows():
    """With normal errors of one spread it is τ(1 − τ)/f² times that of two-stage least squares."""
    n, rng = 200_000, np.random.default_rng(0)
    z, error = rng.normal(size=(2, n))
    X, truth = (z + error / 2)[:, None], np.column_stack([stats.norm.ppf(LEVELS), [1, 1]])
    sample = fitted("iv")._fitted.sample._replace(
        X=X, y=X[:, 0] + error, weights=np.ones(n), variance_weights=np.ones(n)
    )
    found = Equations(sample, z[:, None], LEVELS, truth, np.full(2, 0.01)).of_estimates()
    errors = eq.core._inference.dependence.covariance(found, sample).errors()[:, 1]
    np.testing.assert_allclose(
        errors, np.sqrt(LEVELS * (1 - LEVELS) / n) / stats.norm.pdf(truth[:, 0]), rtol=0.04
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "design"),
    [
        *(("iv", name) for name in ("price", "clustered", "surveyed")),
        *(("unconditional", name) for name in ("strong", "panel", "surveyed")),
        *(("treatment", name) for name in ("everyone", "treated", "clustered")),
    ],
)
def test_intervals_cover_and_the_bias_is_small(model, design):
    estimator, designs = effects.MODELS[model]
    found = effects.trial(estimator, designs[design], 1000, 500)
    assert is_near(found["coverage"], 0.95, 500).all()
    assert (found["bias/sd"].abs() < 0.15 + Z_LIMIT / 500**0.5).all()


@pytest.mark.slow
def test_a_wrong_logit_is_biased():
    assert (
        effects.trial(eq.core.treatment_effects, effects.TREATED["wrong logit"], 1000, 200)["coverage"].min()
        < 0.8
    )


@pytest.mark.slow
@pytest.mark.parametrize("design", ["useless take-up", "useless clustered", "useless surveyed"])
def test_the_set_covers_with_a_useless_instrument(design):
    assert is_near(effects.set_coverage(effects.WEAK[design], 1000, 1000), 0.95, 1000).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_j_test_and_the_sets_keep_their_size():
    assert is_near(effect_tests.instruments(0.7, 0.0, 200)[["J test", "set"]], 0.05, 600).all()
