"""The ``predict`` command."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import eqrjax as eq
from eqrjax._cli import flags, output
from eqrjax._cli.flags import Format, Reading
from eqrjax._errors import InputError, warn

if TYPE_CHECKING:
    import pandas as pd


def _as_written(column: Any) -> list[Any]:
    import pandas as pd

    from eqrjax._input import categories

    return [
        ""
        if pd.isna(cell)
        else categories.spelling(cell)
        if isinstance(cell, float)
        else categories.label(cell)
        for cell in column
    ]


def _inside(result: Any, frame: "pd.DataFrame", drop: bool) -> "pd.DataFrame":
    """Return whether each row lies inside each contour, with None for a row that is dropped."""
    import numpy as np
    import pandas as pd

    from eqrjax._input import new_rows
    from eqrjax._input.formula.terms import variables

    data = result._data
    responses = variables(data.response_coding.terms) if data.response_coding else data.responses
    used = [name for name in (*responses, *new_rows.needed_columns(data)) if name in frame.columns]
    complete = new_rows.complete_rows(frame[used].isna().to_numpy(bool), used, frame.index, drop)
    kept = frame[complete]
    table = {}
    for tau in np.atleast_1d(result.tau):
        column = table[f"inside{tau:g}"] = np.full(len(frame), None)
        column[complete] = result.contains(kept, tau, kept if result.names else None).tolist()
    return pd.DataFrame(table)


def predict(
    fit: Path,
    file: Path,
    /,
    *,
    noncrossing: bool = False,
    censored: bool = False,
    interval: float | None = None,
    drop_missing: bool = False,
    id: str | None = None,
    format: Format = "table",
    reading: Reading | None = None,
) -> None:
    """Apply a saved fit to a table: one row of output for each of its rows, and one column for each level.

    A directional fit says whether each row lies inside each contour.

    Parameters
    ----------
    fit
        A saved fit, or the folder that --out wrote.
    file
        A table with the fit's predictors.
    noncrossing
        Sort each row's quantiles into the order of their levels.
    censored
        Hold a censored fit's quantiles within its limits.
    interval
        Add the columns lower and upper: a band that holds a new response with this probability, such as 0.8.
    drop_missing
        Leave the output empty for a row with a missing value. That is the default if the fit had this flag.
    id
        Columns to copy from the file into the output, separated by commas.
    format
        The form of the output.
    """
    import numpy as np
    import pandas as pd

    from eqrjax._input import frames, options
    from eqrjax._results.effects import EffectsResult

    result = eq.load(fit / "fit.eqr" if fit.is_dir() else fit)
    if isinstance(result, eq.ManyResult):
        raise InputError(f"{fit} holds many fits, and predict takes one. Fit one group alone, without --by.")
    if isinstance(result, EffectsResult) and not isinstance(result, eq.IVResult):
        raise InputError(
            f"{fit} holds effects on a whole distribution, which predict no row. Use --model qr."
        )
    reading = reading or Reading()
    # Every row is one to predict, even if it holds the others' means.
    reading.last_line = reading.last_line or sys.maxsize
    reading.missing = reading.missing or ",".join(result._data.marks)
    frame, written = flags.read_with_cells(file, reading)
    carried = flags.names(id) or []
    frames.require_columns(frame, carried)
    missing = "drop" if drop_missing else None
    levels = np.atleast_1d(result.tau)
    gaps = np.flatnonzero(np.diff(frame.index) > 1)
    if gaps.size:
        warn(
            f"The rows skip a line after {frame.index.name} {frame.index[gaps[0]]}. "
            "Empty rows get no line of output."
        )
    if censored and result._data.side is None and not isinstance(result, eq.BayesResult):
        raise InputError("--censored applies only to a fit of a censored response. Drop it.")
    if interval is not None and not hasattr(result, "predict_interval"):
        raise InputError("--interval does not apply to a Bayesian, a directional or an iv model. Drop it.")
    if isinstance(result, eq.DirectionalResult):
        table = _inside(result, frame, drop_missing or result._data.drops_missing)
    else:
        extra = {"censored": True} if censored else {}
        values = result.predict(frame, noncrossing=noncrossing, missing=missing, **extra)
        table = pd.DataFrame(values.reshape(len(frame), -1), columns=[f"q{tau:g}" for tau in levels])
    if interval is not None and hasattr(result, "predict_interval"):
        coverage = options.probability(interval, "--interval")
        table[["lower", "upper"]] = result.predict_interval(frame, coverage, missing=missing)
    frames.refuse_repeated_names([*carried, *table.columns], "The output")
    # As the file wrote them, since a code such as 007 is not the number that it is read as.
    identifiers = pd.DataFrame({name: _as_written(written.columns[name]) for name in carried}, table.index)
    sys.stdout.write(output.formatted(identifiers.join(table), format))
