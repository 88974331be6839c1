"""Typed formats, statistical offices' exports, and rows of totals."""

import gzip
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import eqrjax as eq
from eqrjax._input.files import formats, summaries
from eqrjax._input.gather import gather
from tests.input.test_files import read

# Written by R 4.2, with saveRDS, save and haven's write_sas.
FORMATS = Path(__file__).parents[1] / "data" / "formats"
CODED = pd.DataFrame(
    {
        "y": [12.0, 9, 14, 11, 15, 10, 16, 8],
        "state": ["01", "06", "36", "01", "06", "36", "01", "06"],
        "zone": ["NA", "EU", "AS", "NA", "EU", "AS", "AS", "NA"],
        "educ": [1.0, 2, 3, 4, 5, 6, 7, 7],
    }
)
WRITERS = {
    "t.parquet": CODED.to_parquet,
    "t.feather": CODED.to_feather,
    "t.dta": lambda path: CODED.to_stata(path, write_index=False),
    "t.xlsx": lambda path: CODED.to_excel(path, index=False),
    "t.sav": lambda path: pyreadstat.write_sav(CODED, path),
    "t.por": lambda path: pyreadstat.write_por(CODED, path),
    "t.xpt": lambda path: pyreadstat.write_xport(CODED, path),
}


@pytest.mark.filterwarnings("error::eqrjax.EqrjaxWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_text_in_a_typed_format_stays_text(tmp_path, name):
    WRITERS[name](tmp_path / name)
    frame = eq.read_table(tmp_path / name).rename(columns=str.lower)
    if name == "t.xlsx":
        # A workbook has no missing value of its own, so people type one.
        assert frame["zone"].isna().sum() == 3
        frame["zone"] = frame["zone"].fillna("NA")
    data = gather("y ~ state + zone + educ", frame)
    assert data.names == ("state[T.06]", "state[T.36]", "zone[T.EU]", "zone[T.NA]", "educ")
    np.testing.assert_allclose(data.y, CODED["y"])


def test_other_digits_stored_as_text_are_explained(tmp_path):
    CODED.assign(state=["10", "9"] * 4, y=CODED["y"].astype(str)).to_parquet(tmp_path / "t")
    frame = eq.read_table(tmp_path / "t")
    with pytest.warns(eq.EqrjaxWarning, match="'y' is stored as text|codes of categories"):
        assert gather("y ~ state", frame).names == ("state[T.10]",)
        assert list(gather("y ~ I(1 * state)", frame).X[:2, 0]) == [10, 9]


@pytest.mark.parametrize("name", ["t.dta", "t.sav"])
def test_a_few_labels_leave_numbers_as_they_are(tmp_path, name):
    frame = CODED.assign(sex=[1.0, 2] * 4)
    labels = {"educ": {7: "7 or more"}, "sex": {1: "male", 2: "female"}}
    if name == "t.dta":
        frame.to_stata(tmp_path / name, write_index=False, value_labels=labels)
    else:
        pyreadstat.write_sav(frame, tmp_path / name, variable_value_labels=labels)
    with pytest.warns(eq.EqrjaxWarning, match="'educ' is read as its numbers.*7 or more"):
        data = gather("y ~ educ + sex", eq.read_table(tmp_path / name))
    assert data.names == ("educ", "sex[T.female]")
    np.testing.assert_array_equal(data.X[:, 0], CODED["educ"])
    assert eq.read_table(tmp_path / name, missing=7)["educ"].isna().sum() == 2


@pytest.mark.parametrize("name", ["frame.rds", "workspace.RData", "frame.sas7bdat.gz"])
def test_files_from_r_and_sas(name):
    frame = eq.read_table(FORMATS / name)
    np.testing.assert_array_equal(
        frame[["y", "n"]].astype(float).T, [[1.5, np.nan, 3.25, 4], [1, 2, np.nan, 8]]
    )
    assert list(frame["code"]) == ["01", "06", "01", "36"]
    assert list(frame["day"].dropna().astype(str)) == ["2023-01-03", "2023-02-01", "1960-05-05"]
    if "sas" not in name:
        assert list(frame["g"].cat.categories) == ["low", "high"]
        assert frame["at"].iloc[0] == pd.Timestamp("2023-01-03 12:00")
        assert frame["wait"].iloc[2] == pd.Timedelta(days=1.5)


@pytest.mark.parametrize(
    ("content", "module", "message"),
    [
        (b"$FL2@(#)", "pyreadstat", "SPSS format.*pip install pyreadstat"),
        ((FORMATS / "frame.sas7bdat.gz").read_bytes(), "pyreadstat", "SAS format.*pip install pyreadstat"),
        ((FORMATS / "frame.rds").read_bytes(), "rdata", "R format.*pip install rdata"),
        (b"\xd0\xcf\x11\xe0", "python_calamine", "xls format.*pip install python-calamine"),
    ],
    ids=["SPSS", "SAS", "R", "xls"],
)
def test_a_missing_reader_is_named(tmp_path, monkeypatch, content, module, message):
    with pytest.raises(eq.InputError, match="cannot be read as"):
        read(tmp_path, content[:60])
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(eq.InputError, match=message):
        read(tmp_path, content)


def test_unpacking_stops_at_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "MOST_FILE_BYTES", 10**6)
    with pytest.raises(eq.InputError, match="holds more than"):
        read(tmp_path, gzip.compress(b"1,2\n" * 10**6))


EXPORTS = {
    "World Bank, bulk": (
        '"Data Source","Indicators",\n\n"Last Updated Date","2024-01-01",\n\n'
        '"Country Name","geo","2019","2020",\n'
        '"Aa, The","AA","","",\n"Bb","BB","1.5","7",\n"Cc","CC","4","9",\n'
    ),
    "World Bank, DataBank": (
        "Country Name,geo,2019 [YR2019],2020 [YR2020]\nAa,AA,..,..\nBb,BB,1.5,7\nCc,CC,4,9\n,,,\n,,,\n"
        "Data from database: Indicators,,,\nLast Updated: 01/01/2024,,,\n"
    ),
    "Eurostat, bulk": (
        "freq,geo\\TIME_PERIOD\t2019 \t2020 \nA,AA\t: \t: c\nA,BB\t1.5 p\t7 \nA,CC\t4 bep\t9 \n"
    ),
    "Eurostat, sheet": (
        "Dataset:,Wages,,,\nLast updated:,01/01/2024,,,\n,,,,\nTIME,2019,,2020,\nAA,:,,:,c\nBB,1.5,p,7,\n"
        "CC,4,,9,e\n,,,,\nSpecial value,,,,\n:,not available,,,\n"
    ),
}


@pytest.mark.filterwarnings("ignore:.*notes below the table")
@pytest.mark.parametrize("name", EXPORTS)
def test_exports_with_a_column_for_each_year(tmp_path, name):
    frame = read(tmp_path, EXPORTS[name])
    assert [name[:4] for name in frame.columns[-2:]] == ["2019", "2020"]
    assert list(frame.iloc[:, -3]) == ["AA", "BB", "CC"]
    np.testing.assert_array_equal(frame.iloc[:, -2:], [[np.nan, np.nan], [1.5, 7], [4, 9]])


def test_a_first_row_of_years_is_data_under_a_header(tmp_path):
    assert len(read(tmp_path, "name,born,died\nAnn,1901,1990\nBo,1850,\nCy,950,1020\n")) == 3


def test_other_marks_of_a_missing_value(tmp_path):
    content = "y;x\n1,5;n.d.\n-99,0;2\n3,5;-99\n4,5;7\n"
    with pytest.raises(eq.InputError, match=r"line 2 holds 'n.d.'.*--missing"):
        gather("y ~ x", read(tmp_path, content))
    found = read(tmp_path, content, missing=["N.D.", -99])
    np.testing.assert_array_equal(found.T, [[1.5, np.nan, 3.5, 4.5], [np.nan, 2, np.nan, 7]])


def ordinary_table(rng):
    n = rng.choice([5, 8, 20, 200])
    kinds = [
        lambda: rng.normal(size=n).round(rng.integers(4)),
        lambda: rng.lognormal(3, 1.5, n).round(),
        lambda: rng.integers(0, rng.choice([2, 5, 50]), n),
        lambda: np.arange(n),
    ]
    columns = {f"x{j}": kinds[rng.integers(4)]() for j in range(rng.integers(2, 8))}
    return pd.DataFrame(columns | {"name": [f"r{i}" for i in range(n)], "g": rng.choice(list("abc"), n)})


def test_ordinary_rows_are_seldom_taken_for_totals_and_totals_seldom_missed():
    rng = np.random.default_rng(0)
    tables = [ordinary_table(rng) for _ in range(300)]
    found = [summaries.find(table) for table in tables]
    assert sum(each.closing for each in found) <= 1
    assert sum(bool(each.suspects) for each in found) <= 6
    missed = 0
    for table in tables[:100]:
        table.loc[len(table)] = [*table.iloc[:, :-2].sum(), "?", None]
        missed += summaries.find(table) == (0, [])
    assert missed <= 5


BODY = "name,x,y\n" + "".join(
    f"r{i},{x},{y}\n" for i, (x, y) in enumerate(zip([3, 9, 4, 7, 5, 8], CODED["y"], strict=False))
)


@pytest.mark.parametrize(
    ("ending", "rows", "message"),
    [
        ("Total,36,71\nSource: a survey,,\n", 6, "Lines 8, 9 hold totals"),
        ("Mean,6.00,11.83\nSEM,0.97,0.95\n", 6, "Lines 8, 9 hold totals"),
        ("Total,900,800\n", 6, "Line 8 holds totals"),
        ("Subtotal,36,71\n" + "s,1,2\ns,5,1\n" * 5, 17, "Line 8 may hold totals"),
        ("SOM,20,40\n", 7, None),
        ("Max,9,15\n", 7, "Line 8 may hold totals"),
    ],
)
def test_what_closes_a_table(tmp_path, recwarn, ending, rows, message):
    assert len(read(tmp_path, BODY + ending)) == rows
    assert [message in str(warning.message) for warning in recwarn] == [True] * bool(message)


def test_new_rows_are_read_as_the_fits_file_was(tmp_path):
    rows = "".join(f"{y},{3 + i * i} kg,{13 + i}/04/2024\n" for i, y in enumerate(CODED["y"]))
    with pytest.warns(eq.EqrjaxWarning, match="in kg"):
        fit = eq.qr("y ~ mass + day", read(tmp_path, f"y,mass,day\n{rows}"))
    expected = fit.predict({"mass": 20, "day": "2024-04-03"})
    np.testing.assert_array_equal(fit.predict(read(tmp_path, "k,mass,day\n1,20 kg,03/04/2024\n")), expected)
    with pytest.raises(eq.InputError, match="is in g, and was in kg"):
        fit.predict(read(tmp_path, "k,mass\n1,2000 g\n1,3000 g\n2,5000 g\n").assign(day="2024-04-03"))


def test_havens_labels_and_a_matrix_in_a_column():
    frame = eq.read_table(FORMATS / "labelled.rds")
    assert list(frame["race"].dropna()) == ["white", "black", "white"]
    np.testing.assert_allclose(frame["z"], [-1.161895, -0.387298, 0.387298, 1.161895], atol=1e-6)


def test_the_missing_codes_and_labels_of_an_r_file_count():
    frame = eq.read_table(FORMATS / "missing_codes.rds")
    np.testing.assert_array_equal(frame["age"], [10, np.nan, np.nan, 30, np.nan, 45])
    np.testing.assert_array_equal(frame["open"], [1, 2, 3, np.nan, np.nan, 4])
    assert frame["sex"].isna().tolist() == [False, False, True, True, False, False]
    assert len(frame["nested"]) == 6
    with pytest.warns(eq.EqrjaxWarning, match="some have labels: '99: Refused'"):
        gather("y ~ income", frame)


@pytest.mark.parametrize(("name", "layout"), [("t.sav", "DTIME11"), ("t.sav", "TIME8"), ("t.xpt", "TIME8.")])
def test_a_duration_does_not_wrap_at_a_day(tmp_path, name, layout):
    hours = np.array([1.5, 25, np.nan, 50, -2, 24])
    write = pyreadstat.write_sav if name == "t.sav" else pyreadstat.write_xport
    write(CODED[:6].assign(stay=3600 * hours), tmp_path / name, variable_format={"stay": layout})
    np.testing.assert_array_equal(eq.read_table(tmp_path / name)["stay"] / pd.Timedelta("1h"), hours)


def test_a_blank_in_labelled_text_is_missing(tmp_path):
    labels = {"sex": {"M": "male", "F": "female"}}
    pyreadstat.write_sav(
        CODED[:3].assign(sex=["M", "", "F"]), tmp_path / "t.sav", variable_value_labels=labels
    )
    found = eq.read_table(tmp_path / "t.sav")["sex"]
    assert found.isna().tolist() == [False, True, False] and set(found.cat.categories) == {"male", "female"}


@pytest.mark.parametrize("name", ["t.xpt", "t.dta"])
@pytest.mark.parametrize(("encoding", "town"), [("latin-1", "Orléan"), ("windows-1250", "Plzeňa")])
def test_a_file_that_states_no_encoding_takes_the_callers(tmp_path, name, encoding, town):
    path, frame = tmp_path / name, CODED.assign(zone="XXXXXX")
    pyreadstat.write_xport(frame, path) if name == "t.xpt" else frame.to_stata(path)
    path.write_bytes(path.read_bytes().replace(b"XXXXXX", town.encode(encoding)))
    assert eq.read_table(path, encoding=encoding)["zone"].iloc[0] == town
    if name == "t.xpt":
        with pytest.raises(eq.InputError, match="--encoding"):
            eq.read_table(path)


def test_marks_are_found_in_single_precision_and_beside_lists(tmp_path):
    frame = pd.DataFrame({"y": np.float32([1.5, -99.9, 3.1]), "tags": [[1], [2], [1, 2]]})
    frame.to_parquet(tmp_path / "t.parquet")
    assert eq.read_table(tmp_path / "t.parquet", missing=-99.9)["y"].isna().tolist() == [False, True, False]


def test_a_nul_in_text_is_named_with_its_line(tmp_path):
    (tmp_path / "t.csv").write_text("g,y\na,1\nb\0,2\nc,3\n")
    with pytest.raises(eq.InputError, match="Line 3 holds a NUL"):
        eq.read_table(tmp_path / "t.csv")


def test_statas_floats_meet_a_typed_decimal_as_they_print(tmp_path):
    dose = np.float32([0.1, 0.3, 0.3, 0.4, np.nan, 0.5, 0.3, 0.2])
    CODED.assign(dose=dose).to_stata(tmp_path / "t.dta")
    data = gather("y ~ I(dose > 0.3)", eq.read_table(tmp_path / "t.dta").dropna())
    assert data.X[:, 0].tolist() == [0, 0, 0, 1, 1, 0, 0]
