"""The warnings that a fit is one of many as good, or that a slope rests on one row."""

import warnings

import numpy as np
import pandas as pd
import pytest

import eqrjax as eq
from tests.support import simulate

X, Y = simulate()


def said(work):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        work()
    return [str(each.message) for each in caught if issubclass(each.category, eq.EqrjaxWarning)]


def two_groups(n, gap):
    """Any value in the gap is a median of the second group. The first's median is nearly a point."""
    half = np.linspace(0.001, 1, n // 4)
    return np.repeat([0.0, 1], n // 2), np.concatenate([-half, half, -half - gap / 2, half + gap / 2])


@pytest.mark.parametrize(("n", "dtype"), [(120, "float64"), (120, "float32"), (2000, "float64")])
def test_a_solution_that_is_not_unique_says_so_once_if_it_matters(n, dtype):
    (message,) = said(lambda: str(eq.qr(*two_groups(n, 3), [0.5, 0.3037], dtype=dtype)))
    assert "not unique at tau = 0.5. " in message and "at least 3 in the slope of 'x0'" in message
    assert not said(lambda: str(eq.qr(*two_groups(n, 0), [0.5, 0.3037], dtype=dtype)))


def test_a_gap_beside_a_unique_solution_is_no_reason_to_warn():
    x, y = two_groups(120, 3)
    weights = np.ones(120)
    weights[-1] = 2
    assert not said(lambda: eq.qr(x, y, weights=weights))
    assert not said(lambda: eq.qr(X, Y, np.arange(1, 20) / 20))


@pytest.mark.parametrize("function", [eq.qr, eq.smoothed_qr])
def test_a_slope_that_one_row_decides_is_named_once(function):
    frame = pd.DataFrame(X).add_prefix("x").assign(y=Y)
    frame.loc[7, "x2"] = 999
    fit = function("y ~ .", frame)
    (message,) = said(lambda: (fit.summary(), fit.std_errors(fit.kinds[-1])))
    assert "decides the slope of 'x2': see position 7 " in message
    for weight in 0, 5:
        assert not said(function("y ~ .", frame, weights=np.where(frame.index == 7, weight, 1)).summary)


def test_uncrossed_curves_are_the_sorted_ones():
    fit = eq.qr(X, Y, [0.55, 0.45, 0.5])
    new = 20 * X[:9]
    assert fit.crossings(new)
    plain, found = (
        fit.predict_frame(new, noncrossing=flag).sort_values(["row", "tau"]) for flag in (False, True)
    )
    for column in "estimate", "lower", "upper":
        np.testing.assert_array_equal(found[column], np.sort(plain[column].to_numpy().reshape(9, 3)).ravel())
    np.testing.assert_array_equal(found["se"], plain.sort_values(["row", "estimate"])["se"])
    for flag in False, True:
        lines = fit.plot_quantiles(0, at={"x1": 50}, noncrossing=flag, band=True).axes[0].lines
        assert (np.diff([line.get_ydata() for line in lines], axis=0) >= 0).all() == flag
