"""One sample with a category and a date, saved in many ways. Each gives the same fit, or says what it did."""

import bz2
import csv
import gzip
import io
import itertools
import lzma
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
import xlwt

import eqrjax as eq
from eqrjax._input.gather import gather

FORMULA = "wage ~ income + region + date"
_rng = np.random.default_rng(0)
SAMPLE = pd.DataFrame(
    {
        "name": [f"person {i}" for i in range(40)],
        "date": pd.Timestamp("2023-01-03") + pd.to_timedelta(9 * np.arange(40), "D"),
        "region": _rng.choice(["North", "São Paulo", "West"], 40),
        "income": _rng.uniform(-500, 40_000, 40).round(2),
        "wage": _rng.uniform(10, 40, 40).round(2),
    }
)
DAYS = (SAMPLE["date"] - pd.Timestamp("1970-01-01")).dt.days
EXPECTED = np.column_stack(
    [SAMPLE["income"], SAMPLE["region"] == "São Paulo", SAMPLE["region"] == "West", DAYS]
)

DATES = [
    *("%Y-%m-%d", "%Y/%m/%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%Y", "%m/%d/%y", "%d.%m.%y"),
    *("%d-%b-%y", "%d%b%Y", "%b %d, %Y", "%A, %B %d, %Y", "%d %B %Y", "%Y年%m月%d日", "%Y-%m-%d %H:%M:%S"),
    *("%Y-%m-%dT%H:%M:%SZ", "%m/%d/%Y %I:%M %p", "%Y-%m-%dT01:00:00.000+01:00"),
]
AMOUNTS = ["{:.2f}", "{:,.2f}", "${:,.2f}", "{:.2f} €", "{:,.2f} EUR", "CHF {:.2f}", "{:.2f}kg", "{:.8E}"]
SUMMARIES = {
    "none": [],
    "total": [("Total", "sum")],
    "unlabelled total": [("", "sum")],
    "mean in Estonian": [("Keskmine", "mean")],
    "total in Tamil": [("மொத்தம்", "sum")],
    "several": [("Gesamt", "sum"), ("Ø", "mean"), ("s", "std"), ("Anzahl", "count")],
    "spread first": [("Min", "min"), ("Max", "max"), ("Average", "mean")],
}


def rows(date="%Y-%m-%d", amount="{:.2f}", comma=False, summaries=(), label_at=0):
    """Return the sample's cells. A style of None keeps the value, as a spreadsheet does."""

    def number(value, style):
        if amount is None:
            return round(float(value), 2)
        text = style.format(value)
        return text.translate(str.maketrans(",.", ".,")) if comma else text

    found = [list(SAMPLE)]
    for name, day, region, income, wage in SAMPLE.itertuples(index=False):
        written = day.to_pydatetime() if date is None else day.strftime(date)
        found.append([name, written, region, number(income, amount), number(wage, "{:.2f}")])
    for label, statistic in summaries:
        income, wage = SAMPLE[["income", "wage"]].agg(statistic)
        labels = [label if place == label_at else "" for place in range(3)]
        found.append([*labels, number(income, amount), number(wage, "{:.2f}")])
    return found


def as_text(cells, separator=",", encoding="utf-8", **dialect):
    stream = io.StringIO()
    csv.writer(stream, delimiter=separator, **dialect).writerows(cells)
    return stream.getvalue().encode(encoding)


def as_xlsx(cells, offset=0):
    book = openpyxl.Workbook()
    for row in cells:
        book.active.append([None] * offset + [None if cell == "" else cell for cell in row])
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def as_xls(cells):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for i, row in enumerate(cells):
        for j, cell in enumerate(row):
            sheet.write(i, j, cell, xlwt.easyxf(num_format_str="D-MMM-YY" if j == 1 else "General"))
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def zipped(content, **others):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        for name, member in (others | {"data/sample.csv": content}).items():
            archive.writestr(name, member)
    return stream.getvalue()


def titled(cells):
    return [["Survey of wages"], [], *cells, [], ["Source: our own survey"], ["*", "provisional"]]


def variants():
    for date, (separator, comma) in itertools.product(DATES, [(",", False), (";", True), ("\t", False)]):
        yield f"csv {date} {separator}", as_text(rows(date, comma=comma), separator)
    for amount, (separator, comma) in itertools.product(AMOUNTS, [(",", False), (",", True), (";", True)]):
        yield f"csv {amount} {separator} {comma}", as_text(rows(amount=amount, comma=comma), separator)
    for (name, summaries), place in itertools.product(SUMMARIES.items(), range(3)):
        yield f"csv {name} {place}", as_text(rows(summaries=summaries, label_at=place))
        yield f"xlsx {name} {place}", as_xlsx(rows(None, None, summaries=summaries, label_at=place))
    for encoding in "utf-8-sig", "utf-16", "cp1252":
        yield encoding, as_text(rows(), "\t", encoding, quoting=csv.QUOTE_ALL, lineterminator="\r")
    for date, amount in itertools.product([None, "%d/%m/%Y", "%d-%b-%Y"], [None, "{:.2f}", "{:,.2f} EUR"]):
        yield f"xlsx {date} {amount}", as_xlsx(rows(date, amount))
    yield "titled csv", as_text(titled(rows(summaries=SUMMARIES["total"])))
    yield "titled xlsx", as_xlsx(titled(rows(None, None, summaries=SUMMARIES["total"])), offset=2)
    yield "joined files", as_text([*rows()[:21], rows()[0], *rows()[21:]])
    yield "xls", as_xls(rows(None, None, summaries=SUMMARIES["total"]))
    plain = as_text(rows())
    packers = {"gzip": gzip.compress, "bzip2": bz2.compress, "xz": lzma.compress, "zip": zipped}
    yield from ((name, pack(plain)) for name, pack in packers.items())
    yield "zstd", pa.compress(plain, "zstd", asbytes=True)
    yield "zip with notes", zipped(plain, **{"Metadata_x.csv": "a,b\n" * 9999, "__MACOSX/._x": "\0" * 9999})
    yield "zipped xlsx", gzip.compress(as_xlsx(rows(None, None)))


def read(tmp_path, content, formula=FORMULA, **options):
    """Return the data that a fit would see, and all that was said on the way."""
    (tmp_path / "sample").write_bytes(content)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        data = gather(formula, eq.read_table(tmp_path / "sample", **options), wide=True)
    assert all(warning.category is eq.EqrjaxWarning for warning in said)
    return data, " ".join(str(warning.message) for warning in said)


VARIANTS = dict(variants())


@pytest.mark.parametrize("name", VARIANTS)
def test_each_saving_gives_the_same_data(tmp_path, name):
    data, said = read(tmp_path, VARIANTS[name])
    np.testing.assert_allclose(data.X, EXPECTED, rtol=1e-12)
    np.testing.assert_array_equal(data.y, SAMPLE["wage"])
    has_summary = any(key in name for key in [*SUMMARIES.keys() - {"none"}, "titled"]) or name == "xls"
    assert ("totals or means" in said) == has_summary


def with_cells(column, change):
    cells = rows(None, None)
    for index, row in enumerate(cells[1:]):
        row[column] = change(index, row[column])
    return as_xlsx(cells)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_cells(1, lambda _, day: f"{day.day % 12 + 1}/{day.month}/2023"), "cannot be told apart"),
        # A spreadsheet converts the dates that its locale can read, wrongly, and leaves the rest as text.
        (with_cells(1, lambda _, day: day if day.day <= 12 else f"{day:%d/%m/%Y}"), "looks like dates"),
        (with_cells(1, lambda i, day: day if i else "unknown"), "looks like dates"),
        (with_cells(1, lambda _, day: f"{day.day} janv. 2023"), "looks like dates"),
        (with_cells(1, lambda _, day: int(f"{day:%Y%m%d}")), "looks like dates"),
        (with_cells(2, lambda i, region: region.upper() if i % 2 else region), "differ only in case"),
        (with_cells(3, lambda i, value: f"{value} {['kg', 'lb'][i % 2]}"), "looks like numbers"),
        (
            as_text(
                [[*row[:2], f"0{len(row[2])}" if i else row[2], *row[3:]] for i, row in enumerate(rows())]
            ),
            "leading zeros",
        ),
        (
            as_text([rows()[0], rows(summaries=SUMMARIES["total"])[-1], *rows()[1:]]).replace(
                b"Total,,", b"All,2023-01-01,West"
            ),
            "Line 2 may hold totals",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_settled_is_said(tmp_path, content, message):
    assert message in read(tmp_path, content)[1]


def test_options_settle_it(tmp_path):
    content = b"y,day\n1,03/04/2024\n2,05/04/2024\n4,06/04/2024\n"
    for order, steps in ("dmy", [2, 1]), ("mdy", [61, 31]):
        data, said = read(tmp_path, content, "y ~ day", date_order=order)
        assert (list(np.diff(data.X[:, 0])), said) == (steps, "")
    data, said = read(tmp_path, VARIANTS["csv total 0"], "wage ~ income", last_line=42)
    assert (len(data.y), said) == (41, "")
