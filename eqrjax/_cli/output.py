"""Tables as text, CSV and JSON."""

import csv
import json
import math
import re
from typing import TYPE_CHECKING, Any

from eqrjax._errors import printable_table

if TYPE_CHECKING:
    import pandas as pd

# A spreadsheet reads a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")
_WHOLE = re.compile(r"[+-][0-9]+")


def _inert(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.startswith(_FORMULA_STARTS) and not _WHOLE.fullmatch(value)
    return f"'{value}" if is_formula else value


def as_csv(table: "pd.DataFrame") -> str:
    """Names that hold another separator are quoted, so that no spreadsheet splits one and finds a formula."""
    safe = printable_table(table).map(_inert).rename(columns=_inert)
    cells = (*safe.columns, *safe.to_numpy().flat)
    awkward = any(isinstance(cell, str) and ";" in cell for cell in cells)
    quoting = csv.QUOTE_NONNUMERIC if awkward else csv.QUOTE_MINIMAL
    return safe.to_csv(index=False, lineterminator="\n", quoting=quoting)


def as_json(table: "pd.DataFrame") -> str:
    """JSON has no NaN or infinity, so they become null."""
    records = [
        {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in row.items()}
        for row in table.to_dict("records")
    ]
    return json.dumps(records, indent=1) + "\n"


def formatted(table: "pd.DataFrame", form: str) -> str:
    if form == "table":
        return printable_table(table).to_string(index=False, float_format="{:.6g}".format) + "\n"
    return as_csv(table) if form == "csv" else as_json(table)
