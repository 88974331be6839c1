import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from experiments import compare
from experiments.papers.context import compared, measured, variance


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(6.137, 0.93, "6.1 ± 0.9"), (0.01234, 0.0012, "0.0123 ± 0.0012"), (243.2, 9.6, "243 ± 10"), (2, 0, "2")],
)
def test_a_figure_is_rounded_at_its_error(value, error, text):
    assert compare.with_error(value, error) == text


@pytest.fixture
def results(tmp_path):
    (tmp_path / "study" / "full").mkdir(parents=True)
    columns = {
        "kind": ["a", "a", "b"],
        "n": [50, 100, 50],
        "x": [1.0, 2, 3],
        "x_mcse": 0.5,
        "replications": 7,
    }
    pd.DataFrame(columns).to_csv(tmp_path / "study" / "full" / "t.csv", index=False)
    return tmp_path


TABLE = {"title": "T", "config": "study", "source": "t"}


def test_rows_are_matched_by_their_keys_and_a_missing_one_is_named(results):
    rows = [[100, 9], [50, np.nan], [200, 4]]
    table = TABLE | {"where": {"kind": "a"}, "keys": ["n"], "columns": {"x": "X"}, "rows": rows}
    lines = compare.markdown(table, results).splitlines()
    assert "7 replications" in lines[0]
    assert lines[-3:] == ["| 100 | 9 / 2.0 ± 0.5 |", "| 50 | 1.0 ± 0.5 |", "| 200 | 4 / not run |"]


def test_a_key_can_run_across_the_columns(results):
    layout = {"keys": ["n"], "across": {"key": "kind", "measure": "x"}, "columns": {"b": "B", "a": "A"}}
    text = compare.markdown(TABLE | layout | {"rows": [[50, 8, 9]]}, results)
    assert text.endswith("| 50 | 8 / 3.0 ± 0.5 | 9 / 1.0 ± 0.5 |")


def test_a_page_is_kept_when_a_study_has_not_been_run(tmp_path, capsys):
    (page := tmp_path / "page.md").write_text("<!-- lian -->old<!-- end -->")
    with pytest.raises(SystemExit):
        compare.main(["--paper", "lian", "--results", str(tmp_path), "--update", str(page)])
    assert "configs/lian_simulation.toml" in capsys.readouterr().err
    assert "old" in page.read_text()


@pytest.mark.parametrize("path", sorted(compare.PUBLISHED.glob("*.toml")), ids=lambda path: path.stem)
def test_every_published_table_is_whole_and_on_the_page(path):
    root = Path(__file__).parents[1]
    page = (root / "experiments" / "papers" / "tables" / path.with_suffix(".md").name).read_text(
        encoding="utf-8"
    )
    for table in tomllib.loads(path.read_text(encoding="utf-8"))["table"]:
        assert (root / "configs" / f"{table['config']}.toml").exists()
        assert {len(row) for row in table["rows"]} == {len(table["keys"]) + len(table["columns"])}
        assert f"**{table['title']}**" in page


def test_monte_carlo_errors_match_normal_theory():
    top, bottom = np.random.default_rng(0).normal(size=(2, 2000, 1))
    assert measured("m", np.mean, top)["m_mcse"] == pytest.approx(2000**-0.5, rel=0.15)
    found = compared("r", 3 * top, bottom, variance)
    assert found["r_mcse"] == pytest.approx(9 * (4 / 2000) ** 0.5, rel=0.25)
