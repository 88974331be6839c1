"""Printing, the notebook's form, and tables of several fits."""

import re
import shutil
import subprocess
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from markdown_it import MarkdownIt

import eqrjax as eq
from eqrjax._results import latex
from tests.support import LEVELS, Z_LIMIT, simulate, wide

X, Y = simulate()
AWKWARD = ["<b>a</b> & |b| $c$", r"[x](y) *z* _w_ \n `q`", "50% #1 ~^{} -- é", "*β₁ ≥ x²"]
LABEL = "[<i>first</i>] & 100%"


@cache
def awkward():
    return eq.qr(pd.DataFrame(X, columns=AWKWARD), pd.Series(Y, name="<script>$y_$"), LEVELS)


@cache
def plain(columns=4):
    return eq.qr(X[:, :columns], Y, LEVELS)


class Page(HTMLParser):
    """The tags of a page, and the text of each row's cells."""

    def __init__(self, markup):
        super().__init__()
        self.tags, self.rows, self.text = set(), [], ""
        self.in_cell = False
        self.feed(markup)

    def handle_starttag(self, tag, _):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.in_cell = True

    def handle_endtag(self, tag):
        self.in_cell &= tag not in ("td", "th")

    def handle_data(self, data):
        self.text += data
        if self.in_cell:
            self.rows[-1][-1] += data


STRUCTURE = {"div", "p", "br", "strong", "table", "thead", "tbody", "tfoot", "tr", "th", "td", "sup"}


def test_a_notebook_shows_names_as_text():
    page = Page(awkward()._repr_html_())
    assert page.tags <= STRUCTURE
    assert [row[1] for row in page.rows[2:6]] == AWKWARD
    assert "<script>$y_$" in page.text


@pytest.mark.parametrize("format", ["html", "markdown"])
def test_a_rendered_table_shows_names_as_text(format):
    markup = eq.table({LABEL: awkward(), "second": plain()}, format)
    if format == "markdown":
        markup = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markup)
    page = Page(markup)
    assert page.tags <= STRUCTURE - {"strong"}
    assert set(AWKWARD) < {row[0] for row in page.rows}
    assert page.rows[0][1].startswith(LABEL)
    assert "<script>$y_$" in page.text


def test_latex_escapes_every_special_character():
    source = eq.table({LABEL: awkward()}, "latex")
    rows = source.splitlines()[3:-4]
    assert {len(re.findall(r"(?<!\\)&", row)) for row in rows if row != r"\hline"} == {2}
    assert not re.search(
        r"(?<!\\)[%#_]|[<>|~β≥²₁τ]|--|^[\[*]", source.replace("p \\textless", ""), re.MULTILINE
    )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
@pytest.mark.parametrize("below", ["se", "interval", "p_value"])
def test_latex_compiles_with_no_package(tmp_path, below):
    table = eq.table({LABEL: awkward(), "tiny": eq.qr(X * 1e9, Y, LEVELS)}, "latex", below=below)
    source = f"\\documentclass{{article}}\\begin{{document}}\n{table}\n\\end{{document}}"
    (tmp_path / "table.tex").write_text(source, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "table.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_a_table_holds_each_fits_numbers_under_its_own_column():
    rows = Page(eq.table([plain(2), plain()], "html", digits=6, stars=[0.01, 0.2])).rows
    assert rows[:2] == [["", "(1)", "(2)"], ["", "τ = 0.25", "τ = 0.75", "τ = 0.25", "τ = 0.75"]]
    by_label = {row[0]: index for index, row in enumerate(rows)}
    assert rows[by_label["x3"]][1:3] == ["", ""]
    for first, fit in (1, plain(2)), (3, plain()):
        for line in fit.summary().itertuples():
            column = first + LEVELS.index(line.tau)
            estimate, error = (rows[by_label[line.term] + step][column] for step in (0, 1))
            assert float(estimate.rstrip("*")) == pytest.approx(line.estimate, rel=1e-5)
            assert float(error.strip("()")) == pytest.approx(line.se, rel=1e-5)
            assert estimate.count("*") == (line.p_value < 0.01) + (line.p_value < 0.2)
    assert rows[by_label["Pseudo-R²"]][3:] == [f"{share:.3f}" for share in plain().pseudo_r2]


def test_a_table_chooses_and_labels_terms_and_levels():
    frame = pd.DataFrame({"y": Y, "x": X[:, 0], "g": np.resize(list("pqr"), len(Y))})
    fit = eq.qr("y ~ x + g", frame, LEVELS)
    rows = Page(eq.table(fit, "html", tau=0.75, terms={"g": "Group", "x": "Size"}, below=None)).rows
    assert [row[0] for row in rows[:4]] == ["", "Group [T.q]", "Group [T.r]", "Size"]
    assert rows[0] == ["", "τ = 0.75"]


def test_a_table_says_what_its_errors_rest_on():
    text = eq.table([eq.composite_qr(X, Y, LEVELS), eq.penalized_qr(*wide(), alpha=0.1)], terms="x0")
    assert "which assume equal slopes" in text
    assert "no standard errors" in text


def test_text_lines_up_wide_characters_and_hides_controls():
    fit = eq.qr(pd.DataFrame(X, columns=["收入", "abcd", "a\x1b[2J", "e"]), Y, LEVELS)
    lines = eq.table(fit, stars=(), below=None).splitlines()
    assert len(lines[4]) + 2 == len(lines[5]) == len(lines[0])
    assert "\x1b" not in "".join(lines)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fits": []}, "fits is empty"),
        ({"fits": ["a"]}, "holds a str"),
        ({"format": "word"}, "format must be one of"),
        ({"tau": 0.5}, "one of the fitted levels"),
        ({"terms": "z"}, "terms names 'z'"),
        ({"stars": [5]}, "Each of stars"),
    ],
)
def test_bad_tables_are_refused(options, message):
    with pytest.raises(eq.InputError, match=message):
        eq.table(**{"fits": plain()} | options)


def test_many_levels_print_a_row_for_each_term():
    fit = eq.qr(X, Y, np.arange(1, 20) / 20)
    rows = Page(fit._repr_html_()).rows
    assert (len(rows), len(rows[0]), rows[0][1], rows[0][-1]) == (6, 10, "τ = 0.05", "τ = 0.95")
    lowest = fit.summary().head(5)
    assert [row[1].strip() for row in rows[1:]] == [
        f"{line.estimate:.4g}" + "*" * (line.p_value < 0.05) for line in lowest.itertuples()
    ]
    assert "9 of 19 levels" in repr(fit)
    assert max(map(len, repr(fit).splitlines())) <= 110


def test_maketables_reads_a_result():
    import maketables

    single = eq.qr(X, Y, 0.25)
    table = maketables.ETable([single, plain()]).df
    assert table.loc[("coef", "x1")].iloc[0].startswith(f"{single.coef[1]:.3f}")
    assert table.loc[("coef", "x1 × tau = 0.75")].iloc[1].startswith(f"{plain().coef[1, 1]:.3f}")
    assert "120" in table.to_numpy()
    source = maketables.ETable([plain()], labels={"x1": "Age"}).make(type="tex")
    assert "Age" in source and "x1" not in source and "τ" not in source


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ς Η ο", r"\ensuremath{\varsigma} \ensuremath{\mathrm{H}} \ensuremath{o}"),
        ("ί", r"\ensuremath{\acute{\mbox{\ensuremath{\iota}}}}"),
        ("ą", r"{\fontencoding{T1}\selectfont\k{a}}"),
        ("m⁻²", r"m\textsuperscript{\ensuremath{-}}\textsuperscript{2}"),
        ("é č ī 年", r"é \v{c} \={\i} 年"),
    ],
)
def test_latex_spells_what_pdflatex_cannot_read(text, expected):
    assert latex.escaped(text) == expected


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="LaTeX is not installed")
def test_latin_and_greek_letters_compile(tmp_path):
    spans = (0xA0, 0x180), (0x386, 0x3CF), (0x1EA0, 0x1EFA), (0x1F00, 0x1F10), (0x2074, 0x2094)
    letters = (chr(code) for span in spans for code in range(*span) if chr(code).isprintable())
    source = "\n".join(
        [r"\documentclass{article}\begin{document}", *map(latex.escaped, letters), r"\end{document}"]
    )
    (tmp_path / "letters.tex").write_text(source, "utf-8")
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "letters.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0


def test_fixed_decimals_and_rows_of_ones_own():
    footer = {"Controls": {"(2)": "<Yes>", "(1)": "No"}, "Mean": np.array(1.23456), "Wave": [1, 2, 3, None]}
    rows = Page(eq.table([plain(2), plain()], "html", decimals=2, stars=(), footer=footer)).rows
    assert rows[4] == ["x0", *(f"{value:.2f}" for value in [*plain(2).coef[:, 0], *plain().coef[:, 0]])]
    assert rows[-6:-3] == [
        ["Controls", "No", "No", "<Yes>", "<Yes>"],
        ["Mean", *["1.23"] * 4],
        ["Wave", "1", "2", "3", ""],
    ]
    assert r"a\_b & 5\% & 5\%" in eq.table(plain(), "latex", footer={"a_b": "5%"})
    with pytest.raises(eq.InputError, match=r"3 values.*each fit \(1\).*each column \(2\)"):
        eq.table(plain(), footer={"a": [1, 2, 3]})


def test_the_least_squares_column_has_whites_errors_and_counts_the_weights():
    weights = 1 + np.arange(len(Y)) % 3
    design, y = np.column_stack([np.ones(len(Y)), X]).repeat(weights, axis=0), Y.repeat(weights)
    coef = np.linalg.lstsq(design, y)[0]
    residual = y - design @ coef
    errors = np.linalg.norm(np.linalg.pinv(design) * residual, axis=1) * (len(y) / (len(y) - 5)) ** 0.5
    fit = eq.qr(X, Y, LEVELS, weights=weights)
    column = [row[-1] for row in Page(eq.table(fit, "html", decimals=9, stars=(), least_squares=True)).rows]
    assert column[0] == "OLS" and column[-2] == f"{1 - residual.var() / y.var():.3f}"
    found = np.array([float(cell.strip("()")) for cell in column[1:11]])
    np.testing.assert_allclose(found, np.column_stack([coef, errors]).ravel(), atol=1e-8)

    panel = fit.plot(least_squares=True, labels={"x1": "Age"}).axes[2]
    (line,) = (line for line in panel.lines if line.get_label() == "Least squares")
    assert panel.get_title() == "Age" and line.get_ydata()[0] == pytest.approx(coef[2])


def test_the_least_squares_intervals_cover_with_clusters_and_uneven_spread():
    generator, group, count = np.random.default_rng(0), np.arange(len(Y)) // 3, 400
    covered = 0
    for _ in range(count):
        columns = generator.normal(size=(40, 4))[group] + X / 2
        y = generator.normal(size=40)[group] + (1 + (columns[:, 0] > 0)) * generator.normal(size=len(Y)) / 2
        lower, upper = eq.qr(columns, y, LEVELS, cluster=group)._least_squares().limits(0.95)[0, 1]
        covered += lower < 0 < upper
    assert abs(covered / count - 0.95) < Z_LIMIT * (0.95 * 0.05 / count) ** 0.5


def test_least_squares_is_refused_for_a_censored_response():
    top = np.quantile(Y, 0.9)
    with pytest.raises(eq.InputError, match="biased on a censored"):
        eq.table(eq.censored_qr(X, np.minimum(Y, top), 0.25, censor=(None, top)), least_squares=True)
