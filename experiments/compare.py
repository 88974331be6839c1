"""Print each paper's tables beside ours, as Markdown: ``python -m experiments.compare [--update PAGE]``.

The papers' figures are in ``papers/published``. A table there names a config and the CSV file of its full
profile. Each row gives the values of ``keys``, and then a figure, or nan, for each of ``columns``. Those are
the file's own columns; or with ``across``, the values of one more key.
"""

import argparse
import math
import re
import sys
import tomllib
from pathlib import Path
from typing import Any

import pandas as pd

from eqrjax._files import atomic_write

PUBLISHED = Path(__file__).parent / "papers" / "published"
_KEY_TITLES = {"tau": "τ", "n": "n", "dim_from": "Dimension from"}
_COUNTS = "replications", "resamples"


def with_error(value: float, error: float) -> str:
    """Round a figure where its Monte Carlo error begins."""
    if not error > 0:
        return f"{value:.4g}"
    # An error that starts with a 1 keeps two digits.
    places = max(0, -math.floor(math.log10(error / 1.95)))
    return f"{value:.{places}f} ± {error:.{places}f}"


def _cell(ours: pd.DataFrame, measure: str, published: float) -> str:
    if ours.empty or pd.isna(ours[measure].item()):
        return "" if math.isnan(published) else f"{published:g} / not run"
    found = with_error(ours[measure].item(), ours.iloc[0].get(f"{measure}_mcse", 0))
    return found if math.isnan(published) else f"{published:g} / {found}"


def _matching(frame: pd.DataFrame, values: dict[str, Any]) -> pd.DataFrame:
    return frame[(frame[list(values)] == pd.Series(values)).all(axis=1)] if values else frame


def _line(table: dict[str, Any], row: list[Any], frame: pd.DataFrame) -> list[str]:
    keys = table["keys"]
    labels, figures = row[: len(keys)], row[len(keys) :]
    ours = _matching(frame, dict(zip(keys, labels, strict=True)))
    line = list(map(str, labels))
    for name, published in zip(table["columns"], figures, strict=True):
        if across := table.get("across"):
            line.append(_cell(ours[ours[across["key"]].astype(str) == name], across["measure"], published))
        else:
            line.append(_cell(ours, name, published))
    return line


def markdown(table: dict[str, Any], results: Path) -> str:
    """Return one table, with each cell as "the paper's / ours ± its Monte Carlo error"."""
    path = results / table["config"] / "full" / f"{table['source']}.csv"
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing. Run configs/{table['config']}.toml with --profile full.")
    frame = _matching(pd.read_csv(path), table.get("where", {}))
    titles = [_KEY_TITLES.get(key, key.capitalize()) for key in table["keys"]] + list(
        table["columns"].values()
    )
    lines = [titles, *(_line(table, row, frame) for row in table["rows"])]
    head, *body = (f"| {' | '.join(line)} |".replace(" -", " −") for line in lines)
    counts = "".join(f", {frame[name].min()} {name}" for name in _COUNTS if name in frame)
    title = f"**{table['title']}** (`{table['config']}`{counts})"
    return "\n".join([title, "", head, "|---" * len(titles) + "|", *body])


def tables_of(paper: str, results: Path) -> str:
    tables = tomllib.loads((PUBLISHED / f"{paper}.toml").read_text(encoding="utf-8"))["table"]
    return "\n\n".join(markdown(table, results) for table in tables)


def main(arguments: list[str]) -> None:
    papers = sorted(path.stem for path in PUBLISHED.glob("*.toml"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--paper", choices=papers, help="by default, all four")
    parser.add_argument("--results", type=Path, default=Path("results"), help="the --out of the studies")
    parser.add_argument("--update", type=Path, metavar="PAGE", help="rewrite the marked tables of this page")
    options = parser.parse_args(arguments)
    try:
        found = {name: tables_of(name, options.results) for name in papers if options.paper in (None, name)}
        if options.update is None:
            print(*found.values(), sep="\n\n")
            return
        page = options.update.read_text(encoding="utf-8")
        for name, text in found.items():
            marked = re.search(f"<!-- {name} -->(.*?)<!-- end -->", page, re.DOTALL)
            if marked is None:
                parser.exit(2, f"error: {options.update} needs <!-- {name} --> and then <!-- end -->.\n")
            page = f"{page[: marked.start(1)]}\n\n{text}\n\n{page[marked.end(1) :]}"
        with atomic_write(options.update) as stream:
            stream.write(page.encode())
    except OSError as error:
        parser.exit(2, f"error: {error}\n")


if __name__ == "__main__":
    main(sys.argv[1:])
