import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest

import eqrjax as eq
from eqrjax._input.formula import parsing
from eqrjax._input.formula.terms import written
from tests.support import LEVELS, simulate

X, Y = simulate()
FRAME = pd.DataFrame(
    {
        "y": Y,
        "a": X[:, 0],
        "b.c": np.exp(X[:, 1] / 9),
        "d é": X[:, 2],
        "g": np.resize(list("uvw"), 120),
        "k": np.arange(120) % 3,
    }
)
DUMMIES = np.eye(3)[FRAME["k"], 1:]


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("y ~ a + log(b.c) + g", [X[:, 0], X[:, 1] / 9, DUMMIES]),
        ("y ~ `d é` + I(a**2) + C(k)", [X[:, 2], X[:, 0] ** 2, DUMMIES]),
        ("y ~ . - k - g + sqrt(b.c)", [X[:, 0], FRAME["b.c"], X[:, 2], np.sqrt(FRAME["b.c"])]),
        ("y ~ a * d é + np.abs(a)", [X[:, 0], X[:, 2], np.abs(X[:, 0]), X[:, 0] * X[:, 2]]),
    ],
)
@pytest.mark.parametrize(
    "convert", [pd.DataFrame, lambda f: pl.DataFrame(f.to_dict("list"))], ids=["pandas", "polars"]
)
def test_formula_equals_the_columns_built_by_hand(formula, columns, convert):
    fit, expected = eq.qr(formula, convert(FRAME), LEVELS), eq.qr(np.column_stack(columns), Y, LEVELS)
    np.testing.assert_allclose(fit.coef, expected.coef, atol=1e-7)
    np.testing.assert_allclose(
        fit.predict(convert(FRAME.iloc[4:5, ::-1])), expected.predict()[4:5], atol=1e-7
    )


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ poly(a, 2) + scale(b.c):g",
        "y ~ C(k) + a + k:a + I(k * a**2)",
        "y ~ bs(a, df=4) + C(k, contr.sum)",
        "y ~ cr(a, df=3, constraints='center') + C(g, contr.treatment('v'))",
    ],
)
def test_what_transforms_learn_survives_saving(tmp_path, formula):
    fit = eq.qr(formula, FRAME, LEVELS)
    fit.save(tmp_path / "fit")
    np.testing.assert_allclose(
        eq.load(tmp_path / "fit").predict(FRAME[7:9].drop(columns="y")), fit.predict()[7:9]
    )


def test_arrays_and_frames_of_every_kind():
    expected = eq.qr(X, Y, LEVELS)
    assert expected.names == ("x0", "x1", "x2", "x3")
    named = eq.qr(pl.DataFrame(X, schema=list("abcd")), pl.Series("price", Y), LEVELS)
    assert named.names == tuple("abcd")
    np.testing.assert_array_equal(named.coef, expected.coef)
    np.testing.assert_allclose(
        named.predict(pd.DataFrame(X[:, ::-1], columns=list("dcba")).assign(extra="z")), expected.predict(X)
    )
    np.testing.assert_allclose(
        eq.qr(jnp.asarray(X), list(Y), jnp.array(LEVELS)).coef, expected.coef, atol=1e-4
    )
    np.testing.assert_allclose(named.predict(X[0]), expected.predict()[:1])


def test_prediction_names_what_is_wrong():
    fit = eq.qr("y ~ a + log(b.c) + g", FRAME, LEVELS)
    for rows, message in [
        (FRAME.drop(columns=["a", "g"]), "no column 'a', 'g'"),
        (FRAME.assign(g="new"), "'g' has the level 'new'"),
        (FRAME.assign(a=np.nan), "'a' of the new data has a missing value"),
        (FRAME.assign(a="word"), "'a' of the new data is not numeric"),
        (FRAME.assign(**{"b.c": -1.0}), "log.*row 0"),
        (X[:, :2], "X has 2 columns, but the fit has 4"),
    ]:
        with pytest.raises(eq.InputError, match=message):
            fit.predict(rows)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a + nothing", "no column 'nothing'"),
        ("y a", "needs one ~"),
        ("y ~ a + (", "cannot be read"),
        ("y ~ a | g | k", "may have one"),
        ("g ~ a", "response 'g' is not numeric"),
        ("y + a ~ k", "use directional_qr"),
        ("y ~ I(a^2)", r"Write \*\*"),
        ("y ~ log(a)", "'log\\(a\\)' of X has a missing value"),
        ("y ~ g + C(k)", "linearly dependent"),
        ("y - a ~ k", "arithmetic on its left"),
        ("y ~ . - kk", "no column 'kk'"),
        ("y ~ a + y", "also among the predictors"),
        ("y ~ factor(k)", r"Write C\("),
        ("y ~ C(g, 'v')", "cannot be applied"),
        ("y ~ print(a)", r"uses print\(\)"),
        ("y ~ I(a.to_csv('x'))", r"uses a.to_csv\(\)"),
        ("y ~ np.load(a)", r"uses np.load\(\)"),
        ("y ~ I(a * 9**9**9)", "infinite value"),
        ("y ~ I([v for v in a])", "uses"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(eq.InputError, match=message):
        eq.qr(formula, FRAME)


def test_the_dot_points_out_identifiers():
    frame = pd.DataFrame(X[:, :3]).add_prefix("x").assign(y=Y)
    with pytest.warns(eq.EqrjaxWarning, match="'patient', which looks like an identifier"):
        eq.qr("y ~ .", frame.assign(patient=np.arange(1, 121)), LEVELS)
    with pytest.raises(eq.InputError, match="'name', which looks like an identifier"):
        eq.qr("y ~ .", frame.assign(name=[f"n{i}" for i in range(120)]))


def test_levels_match_whether_they_come_as_text_or_as_numbers():
    frame = FRAME.assign(g=np.resize(["1", "A", "B", "C"], 120), flag=np.arange(120) % 5 == 0)
    fit = eq.qr("y ~ g + flag", frame, LEVELS)
    np.testing.assert_allclose(fit.predict({"g": [1], "flag": ["TRUE"]}), fit.predict()[:1])


def test_the_parser_returns_the_parts_after_each_bar():
    frame = pd.DataFrame(np.eye(6), columns=["y", "x", "p|q", "year", "d", "z"])
    parsed = parsing.parse("y ~ . + I((x > 0) | (x < -1)) | `p|q` + year | d ~ z + log(z)", frame, (), False)

    def names(terms):
        return [written(term) for term in terms]

    # The dot leaves out what the other parts use, and the intercept is the first part's to drop.
    assert names(parsed.predictors) == ["x", "I((x > 0) | (x < -1))"]
    assert [tuple(map(names, part)) for part in parsed.parts] == [
        ([], ["p|q", "year"]),
        (["d"], ["z", "log(z)"]),
    ]
    for formula, message in [
        ("y ~ x |", "one is empty"),
        ("y ~ x | .", "only in the first"),
        ("y ~ x | nothing", "no column 'nothing'"),
        ("y ~ x + (1 | z)", "within brackets"),
        ("y | d ~ x", "needs one ~"),
    ]:
        with pytest.raises(eq.InputError, match=message):
            parsing.parse(formula, frame, ())
