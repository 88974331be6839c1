"""Generated formulas, column names, storage types and indexes."""

import contextlib
import decimal
import os

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from formulaic import model_matrix

import eqrjax as eq
from eqrjax._input.formula.vocabulary import TRANSFORMS
from eqrjax._input.gather import gather
from eqrjax._input.new_rows import predictors
from tests.support import slow_case

pytestmark = pytest.mark.filterwarnings("ignore::eqrjax.EqrjaxWarning")

N = 120
# A longer search sets these.
FIRST, COUNT = (int(os.environ.get(f"EQRJAX_{name}", n)) for name, n in [("FIRST_SEED", 0), ("SEEDS", 60)])
SEEDS = [*range(FIRST, FIRST + COUNT // 4), *map(slow_case, range(FIRST + COUNT // 4, FIRST + COUNT))]
# Each width of design is a program to compile, so only these are fitted. The others stop at the design.
FITTED_WIDTHS = 2, 4, 5, 7
NAMES = [
    *(
        "a b",
        "a.b",
        "a_b",
        "a-b",
        "a b c",
        "cost ($)",
        "cost (%)",
        "401k",
        "2020",
        "0",
        "1",
        ".",
        "x:y",
        "x*",
    ),
    *("log", "C", "I", "np", "scale", "Sum", "Intercept", "in", "lambda", "True", "df", "f0", "_m0_", "TRUE"),
    *("µ", "é", "m²", "आय", "年龄", "it's", 'say "x"', "a\\b", "y ~ x", "{x}", "50%", "a|b", "log(x)", "(x"),
]
NUMERIC = [
    *("{a}", "{b}", "{k}", "{flag}", "{day}", "{wait}", "log({a})", "np.sqrt({a})", "I({b} - log({a}))"),
    *("I({k} * {k} * {k})", "I({k}**2 - 200)", "I(-{k})", "scale({a})", "scale({b})", "center({day})"),
    *("I(center({a}) * center({a}) + center({b}))", "scale({a} * {a})", "poly({b}, 2)", "bs({a}, df=4)"),
    *("cr({b}, df=3, constraints='center')", "I({size} > 'low')", "I({size} <= 'mid')", "I({g} == 'v')"),
    *("where({flag}, {a}, 0)", "I(({a} > 2) & ({b} < 0))", "I({day} >= '2021-01-01')", "maximum({b}, 0)"),
]
CATEGORICAL = [
    *("{g}", "{size}", "C({g})", "C({k} % 3)", "C({flag})", "C({g}, contr.sum)", "C({size}, contr.poly)"),
    *("C({g}, contr.treatment('w'))", "C({g}, Helmert)", "C({g}, levels=['w', 'u', 'v'])"),
]


def table(rng):
    return pd.DataFrame(
        {
            "y": rng.normal(size=N),
            # Single precision holds these exactly.
            "a": rng.integers(256, 1024, N) / 256,
            "b": rng.integers(-512, 512, N) / 256,
            "k": rng.integers(0, 120, N),
            "flag": rng.random(N) < 0.5,
            "g": rng.choice(list("uvw"), N).astype(object),
            "size": pd.Categorical.from_codes(rng.integers(0, 3, N), ["low", "mid", "high"], ordered=True),
            "day": np.datetime64("2020-01-01", "s") + rng.integers(0, 700, N).astype("m8[D]"),
            "wait": rng.integers(1, 200, N).astype("m8[h]").astype("m8[s]"),
        }
    )


def arrow(kind):
    return lambda column: column.astype(pd.ArrowDtype(kind))


FLOATS = [
    "float32",
    "Float64",
    object,
    "Sparse[float]",
    arrow(pa.float64()),
    lambda c: c.map(decimal.Decimal),
]
STORAGE = {
    "a": FLOATS,
    "b": FLOATS,
    "k": ["int8", "uint8", "Int16", "UInt64", "float32", object, arrow(pa.int8())],
    "flag": ["boolean", "int8", float, object, arrow(pa.bool_()), lambda c: c.map(str).str.upper()],
    "g": [
        *("string", "string[pyarrow]", "category", arrow(pa.string()), arrow(pa.large_string())),
        lambda c: c.astype(pd.CategoricalDtype(["t", "u", "v", "w"])),
    ],
    "size": [
        lambda c: c.cat.add_categories("huge"),
        lambda c: pd.Series(pd.arrays.ArrowExtensionArray(pa.array(c)), c.index),
    ],
    "day": [
        *("M8[ms]", "M8[ns]", object, arrow(pa.timestamp("us")), lambda c: c.dt.date),
        lambda c: c.dt.tz_localize("UTC"),
        lambda c: arrow(pa.date32())(c.dt.date),
    ],
    "wait": ["m8[ms]", "m8[ns]", object, arrow(pa.duration("us"))],
}
INDEXES = [
    pd.RangeIndex(N),
    pd.Index(np.arange(N)[::-1]),
    pd.Index(np.arange(N) % 7),
    pd.Index([f"r{i}" for i in range(N)], name="a"),
    pd.date_range("2000", periods=N),
    pd.MultiIndex.from_product([range(N // 4), list("pqrs")]),
]


def pick(rng, options):
    return options[rng.integers(len(options))]


def template(rng, numeric=NUMERIC, categorical=CATEGORICAL):
    def term():
        size = rng.choice([1, 2], p=[0.7, 0.3])
        factors = (pick(rng, categorical if rng.random() < 0.4 else numeric) for _ in range(size))
        return pick(rng, [":", " * "]).join(factors)

    return "{y} ~ " + " + ".join(term() for _ in range(rng.integers(1, 4))) + " - 1" * (rng.random() < 0.2)


def plainly(text, frame):
    return text.format(**{name: name for name in frame})


def stored_otherwise(rng, frame):
    def convert(name):
        how = pick(rng, STORAGE.get(name, [float]))
        return how(frame[name]) if callable(how) and not isinstance(how, type) else frame[name].astype(how)

    return pd.DataFrame({name: convert(name) for name in frame}).set_axis(pick(rng, INDEXES))


def renamed(rng, text, frame):
    names = dict(zip(frame, rng.choice(NAMES, frame.shape[1], replace=False).tolist(), strict=True))
    return text.format(**{old: f"`{new}`" for old, new in names.items()}), names


def design(formula, frame):
    try:
        return gather(formula, frame, intercept=True).X
    except eq.InputError:
        return None


def usable(seed, widths=range(1, 60)):
    """Return a generator, a frame and a formula for it whose design has one of these widths."""
    rng = np.random.default_rng(seed)
    frame = table(rng)
    while True:
        text = template(rng)
        found = design(plainly(text, frame), frame)
        if found is not None and found.shape[1] in widths:
            return rng, frame, text


@pytest.mark.parametrize("seed", SEEDS)
def test_storage_names_and_index_leave_the_design_as_it_is(seed):
    rng, frame, text = usable(seed)
    formula, names = renamed(rng, text, frame)
    expected = design(plainly(text, frame), frame)
    for other in stored_otherwise(rng, frame), pl.from_pandas(frame), pa.table(frame):
        if isinstance(other, pl.DataFrame):
            other = other.with_columns(pl.col("size").cast(pl.Enum(["low", "mid", "high"]))).rename(names)
        elif isinstance(other, pa.Table):
            other = other.rename_columns([names[name] for name in other.column_names])
        else:
            other = other.rename(columns=names)
        np.testing.assert_array_equal(gather(formula, other, intercept=True).X, expected, formula)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_rows_are_predicted_as_they_were_fitted(tmp_path, seed):
    rng, frame, text = usable(seed, FITTED_WIDTHS)
    formula, names = renamed(rng, text, frame)
    fit = eq.qr(formula, stored_otherwise(rng, frame).rename(columns=names))
    np.testing.assert_array_equal(fit.coef, eq.qr(plainly(text, frame), frame).coef)
    fit.save(tmp_path / "fit")
    for result in fit, eq.load(tmp_path / "fit"):
        rows = rng.choice(N, pick(rng, [1, 2, 5, 200]))
        new = stored_otherwise(rng, frame).iloc[rows, 1:].rename(columns=names)
        # An order need not come with the new rows.
        as_text = new.assign(**{names["size"]: frame["size"].astype(str).to_numpy()[rows]})
        for given in new, as_text.iloc[:, ::-1], as_text.to_dict("list"):
            np.testing.assert_allclose(result.predict(given), fit.predict()[rows], atol=1e-9, err_msg=formula)
        np.testing.assert_allclose(result.predict(as_text.iloc[0]), fit.predict()[rows[:1]], atol=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_design_is_the_one_that_formulaic_builds(seed):
    rng = np.random.default_rng(seed)
    frame = table(rng)
    numeric = [
        "{a}",
        "{b}",
        "log({a})",
        "poly({b}, 2)",
        "bs({a}, df=4, include_intercept=True)",
        "I({a} > 2)",
    ]
    while design(formula := plainly(template(rng, numeric), frame), frame) is None:
        pass
    data = gather(formula, frame, intercept=True)
    expected = model_matrix(formula, frame).rhs.drop(columns="Intercept", errors="ignore")
    expected = expected.drop(columns=expected.columns[list(data.coding.omitted)])
    assert data.names == tuple(expected.columns)
    np.testing.assert_allclose(data.X, expected.to_numpy(float), atol=1e-12)


def damaged(rng, frame):
    name = pick(rng, list(frame))
    odd = pick(rng, [np.nan, None, pd.NA, pd.NaT, np.inf, "word", "", "1", [1], {"a": 1}, 1j, b"x", 10**400])
    cells = frame[name].astype(object).to_numpy().copy()
    for row in rng.choice(N, pick(rng, [1, N // 2, 20 * N])):
        cells[row] = odd
    swapped = frame[pick(rng, list(frame))].array
    return pick(
        rng,
        [
            frame.assign(**{name: pd.Series(cells, frame.index, dtype=object)}),
            frame.assign(**{name: swapped}),
            frame.drop(columns=name),
            frame[: rng.integers(3)],
        ],
    )


def garbled(rng, formula):
    pieces = [
        *"()[]{}`'\"~+-*/:^|&.,=<>%\\ 01",
        "**",
        "C(",
        "bs(",
        " in ",
        "[]",
        ", 99",
        ", 'u'",
        "None",
        "a",
        "g",
    ]
    for _ in range(rng.integers(1, 3)):
        at = rng.integers(len(formula) + 1)
        formula = formula[:at] + pick(rng, pieces) * (rng.random() < 0.7) + formula[at + rng.integers(3) :]
    return formula


@pytest.mark.parametrize("seed", SEEDS)
def test_any_failure_is_an_input_error(seed):
    rng, frame, text = usable(seed, FITTED_WIDTHS)
    formula = plainly(text, frame)
    fit = eq.qr(formula, frame)
    for _ in range(8):
        bad = damaged(rng, stored_otherwise(rng, frame))
        for arguments in (garbled(rng, formula), frame), (formula, bad), (bad.iloc[:, 1:5], bad.iloc[:, 0]):
            with contextlib.suppress(eq.InputError):
                data = gather(*arguments, missing=pick(rng, ["raise", "drop"]), intercept=True)
                assert np.isfinite(data.X).all() and np.isfinite(data.y).all()
        with contextlib.suppress(eq.InputError):
            assert np.isfinite(fit.predict(bad)).all()


NARROW = [
    "float32",
    "Float32",
    "Sparse[float32]",
    arrow(pa.float32()),
    lambda c: pd.Series([*c.to_numpy("f4")], dtype=object),
]
WITH_DECIMALS = [
    *("I({a} > 2.3)", "I({a} <= 2.3)", "I({a} == 2.3)", "I(-0.7 < {b} < 0.3)", "floor({a} * 10)"),
    *("where({b} + 0.1 >= 0.4, {a}, 0)", "C({a} > 1.1)", "C({b}, contr.treatment(0.3))", "I({a} > {b} + 2)"),
]


@pytest.mark.parametrize("seed", SEEDS)
def test_decimals_mean_the_same_in_single_precision(seed):
    rng = np.random.default_rng(seed)
    frame = table(rng).assign(a=rng.integers(10, 40, N) / 10, b=rng.choice([-0.7, 0.1, 0.3, 0.6], N))
    frame.loc[:9, "a"] = 2.3
    terms = [t for t in NUMERIC if "{a}" in t or "{b}" in t]
    formula = plainly(f"y ~ {WITH_DECIMALS[seed % len(WITH_DECIMALS)]} + {terms[seed % len(terms)]}", frame)
    how = pick(rng, NARROW)
    narrow = frame.assign(**{n: how(frame[n]) if callable(how) else frame[n].astype(how) for n in "ab"})
    expected = gather(formula, frame, intercept=True, wide=True)
    for stored in narrow, pl.from_pandas(frame).cast({pl.Float64: pl.Float32}):
        found = gather(formula, stored, intercept=True, wide=True)
        assert found.names == expected.names
        # A column that stands alone keeps its stored values.
        for values in found.X, predictors(found, frame), predictors(expected, stored):
            np.testing.assert_allclose(values, expected.X, rtol=1e-7, atol=1e-12, err_msg=formula)


STATEFUL = [
    *("center(a)", "scale(a)", "scale(a, center=False)", "scale(a, center=2, ddof=0)", "standardize(a)"),
    *("scale(poly(a, 2))", "scale(a, scale=False)", "poly(a, 4)", "poly(a, 2, raw=True)", "bs(a, df=6)"),
    *(
        "bs(a, knots=[2])",
        "bs(a, df=5, lower_bound=0, upper_bound=1000)",
        "bs(k % 2 * b, df=6)",
        "cr(a, df=4)",
    ),
    *("bs(a, df=5, upper_bound=3, extrapolation='clip')", "cc(a, df=4)", "cr(a, df=3, constraints='center')"),
    *("cc(a, df=3, constraints='center')", "I(scale(a) > 0.5)", "bs(scale(a), df=4):center(b)"),
]


def test_every_transform_is_tried_with_weights():
    assert all(any(f"{name}(" in term for term in STATEFUL) for name in TRANSFORMS)


@pytest.mark.parametrize("term", STATEFUL)
@pytest.mark.parametrize("seed", SEEDS[:2])
def test_a_transform_counts_a_row_as_often_as_its_weight(seed, term):
    rng = np.random.default_rng(seed)
    frame = table(rng)
    weights = rng.integers(0, 4, N) * np.where(frame["a"] < 2, 5, 1)
    frame.loc[weights == 0, ["a", "y"]] = 999
    rows, formula = np.arange(N).repeat(weights), f"scale(y) ~ {term}"

    def columns(stored, rows=slice(None), **options):
        data = gather(formula, stored, intercept=True, wide=True, **options)
        return np.column_stack([data.y, data.X])[rows]

    found = columns(stored_otherwise(rng, frame), rows, weights=weights)
    np.testing.assert_allclose(found, columns(frame.iloc[rows]), atol=1e-9)
    # Sampling weights have no scale, and equal ones are none.
    equal = columns(frame, weights > 0, weights=(weights > 0) / 7, weight_type="sampling")
    np.testing.assert_allclose(equal, columns(frame[weights > 0]), atol=1e-9)
