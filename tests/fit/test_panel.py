"""Fixed effects: the estimates against dummies and quantreg, and the errors against their coverage."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import eqrjax as eq
from eqrjax.core._panel import effects as absorbing
from experiments.evidence import panels
from tests.support import linear_program, loss, slow_case

pytestmark = pytest.mark.filterwarnings("ignore:The panel is too short")

LEVELS = np.array([0.27, 0.61])
FORMULA = "y ~ a + b | unit + year"
WAGES = "log_wage ~ union + married + I(experience**2)"


def simulate(seed=0):
    """Forty units of 7 to 12 of 12 years, in no order, whose rows also belong to six firms."""
    rng = np.random.default_rng(seed)
    unit, year = np.divmod(np.arange(480), 12)
    effect = rng.normal(size=40)[unit]
    a, b = rng.uniform(0, 2, 480) + effect / 4, rng.normal(size=480)
    frame = pd.DataFrame(
        {
            "y": effect + year / 5 + a - b + (1.5 + a / 2) * rng.normal(size=480),
            "a": a,
            "b": b,
            "unit": [f"u{code}" for code in unit],
            "year": 2000 + year,
            "firm": rng.integers(0, 6, 480),
            "w": rng.integers(1, 4, 480),
        }
    )
    return frame[(year + unit) % 12 >= unit % 6].sample(frac=1, random_state=seed).reset_index(drop=True)


DATA = simulate()


def design(frame, sets=("unit", "year")):
    dummies = [pd.get_dummies(frame[name], drop_first=name != sets[0]) for name in sets]
    return np.column_stack([frame[["a", "b"]], *dummies]).astype(float)


@cache
def fitted(method="exact", jackknife=None):
    return eq.panel_qr(FORMULA, DATA, LEVELS, method=method, jackknife=jackknife)


@pytest.mark.parametrize("panel", ["whole", "unbalanced", "weighted"])
@pytest.mark.filterwarnings("ignore:.*single row")
def test_the_exact_losses_are_those_of_quantregs_sparse_solver(panel):
    expected = pd.read_csv(Path(__file__).parents[1] / "data" / "sfn.csv").query("panel == @panel")
    rows = eq.datasets.wages()
    if panel != "whole":
        rows = rows[(rows["person"] + 3 * rows["year"]) % 7 > rows["person"] % 4]
    weights = 1 + (rows["person"] + rows["year"]) % 3 if panel == "weighted" else None
    fit = eq.qr(f"{WAGES} | person + year", rows, expected["tau"], weights=weights)
    np.testing.assert_allclose(fit.loss, expected["loss"], rtol=1e-9)


@pytest.mark.parametrize("sets", [("unit",), ("firm", "unit", "year")])
def test_any_sets_and_weights_solve_the_linear_program(sets):
    weights = np.random.default_rng(0).lognormal(size=len(DATA)) * (DATA.index > 5)
    formula = f"y ~ a + b | {' + '.join(sets)}"
    with warnings.catch_warnings(action="ignore"):
        fit = eq.qr(formula, DATA, LEVELS, weights=weights, weight_type="sampling")
    for tau, residual in zip(LEVELS, fit.residuals.T, strict=True):
        best = linear_program(design(DATA, sets), DATA["y"].to_numpy(), tau, weights)
        assert weights @ loss(residual, tau) == pytest.approx(weights @ loss(best, tau), rel=1e-9)


@pytest.mark.parametrize("xp", [np, jax.numpy], ids=["numpy", "jax"])
def test_two_large_sets_are_solved_by_pairs_of_rows_as_by_a_table(x64, monkeypatch, xp):
    monkeypatch.setattr(absorbing, "_CELLS_A_ROW", 0)
    monkeypatch.setattr(absorbing, "_FEW_PRODUCTS", 0)
    sets = "year", "unit", "firm"
    codes = np.stack([pd.factorize(DATA[name])[0] for name in sets])
    weights, y = DATA["w"].to_numpy(float), DATA["y"].to_numpy()

    def residuals(codes, weights, y):
        return absorbing.Absorber(absorbing.Effects(codes, (12, 40, 6))).projector(weights)(y)[1]

    dummies = design(DATA, sets)[:, 2:]
    expected = y - dummies @ np.linalg.lstsq(dummies * weights[:, None] ** 0.5, y * weights**0.5)[0]
    np.testing.assert_allclose(
        (residuals if xp is np else jax.jit(residuals))(codes, weights, y), expected, atol=1e-10
    )


def by_dummies(frame, tau):
    """Machado and Santos Silva's steps, by least squares on the dummies."""
    columns, y = design(frame), frame["y"].to_numpy()
    location = np.linalg.lstsq(columns, y)[0]
    residual = y - columns @ location
    scale = np.linalg.lstsq(columns, np.abs(residual))[0]
    coef = location + np.quantile(residual / (columns @ scale), tau, method="inverted_cdf") * scale
    return coef[:2], columns @ coef


def test_the_moments_are_those_of_least_squares_on_dummies():
    fit = fitted("moments", jackknife=False)
    for k, tau in enumerate(LEVELS):
        coef, quantiles = by_dummies(DATA, tau)
        np.testing.assert_allclose(fit.coef[k], coef, atol=1e-10)
        np.testing.assert_allclose(fit.predict()[:, k], quantiles, atol=1e-9)
    assert fit.crossings() == 0


@pytest.mark.parametrize("method", ["exact", "moments"])
@pytest.mark.filterwarnings("ignore:The fitted scale")
def test_the_jackknife_takes_each_units_earlier_and_later_periods(method):
    rank, length = DATA.groupby("unit")["year"].rank(), DATA.groupby("unit")["year"].transform("size")
    halves = rank <= (length + 1) // 2, rank > length // 2
    parts = [
        eq.panel_qr(FORMULA, DATA, LEVELS, method=method, jackknife=False, weights=half * 1).coef
        for half in halves
    ]
    whole = fitted(method, jackknife=False).coef
    np.testing.assert_allclose(fitted(method).coef, 2 * whole - np.mean(parts, axis=0), atol=1e-8)
    np.testing.assert_allclose(fitted(method).uncorrected, whole, atol=1e-10)


def test_periods_come_from_time_a_second_set_or_the_order_of_the_rows():
    expected = eq.panel_qr("y ~ a + b | unit", DATA.sort_values("year").drop(columns="year"), LEVELS)
    assert "halves in the order of the rows" in repr(expected)
    assert "halves by year" in repr(fitted())
    with pytest.warns(eq.EqrjaxWarning, match="rows are in the order of y"):
        eq.panel_qr("y ~ a + b | unit", DATA.sort_values("y").drop(columns="year"), LEVELS)
    years = DATA["year"].astype(str)
    for time in None, "year", pd.to_datetime(years), pd.PeriodIndex(years, freq="Y").to_series(DATA.index):
        fit = eq.panel_qr("y ~ a + b | unit", DATA, LEVELS, time=time)
        np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-8)
    with pytest.raises(eq.InputError, match="whose order is not sure"):
        eq.panel_qr("y ~ a + b | unit", DATA, time="wave" + years)


@pytest.mark.parametrize("method", ["exact", slow_case("moments")])
@pytest.mark.filterwarnings("ignore:The fitted scale")
def test_a_weight_is_a_repeated_row_and_units_do_not_matter(method):
    weighted = eq.panel_qr(FORMULA, DATA, LEVELS, method=method, weights="w")
    rows = DATA.loc[DATA.index.repeat(DATA["w"])].assign(
        y=lambda d: 1e4 * d["y"] + 1e7, a=lambda d: d["a"] / 100 + 50
    )
    repeated = eq.panel_qr(FORMULA, rows, LEVELS, method=method)
    np.testing.assert_allclose(repeated.coef / [1e6, 1e4], weighted.coef, rtol=1e-6)
    np.testing.assert_allclose(repeated.se / [1e6, 1e4], weighted.se, rtol=1e-3)


@pytest.mark.parametrize("method", ["exact", slow_case("moments")])
def test_the_core_gives_the_same_estimates_and_errors_under_jit(x64, method):
    codes = tuple(pd.factorize(DATA[name], sort=True)[0] for name in ("unit", "year"))

    @jax.jit
    def analyse(X, y, codes):
        fit = eq.core.panel_qr(X, y, LEVELS[0], codes, method=method, time=codes[1], effect_counts=(40, 12))
        return fit, eq.core.inference(fit, X, y, LEVELS[0])

    fit, found = analyse(DATA[["a", "b"]].to_numpy(), DATA["y"].to_numpy(), codes)
    expected = fitted(method)
    np.testing.assert_allclose(fit.coef, expected.coef[0], atol=1e-8)
    np.testing.assert_allclose(fit.effects[0], expected.effects["unit"][LEVELS[0]], atol=1e-6)
    np.testing.assert_allclose(found.lower[1:], expected.conf_int()[0, :, 0], rtol=1e-4)
    failed, _ = analyse(DATA[["a", "b"]].to_numpy(), DATA["y"].to_numpy(), (codes[0] + 1, codes[1]))
    assert not failed.converged
    assert np.isnan(failed.coef).all()


@pytest.mark.parametrize(
    ("model", "design"),
    [("default", "serial"), slow_case("exact", "shift"), slow_case("moments-jackknife", "scale")],
)
def test_the_errors_match_the_spread_of_the_estimates(model, design):
    found = panels.trial(design, (60, 12), model, 100).loc[[0.25, 0.5, 0.75]].mean()
    # Over three correlated levels of 100 samples, a share has an error of about 0.015 and a ratio one of
    # 0.05.
    assert 0.90 <= found["coverage"] <= 0.995
    assert 0.87 < found["se/sd"] < 1.3


@pytest.mark.slow
def test_the_jackknife_mends_what_spoils_the_exact_fit():
    exact, default = (panels.trial("serial", (500, 10), model, 200) for model in ("exact", "default"))
    assert exact.loc[0.75, "coverage"] < 0.7
    assert default.loc[[0.25, 0.5, 0.75], "coverage"].between(0.90, 0.995).all()
    assert default["short"].tolist() == [1, 0, 0, 0, 1]


def test_a_bootstrap_of_whole_units_agrees_with_the_sandwich():
    fit = fitted("moments")
    resampled = fit.bootstrap(200)
    assert "bootstrap errors allow for dependence within 40 clusters" in repr(resampled)
    np.testing.assert_allclose(resampled.se, fit.se, rtol=0.25)


def test_warns_of_a_short_panel_only_where_it_is_short():
    frame = panels.shift(np.random.default_rng(0), (500, 10)).frame
    with warnings.catch_warnings(action="error"):
        eq.panel_qr("y ~ x | unit", frame, [0.25, 0.5, 0.75])
    with pytest.warns(eq.EqrjaxWarning, match="too short for tau = 0.9: its 500 units have 10 rows"):
        assert "too short for tau = 0.9" in repr(eq.panel_qr("y ~ x | unit", frame, [0.5, 0.9]))
    with pytest.warns(eq.EqrjaxWarning, match="too short for tau = 0.5.*jackknife of panel_qr"):
        eq.qr("y ~ x | unit", frame)


def test_the_moments_say_when_their_model_is_wrong():
    rng = np.random.default_rng(0)
    frame = panels.serial(rng, (500, 10)).frame
    with warnings.catch_warnings(action="error"):
        warnings.filterwarnings("ignore", "The fitted scale")
        eq.panel_qr("y ~ x | unit", frame, method="moments")
    # The predictor skews the errors.
    errors = rng.exponential(size=5000) - 1
    with pytest.warns(eq.EqrjaxWarning, match="reject the location–scale model at tau = 0.5"):
        eq.panel_qr(
            "y ~ x | unit", frame.assign(y=np.where(frame["x"] > 1, errors, -errors)), method="moments"
        )
    with pytest.warns(eq.EqrjaxWarning, match="scale is not positive in"):
        eq.panel_qr("y ~ x | unit", frame.assign(y=frame["x"] ** 6 * errors), method="moments")


def test_predicts_known_units_from_their_effects_and_refuses_others():
    fit, new = fitted(), DATA[:5]
    effects = (
        fit.effects["unit"].loc[new["unit"]].to_numpy() + fit.effects["year"].loc[new["year"]].to_numpy()
    )
    np.testing.assert_allclose(fit.predict(new), new[["a", "b"]].to_numpy() @ fit.coef.T + effects)
    np.testing.assert_allclose(fit.predict(new), fit.predict()[:5])
    np.testing.assert_allclose(fit.predict_frame(new)["estimate"], fit.predict(new).ravel())
    assert (fit.effects["year"].loc[2000] == 0).all()
    with pytest.raises(eq.InputError, match="no effect for unit 'stranger', so it cannot predict row 0"):
        fit.predict(new.assign(unit="stranger"))
    with pytest.warns(eq.EqrjaxWarning, match="1 of 5 new rows"):
        found = fit.predict(new.assign(unit=[None, *new["unit"][1:]]), missing="drop")
    assert np.isnan(found).any(axis=1).tolist() == [True, False, False, False, False]


def test_a_band_holds_new_rows_of_known_units():
    frame = panels.shift(np.random.default_rng(1), (250, 40)).frame
    old, new = frame[frame["year"] < 20], frame[frame["year"] >= 20]
    lower, upper = eq.panel_qr("y ~ x | unit", old, [0.25, 0.75]).predict_interval(new, 0.5).T
    assert new["y"].between(lower, upper).mean() == pytest.approx(0.5, abs=0.04)


def test_arrays_give_what_a_formula_does():
    X, labels = DATA[["a", "b"]].to_numpy(), [DATA["unit"].to_numpy(), DATA["year"].to_numpy()]
    fit = eq.panel_qr(X, DATA["y"], LEVELS, effects=labels)
    np.testing.assert_allclose(fit.se, fitted().se)
    np.testing.assert_allclose(
        fit.predict(X[:3], effects=[each[:3] for each in labels]), fitted().predict()[:3]
    )
    with pytest.raises(eq.InputError, match="give effects="):
        fit.predict(X)


def test_is_saved_tabled_tested_and_plotted(tmp_path):
    fit = fitted()
    fit.save(tmp_path / "fit.eqr")
    for copy in eq.load(tmp_path / "fit.eqr"), pickle.loads(pickle.dumps(fit)):
        assert repr(copy) == repr(fit)
        np.testing.assert_array_equal(copy.predict(DATA), fit.predict(DATA))
    assert "unit effects: yes (40); year effects: yes (12)" in repr(fit)
    lines = eq.table([fit, eq.qr("y ~ a + C(year)", DATA, LEVELS)], tau=0.27, terms="a").splitlines()
    assert [line.split() for line in lines if "effects  " in line] == [
        ["unit", "effects", "yes", "no"],
        ["year", "effects", "yes", "yes"],
    ]
    mean = np.linalg.lstsq(design(DATA), DATA["y"])[0][0]
    assert f"{mean:.4f}" in eq.table(fit, least_squares=True, decimals=4)
    smaller = eq.panel_qr("y ~ a | unit + year", DATA, LEVELS)
    pd.testing.assert_frame_equal(fit.nested_test(smaller), fit.wald_test("b"))
    with pytest.raises(eq.InputError, match="absorb different effects"):
        fit.nested_test(eq.qr("y ~ a", DATA, LEVELS))
    assert np.all(fit.conf_int(uniform=True)[..., 0] < fit.conf_int()[..., 0])
    for figure in fit.plot(), fit.plot_quantiles("a"), fit.plot_calibration(DATA[:200]):
        figure.savefig(tmp_path / "figure.png")


@pytest.mark.slow
def test_a_large_category_keeps_its_dummies_but_is_not_printed():
    frame = panels.serial(np.random.default_rng(0), (100, 5)).frame
    for formula in "y ~ x + C(unit, contr.sum)", "y ~ 0 + C(unit) + x":
        fit = eq.qr(formula, frame, LEVELS)
        dense = eq.qr(fit._data.X, frame["y"], LEVELS, intercept="0" not in formula)
        np.testing.assert_allclose(fit.coef, dense.coef, atol=1e-6)
        assert len(fit.summary()) == 202
        assert "unit effects: yes (100)" in repr(fit)
        assert "C(unit" not in repr(fit) + eq.table(fit)
    both = (each.bootstrap(3, method="multiplier").replicates for each in (fit, dense))
    np.testing.assert_allclose(*both, atol=1e-5)


def test_a_category_too_large_for_dummies_is_absorbed():
    frame = panels.shift(np.random.default_rng(0), (2500, 2)).frame
    fit = eq.qr("y ~ x + C(unit)", frame)
    # With two rows a unit, the median's fit is that of their differences.
    change = frame.groupby("unit").diff().dropna()
    np.testing.assert_allclose(fit.coef, eq.qr("y ~ 0 + x", change).coef, atol=1e-8)
    assert len(fit.effects["unit"]) == 2500


NUMBER = DATA["unit"].str[1:].astype(int)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ a + I(number**2) | unit", {}, r"'I\(number \*\* 2\)' is constant within each unit"),
        ("y ~ a + I(number + year) | unit + year", {}, "can be made from the effects of unit and year"),
        ("y ~ a + b + I(a + number) | unit", {}, r"'I\(a \+ number\)' is a combination of 'a', 'b' and the"),
        ("y ~ a | b", {}, "Each b has a single row"),
        ("y ~ 1 | unit", {}, "no predictor beside"),
        ("y ~ a", {}, "needs its units"),
        ("y ~ a | log(year)", {}, "not a column of labels"),
        ("y ~ a | unit | year", {}, "may have one |"),
        ("y ~ a | unit", {"effects": NUMBER}, "leave out effects="),
        ("y ~ a | unit", {"method": "mm"}, "method must be one of"),
        ("y ~ a | unit", {"jackknife": True, "time": "number"}, "no unit has more than two periods"),
        ("y ~ a | gap", {}, "missing value.*'gap'"),
        ("y ~ I(year > 2009) | unit", {"jackknife": True, "time": "year"}, "in the earlier half.*constant"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    frame = DATA.assign(number=NUMBER, gap=NUMBER.where(DATA.index > 0))
    with pytest.raises(eq.InputError, match=message):
        eq.panel_qr(formula, frame, **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + b | alone + year", "1 of the 41 levels of alone have a single row: 'hermit'"),
        ("y ~ a + b | unit + region", "Each unit lies within one region"),
        ("y ~ a + b | unit + region:firm", "disconnected: they fall into 2 groups"),
        ("y ~ a + I(year > 2009) | unit + firm", "not corrected.*earlier half"),
        ("y ~ a + I(b * (0.01 + (year > 2007))) | unit + year", "up to \\d+ times as noisy"),
    ],
)
def test_weak_points_are_named(formula, message):
    frame = DATA.assign(alone=DATA["unit"].where(DATA.index > 0, "hermit"), region=NUMBER % 2)
    with pytest.warns(eq.EqrjaxWarning, match=message):
        fit = eq.panel_qr(formula, frame, time="year")
    assert fit.nobs == len(frame)
    assert fit.converged
    assert np.isfinite(fit.se).all()


@pytest.mark.filterwarnings("ignore:.*disconnected")
def test_effects_of_different_groups_are_not_added():
    frame = DATA.assign(place=NUMBER % 2 * 6 + DATA["firm"])
    fit = eq.panel_qr("y ~ a + b | unit + place", frame, time="year")
    np.testing.assert_allclose(fit.predict(frame), fit.predict())
    with pytest.raises(eq.InputError, match="No chain of fitted rows links"):
        fit.predict(frame.assign(place=0))


@pytest.mark.slow
def test_an_unknown_sum_of_three_effects_is_not_predicted():
    frame = DATA.assign(age=DATA["year"] - 1980 + NUMBER % 5)
    with pytest.warns(eq.EqrjaxWarning, match="'unit', 'year', 'age' cannot be told apart"):
        fit = eq.qr("y ~ a + b | unit + year + age", frame)
    np.testing.assert_allclose(fit.predict(frame), fit.predict())
    with pytest.raises(eq.InputError, match="their sum is not known"):
        fit.predict(frame.assign(age=25))


def test_labels_in_another_order_are_refused():
    X, shuffled = DATA[["a", "b"]], [DATA["unit"][::-1], DATA["year"]]
    for call in (
        lambda: eq.panel_qr(X, DATA["y"], effects=shuffled),
        lambda: fitted().predict(X, effects=shuffled),
    ):
        with pytest.raises(eq.InputError, match=r"effects\[0\] has the same row labels"):
            call()


@pytest.mark.slow
def test_a_slope_that_is_not_unique_beside_year_effects_is_still_fitted():
    for index in 1, 9, 13:
        frame, formula, _ = panels.uneven(np.random.default_rng([50, 4, index]), (50, 4))
        assert eq.panel_qr(formula, frame, panels.LEVELS).converged.all()


@pytest.mark.slow
def test_the_errors_hold_where_a_few_units_are_far_larger():
    held = []
    for seed in range(150):
        rng, unit = np.random.default_rng(seed), np.arange(720) // 12
        size = np.exp(1.5 * rng.normal(size=60))[unit]
        x = size * rng.normal(size=720)
        fit = eq.panel_qr(x, x + size * rng.normal(size=720), effects=unit, jackknife=False)
        held.append(fit.conf_int()[0, 0] < 1 < fit.conf_int()[0, 1])
    assert 0.88 < np.mean(held) < 0.995
