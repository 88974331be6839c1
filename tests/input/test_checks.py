"""Every model refuses bad input, and names the column, row or argument."""

import numpy as np
import pandas as pd
import pytest

import eqrjax as eq
from tests.support import LEVELS, simulate

ARRAY, Y = simulate()
FRAME = pd.DataFrame(ARRAY, columns=list("abcd"))


def directional(X, y, tau, **options):
    return eq.directional_qr(np.c_[y, np.sin(np.arange(len(y)))], X, tau=tau, **options)


def changed(values, row, value):
    return np.where(np.arange(len(values)) == row, value, values)


MODELS = [
    eq.qr,
    eq.smoothed_qr,
    eq.envelope_qr,
    eq.reduced_rank_qr,
    eq.composite_qr,
    eq.bayes_qr,
    eq.bayes_envelope_qr,
    directional,
]
BAD = {
    "nan in X": (
        {"X": FRAME.assign(c=changed(FRAME["c"], 7, np.nan))},
        r"1 of 120 rows.*NaN.*row 7 of 'c'.*missing=\"drop\"",
    ),
    "infinity in X": (
        {"X": FRAME.assign(b=changed(FRAME["b"], 3, np.inf))},
        "'b' of X has an infinite value in row 3",
    ),
    "nan in y": ({"y": changed(Y, 11, np.nan)}, "row 11 of 'y"),
    "infinity in y": ({"y": changed(Y, 11, -np.inf)}, "infinite value in row 11"),
    "lengths": ({"y": Y[1:]}, "X has 120 rows but [yY] has 119"),
    "tau at the edge": ({"tau": [0.5, 1.0]}, "tau must lie strictly between 0 and 1, but holds 1"),
    "tau in percent": ({"tau": [10, 90]}, "0.9 for 90%"),
    "tau nan": ({"tau": [0.5, np.nan]}, "tau must lie"),
    "tau empty": ({"tau": []}, "tau must be"),
    "constant": ({"X": FRAME.assign(b=0.1)}, "'b' is constant"),
    "constant where weighted": (
        {"X": FRAME.assign(b=changed(0 * Y, 0, 1)), "weights": changed(1 + 0 * Y, 0, 0)},
        "'b' is constant among",
    ),
    "dependent": (
        {"X": FRAME.assign(e=2 * FRAME["a"] - 1e-2 * FRAME["d"] + 5)},
        "'e' is a combination of 'a', 'd'\\.",
    ),
    "dependent in float32": (
        {"X": FRAME.assign(e=FRAME["a"] + FRAME["b"]).astype("float32")},
        "'e' is a combination of 'a', 'b'\\.",
    ),
    "few rows": ({"X": FRAME[:5], "y": Y[:5]}, "4 predictors, which need at least 6 rows, but there are 5"),
    "no rows": ({"X": FRAME[:0], "y": Y[:0]}, "no rows"),
    "negative weight": (
        {"weights": changed(1 + 0 * Y, 9, -2)},
        "weights must not be negative, but row 9 has -2",
    ),
    "weights' length": ({"weights": np.ones(3)}, "weights has shape"),
    "zero weights": ({"weights": np.zeros(120)}, "All the weights are zero"),
    "text column": ({"X": FRAME.assign(g="u")}, "'g' of X is not numeric"),
    "stray word": (
        {"X": FRAME.assign(a=[*FRAME["a"][:-1].astype(str), "oops"])},
        "'a' is numeric, but row 119 holds 'oops'",
    ),
    "repeated name": ({"X": FRAME.set_axis(list("abca"), axis=1)}, "more than one column named 'a'"),
    "complex": ({"X": ARRAY + 1j}, "real numbers"),
    "dtype": ({"dtype": "float16"}, "dtype must be"),
    "too wide": ({"X": np.zeros((120, 2001))}, "limits are 2,000 predictors"),
}


@pytest.mark.parametrize("model", MODELS, ids=lambda model: model.__name__)
@pytest.mark.parametrize(("changes", "message"), BAD.values(), ids=BAD)
def test_bad_data(model, changes, message):
    with pytest.raises(eq.InputError, match=message):
        model(**({"X": FRAME, "y": Y, "tau": LEVELS} | changes))


@pytest.mark.parametrize("model", [eq.envelope_qr, eq.bayes_envelope_qr])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"dim": 5}, "dim must be an integer from 0 to 4"),
        ({"dim": -1}, "dim must be"),
        ({"dim": 1.5}, "dim must be"),
        ({"dim": "best"}, "dim must be"),
        ({"dim": 4, "keep": "a"}, "from 0 to 3"),
        ({"dim": [1, 2, 3]}, "dim has 3 entries but tau has 2"),
        ({"keep": ["z"]}, "keep names 'z'"),
        ({"keep": range(4)}, "No predictor is left"),
        ({"rule": "aic"}, "rule must be one of"),
        ({"seed": -1}, "seed must be"),
        ({"weights": np.full(120, 1 / 120)}, "weights count repeated rows"),
    ],
)
def test_bad_envelope_arguments(model, options, message):
    with pytest.raises(eq.InputError, match=message):
        model(FRAME, Y, LEVELS, **options)


@pytest.mark.parametrize("model", [eq.bayes_qr, eq.bayes_envelope_qr])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"y": 0 * Y, "censor": (0, None)}, "Every row of y is censored"),
        ({"censor": (None, 3.0)}, r"in row \d+, above the upper limit 3"),
        ({"censor": (1, 0)}, "not below the upper"),
        ({"censor": 0}, "must be a pair"),
        ({"event": 1 + (Y > 0)}, r"holds 1, 2\. R codes .* not guessed.*status == 2"),
        ({"event": np.arange(len(Y)) % 3}, r"holds 0, 1, 2\. Say which"),
        ({"event": 0 * Y}, "Every row of y is censored.*marks an event"),
        ({"event": True}, "event has shape"),
        ({"event": "died"}, "needs a formula"),
        ({"event": Y > 0, "censor": (None, 99)}, "not both"),
        ({"censor": (np.where(Y < -3, Y, -np.inf), np.where(Y > 6, Y, np.inf))}, "both sides.*event="),
        ({"censor": (np.zeros(3), None)}, r"censor\[0\] has shape"),
        ({"y": 0 * Y}, "is constant"),
        ({"draws": 10**10}, r"would need about [\d,.]+ GB.*fewer draws"),
        ({"chains": 0}, "chains must be"),
        ({"prior": {"scale": 1}}, "must be an eqrjax.Prior"),
        ({"prior": eq.Prior(coef_mean=1)}, "no effect without"),
        ({"prior": eq.Prior(coef_cov=np.ones((4, 4)) - 0.5 * np.eye(4))}, "positive definite"),
        ({"prior": eq.Prior(coef_cov=np.ones(3))}, "shape"),
        ({"prior": eq.Prior(scale_rate=-1)}, "must be positive"),
        ({"prior": eq.Prior(chart_mean=0.0)}, "no envelope|one integer dim"),
    ],
)
def test_bad_bayesian_arguments(model, options, message):
    with pytest.raises(eq.InputError, match=message):
        model(**({"X": FRAME, "y": Y} | options))


def test_rows_in_another_order_are_not_silently_matched():
    with pytest.raises(eq.InputError, match="another order"):
        eq.qr(FRAME, pd.Series(Y)[::-1])


def test_dropping_missing_rows_reports_them():
    weights = np.resize([1.0, 2], 122)
    frame = pd.concat(
        [FRAME.assign(y=Y)[:5], pd.DataFrame({"y": [1.0, np.nan]}), FRAME.assign(y=Y)[5:]], ignore_index=True
    )
    with pytest.warns(eq.EqrjaxWarning, match="Dropped 2 of 122 rows.*row 5, row 6"):
        fit = eq.qr("y ~ .", frame.assign(w=weights), LEVELS, weights="w", missing="drop")
    assert list(fit.dropped) == [5, 6]
    assert fit.names == tuple("abcd")
    np.testing.assert_allclose(fit.coef, eq.qr(FRAME, Y, LEVELS, weights=np.delete(weights, [5, 6])).coef)


def test_a_fit_keeps_its_own_copy_of_the_data():
    X, y = ARRAY.copy(), Y.copy()
    fit = eq.qr(X, y, LEVELS)
    X[:], y[:] = 0, 0
    np.testing.assert_array_equal(fit.se, eq.qr(ARRAY, Y, LEVELS).se)
