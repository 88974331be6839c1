"""Many fits in one call, against the fitting function on each member's own rows."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest

import eqrjax as eq
from eqrjax._models.many import run
from tests.support import slow_case

LEVELS = [0.303, 0.703]
SIZES = {"a": 60, "b": 47, "c": 63}


def panel():
    generator = np.random.default_rng(0)
    state = generator.permutation(np.repeat(list(SIZES), list(SIZES.values())))
    data = pd.DataFrame({"x": 50 + generator.normal(size=len(state)), "state": state})
    data["kind"] = generator.choice(["u", "v"], len(data))
    data["y"] = 1e4 + data["x"] + generator.standard_t(4, len(data))
    return data.assign(z=generator.lognormal(size=len(data)), w=generator.uniform(0.5, 2, len(data)))


def agrees(fits, position, alone, atol=1e-7):
    """Compare one member's rows of the summary with the summary of a fit on its own."""
    expected = alone.summary()
    found = fits.summary()[position * len(expected) : (position + 1) * len(expected)]
    assert found["term"].tolist() == expected["term"].tolist()
    numbers = expected.columns.drop("term")
    np.testing.assert_allclose(found[numbers], expected[numbers], rtol=1e-5, atol=atol)
    assert (found["nobs"] == alone.nobs).all()


@pytest.fixture
def only_batches(monkeypatch):
    monkeypatch.delattr(run, "_fit_alone")


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("qr", {}),
        ("qr", {"weights": "w", "weight_type": "sampling"}),
        slow_case("qr", {"intercept": False}),
        slow_case("smoothed", {}),
        slow_case("smoothed", {"bandwidth": 0.5}),
    ],
)
def test_a_batch_of_groups_has_the_fitting_functions_numbers(only_batches, model, options):
    data = panel()
    fits = eq.fit_many("y ~ x + kind", data, LEVELS, by="state", model=model, **options)
    assert list(fits) == list(SIZES)
    function = {"qr": eq.qr, "smoothed": eq.smoothed_qr}[model]
    for position, (state, rows) in enumerate(data.groupby("state")):
        alone = function("y ~ x + kind", rows, LEVELS, **options)
        # The smoothed solver stops within a ten-thousandth of a standard error.
        agrees(fits, position, alone, atol=1e-4 if model == "smoothed" else 1e-7)
        np.testing.assert_allclose(fits[state].predict(data), alone.predict(data))


@pytest.mark.parametrize("formula", [slow_case("y ~ x + kind"), "y ~ kind"])
@pytest.mark.filterwarnings("ignore:.*not unique")
def test_a_large_batch_has_the_same_numbers_even_where_the_optimum_is_not_unique(
    only_batches, monkeypatch, formula
):
    monkeypatch.setattr(run, "_WORTH_A_BAND", 0)
    data = panel()
    fits = eq.fit_many(formula, data, [0.303, 0.5], by="state")
    for position, (_, rows) in enumerate(data.groupby("state")):
        agrees(fits, position, eq.qr(formula, rows, [0.303, 0.5]), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        ("qr", {"lags": 1}),
        ("qr", {"cluster": "pair"}),
        ("composite", {}),
        ("censored", {"censor": (None, "top")}),
    ],
)
@pytest.mark.slow
def test_other_models_and_dependent_rows_go_one_at_a_time(model, options):
    data = panel().assign(top=10052.5, pair=np.arange(170) // 4)
    data["y"] = data["y"].clip(upper=data["top"])
    function = {"qr": eq.qr, "composite": eq.composite_qr, "censored": eq.censored_qr}[model]
    with warnings.catch_warnings(action="ignore", category=eq.EqrjaxWarning):
        fits = eq.fit_many("y ~ x", data, [0.303, 0.503], by="state", model=model, **options)
        agrees(fits, 2, function("y ~ x", data[data["state"] == "c"], [0.303, 0.503], **options))


def test_a_missing_response_is_dropped_from_its_own_fit_only(only_batches):
    data = panel()[:60]
    Y = data[["y", "z", "w"]].to_numpy(copy=True)
    Y[[0, 5], 1] = np.nan
    fits = eq.fit_many(data[["x"]], Y, 0.503)
    assert fits.coef.shape == fits.se.shape == (3, 1)
    assert fits.nobs.tolist() == [60, 58, 60]
    assert "2 missing responses" in str(fits)
    for j, y in enumerate(Y.T):
        seen = ~np.isnan(y)
        agrees(fits, j, eq.qr(data[["x"]][seen], y[seen], 0.503))
    np.testing.assert_allclose(fits.conf_int(0.8)[1], fits[1].conf_int(0.8))


@pytest.mark.parametrize("expanding", [False, slow_case(True)])
def test_windows_count_dropped_rows_and_have_their_last_rows_label(expanding):
    data = panel()[:64].set_axis(pd.date_range("2020-01-01", periods=64, tz="Europe/Paris"))
    data.loc[data.index[20], "x"] = np.nan
    with pytest.warns(eq.EqrjaxWarning, match="Dropped 1 of 64"):
        fits = eq.fit_many(
            "y ~ x + kind", data, LEVELS, window=40, step=12, expanding=expanding, missing="drop"
        )
    assert fits.labels.tolist() == data.index[[39, 51, 63]].tolist()
    rows = data[0 if expanding else 12 : 52].dropna()
    agrees(fits, 1, eq.qr("y ~ x + kind", rows, LEVELS))
    assert fits["2020-02-21"].nobs == len(rows)


def test_responses_groups_and_windows_combine_and_are_saved(tmp_path):
    data = panel()
    data.loc[data.index[data["state"] == "c"][1], "z"] = np.nan
    with pytest.warns(eq.EqrjaxWarning, match="2 of 10 fits failed.*fewer rows than a window"):
        fits = eq.fit_many("y + log(z) ~ x + kind", data, LEVELS, by="state", window=50, step=10)
    assert list(fits.summary().columns[:4]) == ["response", "state", "window", "tau"]
    rows = data[data["state"] == "c"][:50]
    label = "log(z)", "c", rows.index[-1]
    alone = eq.qr("log(z) ~ x + kind", rows.dropna(), LEVELS)
    agrees(fits, fits.labels.get_loc(label), alone)
    fits.save(tmp_path / "many.eqr")
    for again in eq.load(tmp_path / "many.eqr"), pickle.loads(pickle.dumps(fits)):
        pd.testing.assert_frame_equal(again.summary(), fits.summary())
        pd.testing.assert_frame_equal(again.overview(), fits.overview())
        np.testing.assert_allclose(again[label].predict(data), alone.predict(data))


def test_a_group_that_cannot_be_fitted_has_its_reason_and_the_rest_go_on():
    data = panel()
    data.loc[data["state"] == "b", "kind"] = "u"
    data.loc[:1, "state"] = "d"
    with pytest.warns(eq.EqrjaxWarning, match="2 of 4 fits failed"):
        fits = eq.fit_many("y ~ x + kind", data, LEVELS, by="state")
    overview = fits.overview().set_index("state")
    assert overview["converged"].tolist() == [True, False, True, False]
    assert "is constant" in overview["note"]["b"]
    assert "Too few rows" in overview["note"]["d"]
    assert np.isnan(fits.coef[[1, 3]]).all()
    assert "NOT FITTED" in str(fits)
    with pytest.raises(eq.InputError, match="is constant"):
        fits["b"]


def test_a_response_that_is_all_missing_fails_alone():
    with pytest.warns(eq.EqrjaxWarning, match="For z: It has no complete rows"):
        fits = eq.fit_many("y + z ~ x", panel()[:60].assign(z=np.nan), 0.503)
    assert fits.converged.tolist() == [True, False]


def test_a_whole_number_is_a_label_where_labels_are_numbers():
    data = panel().assign(year=lambda data: data["state"].map({"a": 2, "b": 0, "c": 7}))
    fits = eq.fit_many("y ~ .", data[["y", "x", "kind", "year"]], LEVELS, by="year")
    assert (fits[2].nobs, fits.at(2).nobs) == (SIZES["a"], SIZES["c"])
    with pytest.raises(eq.InputError, match=r"No single member has the label 1.*\.at"):
        fits[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "stat"}, "no column 'stat'"),
        ({"by": [1, 2, 3, 4]}, "one label for each of the 170 rows"),
        ({"by": pd.Series(np.arange(170) % 2, name="tau")}, "column 'tau' of its own"),
        ({"by": np.r_[np.nan, np.ones(169)]}, "missing value"),
        ({"window": 171}, "at most 170"),
        ({"step": 2}, "go with window"),
        ({"model": "directional"}, "model must be"),
        ({"dim": 1}, "takes no dim"),
        ({"se": "rank"}, "no rank intervals"),
        ({"window": 2, "step": 100}, "None of the 2 fits.*Too few rows"),
    ],
)
def test_a_mistake_is_named(options, message):
    with pytest.raises(eq.InputError, match=message):
        eq.fit_many("y ~ x", panel(), **options)


def test_the_command_line_fits_each_group(tmp_path, capsys):
    from eqrjax._cli.app import run as command

    panel().to_csv(file := tmp_path / "panel.csv", index=False)
    arguments = ["fit", str(file), "y ~ x + kind", "--by", "state", "--tau", "0.303,0.703"]
    assert command([*arguments, "--out", str(tmp_path / "out")]) == 0
    expected = eq.fit_many("y ~ x + kind", panel(), LEVELS, by="state").summary()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "summary.csv"), expected, atol=1e-6)
    assert command(["predict", str(tmp_path / "out"), str(file)]) == 2
    assert "holds many fits" in capsys.readouterr().err


@pytest.mark.slow
def test_labels_of_any_kind_come_back_as_they_went_in(tmp_path):
    data = panel()
    day = pd.Series(pd.to_datetime(np.where(data["kind"] == "u", "2020-01-05", "2021-07-09")), name="day")
    for by in day.dt.date, pd.cut(data["x"], [0, 50.5, 99]), (day.dt.month / 10).astype("float32"):
        eq.fit_many("y ~ x", data, LEVELS, by=by).save(tmp_path / "fits")
        fits = eq.load(tmp_path / "fits")
        label = round(float(by[0]), 6) if by.dtype == "float32" else by[0]
        assert label in list(fits) and fits[label].nobs == (by == by[0]).sum()
    fits = eq.fit_many("y ~ x", data, LEVELS, by=[day.dt.year, (data["x"] > 50).rename("day")])
    assert len(fits) == 4
    with pytest.raises(eq.InputError, match="No single member"):
        fits[:2]
    with pytest.raises(eq.InputError, match="by"):
        eq.fit_many("y ~ x", data, LEVELS, by=[data["state"][::-1], data["kind"]])


def test_in_float32_a_group_is_not_rounded_by_the_level_of_the_others(only_batches):
    data = panel()
    data.loc[data["state"] != "b", ["x", "y"]] += 1e6
    fits = eq.fit_many("y ~ x", data, LEVELS, by="state", dtype="float32")
    for position, (_, rows) in enumerate(data.groupby("state")):
        np.testing.assert_allclose(fits.coef[position], eq.qr("y ~ x", rows, LEVELS).coef, atol=1e-3)


def test_a_slope_that_rests_on_one_row_is_noted():
    data = panel()
    data.loc[data.index[data["state"] == "b"][0], "x"] = 999
    with pytest.warns(eq.EqrjaxWarning, match="1 of 3 fits need care. For b: A single row decides"):
        eq.fit_many("y ~ x", data, LEVELS, by="state")
