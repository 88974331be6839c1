"""Formulas that could silently mean something else, or be refused without need."""

import itertools

import numpy as np
import pandas as pd
import pytest

import eqrjax as eq
from eqrjax._inference import nested
from eqrjax._input import new_rows
from eqrjax._input.gather import gather

pytestmark = pytest.mark.filterwarnings("error", "ignore:The solution is not unique")

_rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "y": _rng.normal(size=120),
        "x": _rng.uniform(1, 4, 120),
        "z": _rng.normal(size=120),
        "k": _rng.integers(0, 120, 120).astype("int8"),
        "g": _rng.choice(["a", "b)", "it's"], 120),
        "size": pd.Categorical.from_codes(np.arange(120) % 3, ["low", "mid", "high"], ordered=True),
        "day": pd.date_range("2024-01-01", periods=120),
    }
)
x, z, k = (FRAME[name].to_numpy(float) for name in "xzk")


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("I(z - log(x))", [z - np.log(x)]),
        ("z * log(x) - log(x)", [z, z * np.log(x)]),
        ("cos(2*(x/4) - np.pi) + I(x * 2**-3)", [np.cos(x / 2 - np.pi), x / 8]),
        ("C(k // 60) + I(k * k)", [k >= 60, k * k]),
        ("I((x > 2) * (z > 0) + (z > 1))", [1.0 * (x > 2) * (z > 0) + (z > 1)]),
        ("""I(g == "it's") + I(g == 'b)')""", [FRAME["g"] == "it's", FRAME["g"] == "b)"]),
        ("I(2 < x < 3) + I(not z > 0 or x > 3)", [(x > 2) & (x < 3), (z <= 0) | (x > 3)]),
        ("I(size > 'low')", [np.arange(120) % 3 > 0]),
        ("day + I(day > '2024-01-31')", [19723 + np.arange(120), np.arange(120) > 30]),
        ("exp(`x`) + 2:z", [np.exp(x), 2 * z]),
    ],
)
def test_terms_equal_the_columns_built_by_hand(terms, columns):
    np.testing.assert_allclose(gather(f"y ~ {terms}", FRAME).X, np.column_stack(columns), atol=1e-14)


def test_names_that_are_numbers_or_nearly_alike():
    frame = FRAME.assign(**{"401k": x, "2020": FRAME["y"], "2015": z, "a b": x, "a.b": 100 * z})
    for formula in "`2020` ~ `401k` + `2015`", "2020 ~ 401k + 2015", "2020 ~ I(401k) + I(`2015`)":
        np.testing.assert_array_equal(gather(formula, frame).X, np.c_[x, z])
    found = gather("y ~ center(a b) + center(a.b)", frame).X
    np.testing.assert_allclose(found, np.c_[x - x.mean(), 100 * (z - z.mean())])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("x + x**2", r"only x.*I\(x\*\*2\)"),
        ("x + x:x", "only x"),
        ("x - z", "not there"),
        ("x / z", "a \\+ a:b"),
        ("where(g == 'A', z, x)", "No row of 'g' has the level 'A'"),
        ("bs(maximum(x, 3), df=6)", "knots"),
    ],
)
def test_likely_mistakes_are_pointed_out(terms, message):
    with pytest.warns(eq.EqrjaxWarning, match=message):
        gather(f"y ~ {terms}", FRAME)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("maximum(x, z, k)", "wrong arguments"),
        ("log(x, 2)", "wrong arguments"),
        ("I(x > 2 & z > 0)", "brackets round each comparison"),
        ("I(x > 'two')", "compares 'two' with numbers"),
        ("I(size > 'huge')", "no place in the order"),
        ("poly(k // 60, 2)", "from 2 different values"),
        ("bs(x, df=10**6)", "Lower its df"),
        ("(x + z + k)**40", "more than 1,000,000 terms"),
        ("C(g, contr.treatment('q'))", "names a level that no row has"),
        ("log(g)", "'g' is not numeric"),
        ("0", "neither an intercept nor a predictor"),
    ],
)
def test_refusals_name_their_cause(terms, message):
    with pytest.raises(eq.InputError, match=message):
        gather(f"y ~ {terms}", FRAME)


def test_a_natural_spline_gives_way_to_the_intercept():
    free, centred = (eq.qr(f"y ~ cr(x, {how})", FRAME) for how in ["df=5", "df=4, constraints='center'"])
    np.testing.assert_allclose(free.predict(), centred.predict(), atol=1e-7)


def test_a_spline_goes_on_past_the_data():
    frame = FRAME.assign(y=x**3)
    with pytest.warns(eq.EqrjaxWarning, match="2 of 3 rows lie outside"):
        found = eq.qr("y ~ bs(x, df=4)", frame).predict({"x": [0.9, 2, 4.1]})
    np.testing.assert_allclose(found, [0.9**3, 8, 4.1**3], atol=1e-6)
    with pytest.raises(eq.InputError, match="extrapolation='extend'"):
        eq.qr("y ~ bs(x, df=4, extrapolation='raise')", frame).predict({"x": 5})


@pytest.mark.parametrize("formula", ["y ~ g * h", "y ~ g:h", "y ~ 0 + g:h", "y ~ g / h"])
@pytest.mark.parametrize("lacking", ["a", "it's"])
def test_an_empty_cell_costs_only_its_own_coefficient(tmp_path, formula, lacking):
    frame = FRAME.assign(h=np.where((z > 0) | (FRAME["g"] == lacking), "u", "v"))
    with pytest.warns(eq.EqrjaxWarning, match=f"1 of the 6 cells.*no row has g = .{lacking}. and h = 'v'"):
        eq.qr(formula, frame, 0.301).save(tmp_path / "fit")
    fit = eq.load(tmp_path / "fit")
    own = frame.groupby(["g", "h"])["y"].transform(lambda y: np.quantile(y, 0.301, method="inverted_cdf"))
    np.testing.assert_allclose(fit.predict(frame), own, atol=1e-7)
    with pytest.raises(eq.InputError, match="no row of the fit had that"):
        fit.predict({"g": lacking, "h": "v"})


def test_an_empty_cell_does_not_excuse_another_dependence():
    frame = FRAME.assign(h=np.where((z > 0) | (FRAME["g"] == "a"), "u", "v"))
    frame.loc[(frame["g"] == "b)") & (frame["h"] == "v"), "x"] = 2.0
    with pytest.warns(eq.EqrjaxWarning, match="empty"), pytest.raises(eq.InputError, match="dependent"):
        gather("y ~ x * g * h", frame)


@pytest.mark.parametrize(
    "column",
    [
        pd.cut(x, [1, 2, 3, 4]),
        pd.qcut(z, 3),
        pd.Categorical(FRAME["day"].dt.date[np.arange(120) % 3]),
        pd.Categorical(FRAME["day"].dt.tz_localize("CET")[np.arange(120) % 3]),
        FRAME["day"].dt.to_period("M").clip(upper=pd.Period("2024-03")),
        pd.Categorical(pd.to_timedelta(np.arange(120) % 3, "h")),
    ],
    ids=["intervals", "quantiles", "dates", "instants", "periods", "durations"],
)
def test_any_kind_of_level_is_saved(tmp_path, column):
    frame = FRAME.assign(c=column)
    fit = eq.qr("y ~ c", frame)
    fit.save(tmp_path / "fit")
    frame.to_csv(tmp_path / "new.csv", index=False)
    for new in frame[5:8], frame[5:8].astype({"c": object}), eq.read_table(tmp_path / "new.csv")[5:8]:
        np.testing.assert_allclose(eq.load(tmp_path / "fit").predict(new), fit.predict()[5:8])


@pytest.mark.parametrize(
    "term",
    [
        *(
            "I(log(z) > 0)",
            "I(log(z) != 0)",
            "I(~(sqrt(z) > 1))",
            "I((log(z) > 0) | (x > 2))",
            "I(0 < log(z) < x)",
        ),
        *("where(log(z) > 0, 1, 0)", "where(log(z), 1, 0)", "C(log(z) > 0)", "where(log(z) > 0, 'a', 'b')"),
        *("I(where(log(z) > 0, 'a', 'b') == 'a')", "I(x * (log(z) > 0))", "scale(log(z))"),
    ],
)
def test_an_undefined_value_stays_undefined(term):
    with pytest.raises(eq.InputError, match=r"NaN|not a number|not finite"):
        gather(f"y ~ {term}", FRAME)


@pytest.mark.parametrize(
    "term",
    [
        *("I((z > 0) & (log(z) > 0))", "I(not (z <= 0 or log(z) <= 0))", "where(z > 0, log(z) > 0, 0)"),
        "I(where(z > 0, where(log(z) > 0, 'a', 'b'), 'c') == 'a')",
    ],
)
def test_an_undefined_value_that_cannot_matter_is_no_error(term):
    np.testing.assert_array_equal(gather(f"y ~ {term}", FRAME).X[:, 0], z > 1)


@pytest.mark.parametrize("dtype", ["float32", "float16"])
def test_a_narrow_column_equals_any_constant_that_it_was_made_from(dtype):
    thirds = np.arange(120) % 3
    frame = FRAME.assign(dose=(thirds / 3).astype(dtype), tenths=(thirds / 10).astype(dtype))
    np.testing.assert_array_equal(gather("y ~ I(dose > 1/3)", frame).X[:, 0], thirds == 2)
    assert gather("y ~ C(tenths)", frame).names == ("C(tenths)[T.0.1]", "C(tenths)[T.0.2]")


@pytest.mark.parametrize("term", ["C(dose)", "I(dose > 0.1)"])
def test_values_that_were_widened_from_float32_are_still_known(term):
    typed = FRAME.assign(dose=np.arange(120) % 3 / 10)
    narrow = typed.astype({"dose": "float32"})
    versions = typed, narrow, narrow.astype({"dose": float}), narrow.astype({"dose": "category"})
    for fitted, new in itertools.product(versions, repeat=2):
        if term == "C(dose)" or fitted is narrow:
            data = gather(f"y ~ {term}", fitted)
            np.testing.assert_array_equal(new_rows.predictors(data, new), data.X)


def test_a_fit_that_recorded_no_storage_goes_on_reading_the_stored_values():
    frame = FRAME.assign(dose=np.float32(np.arange(120) % 3 / 10))
    data = gather("y ~ I(dose > 0.1)", frame)
    data.coding.types["dose"] = data.coding.types["dose"]._replace(storage=None)
    np.testing.assert_array_equal(new_rows.predictors(data, frame)[:, 0], np.arange(120) % 3 > 0)


def test_float32_does_not_hide_a_nesting_or_a_censoring_limit():
    frame = FRAME.assign(year=np.float32(2000 + z), floor=np.float32(np.maximum(x, 2.3)))
    larger, smaller = (gather(f"y ~ {right}", frame) for right in ("poly(year, 2)", "year"))
    assert len(nested.restrictions(larger, smaller)) == 1
    for limit in np.log(2.3), np.log(np.float32(2.3)), np.log(float(np.float32(2.3))):
        np.testing.assert_array_equal(
            gather("log(floor) ~ z", frame, censor=(limit, None)).side < 0, x <= 2.3
        )


@pytest.mark.parametrize("right", ["g + x", "g * size"])
def test_levels_and_cells_of_weight_zero_are_as_if_absent(right):
    weights = ((FRAME["g"] != "a") | (FRAME["size"] != "mid")) & (z < 1)
    frame = FRAME.assign(g=FRAME["g"].where(z < 1, "0 first"))
    with pytest.warns(eq.EqrjaxWarning) as caught:
        found, expected = (
            gather(f"y ~ {right}", frame, weights=weights),
            gather(f"y ~ {right}", frame[weights]),
        )
    assert "Only rows of weight zero have the level '0 first'" in str(caught[0].message)
    assert found.names == expected.names
    np.testing.assert_array_equal(found.X[weights], expected.X)


def test_a_new_response_goes_through_the_formulas_transform_or_warns():
    data = gather("log(x) ~ z", FRAME)
    for y in FRAME[["x"]], {"x": x}, np.log(FRAME["x"]).rename("log(x)"):
        np.testing.assert_allclose(new_rows.with_responses(data, FRAME[["z"]], y, None).y, np.log(x))
    for y in x, FRAME["x"]:
        with pytest.warns(eq.EqrjaxWarning, match=r"read as 'log\(x\)', already computed"):
            np.testing.assert_array_equal(new_rows.with_responses(data, FRAME[["z"]], y, None).y, x)
    with pytest.warns(eq.EqrjaxWarning, match="already computed"):
        new_rows.responses(gather("log(x) + y ~ z", FRAME, multiple=True), np.ones((3, 2)))


def test_a_dependence_names_terms_and_not_their_dummies():
    frame = FRAME.assign(school=np.arange(120) % 20).eval("area = school ** 0.5")
    with pytest.raises(eq.InputError, match=r"'area' is constant within each level of C\(school\)\. "):
        gather("y ~ area + C(school)", frame)
    with pytest.raises(
        eq.InputError, match=r"combination of 'x', 'I\(x \+ area\)', the columns of C\(school\)\. "
    ):
        gather("y ~ x + I(x + area) + C(school)", frame)


def test_a_level_of_the_dropped_rows_is_said_to_be_one():
    frame = FRAME.copy()
    frame.loc[0, ["g", "y"]] = "rare", np.nan
    with pytest.warns(eq.EqrjaxWarning, match="Dropped 1"):
        data = gather("y ~ g", frame, missing="drop")
    with pytest.raises(eq.InputError, match=r"'rare'.*dropped 1 of its rows"):
        new_rows.predictors(data, frame)


def test_a_count_of_years_is_a_trend_and_no_identifier():
    for name, first in ("Year", 1), ("anno", 1900), ("t", 0):
        gather("y ~ .", {"y": z, name: first + np.arange(120)})
    with pytest.warns(eq.EqrjaxWarning, match="identifier"):
        gather("y ~ .", {"y": z, "patient": 1 + np.arange(120)})


@pytest.mark.parametrize("name", ["q", "quantile"])
@pytest.mark.parametrize("function", [eq.qr, eq.envelope_qr, eq.fit_many])
def test_other_names_for_the_level_point_to_tau(function, name):
    with pytest.raises(TypeError, match=f"as tau=, not as {name}="):
        function("y ~ x", FRAME, **{name: 0.9})


@pytest.mark.parametrize("other", ["Bad Ems.", "Bad  Ems", "\uff22ad Ems"])
def test_another_spelling_of_a_level_is_pointed_out(other):
    with pytest.warns(eq.EqrjaxWarning, match="differ only in case or spacing"):
        gather("y ~ g", FRAME.assign(g=["Bad Ems", other, "Ulm"] * 40))
