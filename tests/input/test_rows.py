"""Pairing rows, their units, and the forms that new rows can take."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse

import eqrjax as eq
from eqrjax._input.gather import gather
from eqrjax.sklearn import QuantileRegressor
from tests.support import LEVELS, simulate

pytestmark = pytest.mark.filterwarnings("error::eqrjax.EqrjaxWarning", "ignore:The solution is not unique")

X, Y = simulate()
FRAME = pd.DataFrame(X, pd.RangeIndex(1, 121), list("abcd")).assign(y=Y, e=np.exp(X[:, 0] / 9))
PREDICTORS = FRAME[list("abcd")]
ONES = pd.Series(1.0, FRAME.index)
GROUPS = pd.Series(np.arange(120) % 24, FRAME.index)
PAIRINGS = {
    "y": lambda move: gather(PREDICTORS, move(FRAME["y"])),
    "y beside a dict": lambda move: gather(dict(PREDICTORS), move(FRAME["y"])),
    "weights": lambda move: gather("y ~ a", FRAME, weights=move(ONES)),
    "weights beside y": lambda move: gather(X, FRAME["y"], weights=move(ONES)),
    "limit": lambda move: gather("y ~ a", FRAME, censor=(move(-99 * ONES), None)),
    "cluster": lambda move: eq.qr(PREDICTORS, Y).bootstrap(2, cluster=move(GROUPS)),
    "clusters": lambda move: eq.qr(PREDICTORS, Y).bootstrap(2, cluster=move(GROUPS).to_frame()),
    "mask": lambda move: eq.qr(PREDICTORS, Y).predict_interval(folds=[(move(GROUPS > 5), move(GROUPS <= 5))]),
}


@pytest.mark.parametrize("use", PAIRINGS.values(), ids=PAIRINGS)
def test_labels_that_disagree_are_noticed(use):
    use(lambda values: values.set_axis(values.index.astype(float)))
    with pytest.raises(eq.InputError, match="same row labels as the predictors in another order"):
        use(lambda values: values[::-1])
    with pytest.warns(eq.EqrjaxWarning, match="row labels of .* differ"):
        use(lambda values: values.reset_index(drop=True))


def test_labels_are_known_after_dropping_rows_and_saving(tmp_path):
    with pytest.warns(eq.EqrjaxWarning, match="Dropped 1"):
        eq.qr(PREDICTORS, FRAME["y"].mask(FRAME.index == 3), missing="drop").save(tmp_path / "fit")
    fit = eq.load(tmp_path / "fit")
    for labels in GROUPS, GROUPS.drop(3):
        fit._data.per_row(labels, "cluster")
    with pytest.warns(eq.EqrjaxWarning, match="differ from those of the data in 2 of 119"):
        fit._data.per_row(GROUPS.drop(5), "cluster")


@pytest.mark.parametrize("unit", ["s", "ms", "ns"])
def test_dates_and_durations_are_in_days(unit):
    days = np.arange(120.0) / 4
    waits = (6 * np.arange(120)).astype("m8[h]").astype(f"m8[{unit}]")
    dates = np.datetime64("1970-01-11", unit) + waits
    for form in np.asarray, pd.Series, pd.Index, lambda values: pd.Series(values, dtype="category"):
        data = gather(form(dates), form(waits), censor=(None, pd.Timedelta(days=40)))
        np.testing.assert_array_equal([data.X[:, 0], data.y, data.upper], [days + 10, days, 0 * days + 40])


def test_a_fit_says_its_unit_and_holds_new_rows_to_their_type():
    frame = pd.DataFrame(
        {"day": pd.date_range("2024-01-01", periods=120), "y": 2.0 * np.arange(120) + Y / 99}
    )
    for fit in eq.qr("y ~ day", frame), eq.qr(frame[["day"]], frame["y"]):
        assert "Measured in days, dates since 1970: 'day'" in repr(fit)
        assert fit.predict({"day": "2024-01-11"}) == pytest.approx(20, abs=0.2)
        with pytest.raises(eq.InputError, match="not a column of dates"):
            fit.predict({"day": [2024]})
    with pytest.raises(eq.InputError, match="not numeric"):
        eq.qr("y ~ a", FRAME).predict({"a": frame["day"]})


def test_a_series_goes_through_the_formula():
    fit = eq.qr("y ~ log(e)", FRAME)
    column = FRAME["e"][:3]
    for given in column, column.rename(None), pl.Series("e", column), pl.Series(column.to_numpy()):
        np.testing.assert_allclose(fit.predict(given), fit.predict()[:3])
    np.testing.assert_allclose(fit.predict(FRAME.iloc[2]), fit.predict()[2:3])
    np.testing.assert_allclose(fit.predict({"e": 1}), [fit.intercept])
    with pytest.warns(eq.EqrjaxWarning, match=r"read as the columns 'log\(e\)', already computed"):
        np.testing.assert_allclose(fit.predict([0.0]), [fit.intercept])
    with pytest.warns(eq.EqrjaxWarning, match="named 'a', and is taken to be 'e'"):
        fit.predict(column.rename("a"))


@pytest.mark.parametrize("data", [("y ~ b + c + d + log(e)", FRAME), (PREDICTORS, Y), (X, Y)], ids=range(3))
def test_incomplete_new_rows_get_nan_on_request(data):
    strict, lenient = eq.qr(*data, LEVELS), eq.qr(*data, LEVELS, missing="drop")
    new = (FRAME if isinstance(data[0], str) else PREDICTORS)[:4].assign(b=[0, np.nan, 1, None])
    for predict in lenient.predict, lenient.predict_interval, lambda X: strict.predict(X, missing="drop"):
        with pytest.warns(eq.EqrjaxWarning, match="2 of 4 new rows have a missing value"):
            found = predict(new)
        assert np.isnan(found[1::2]).all()
        np.testing.assert_allclose(found[::2], predict(new[::2]))
    for predict in strict.predict, lambda X: lenient.predict(X, missing="raise"):
        with pytest.raises(eq.InputError, match='missing="drop"'):
            predict(new)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.coo_array])
def test_sparse_predictors(form):
    expected = eq.qr(X, Y, LEVELS).predict()
    np.testing.assert_allclose(eq.qr(form(X), Y, LEVELS).predict(form(X)), expected)
    np.testing.assert_allclose(QuantileRegressor(LEVELS).fit(form(X), Y).predict(form(X)), expected)


def test_a_date_with_no_zone_is_in_that_of_its_column():
    frame = FRAME.assign(day=pd.date_range("2024-01-01", periods=120, tz="Europe/Berlin"))
    fit = eq.qr("y ~ day + I(day >= '2024-01-11')", frame)
    assert list(fit._data.X[9:11, 1]) == [0, 1]
    for day in (
        "2024-01-11",
        pd.Timestamp("2024-01-11"),
        "2024-01-10T23:00Z",
        frame["day"][11].tz_convert("UTC"),
    ):
        np.testing.assert_allclose(fit.predict({"day": day}), fit.predict()[10:11], rtol=1e-12)
