"""The ``predict`` command."""

import sys
from pathlib import Path

import numpy as np

import eqrjax as eq
from eqrjax._cli import output
from eqrjax._cli.flags import Format, Reading, read
from eqrjax._errors import InputError, warn
from eqrjax._input import options


def predict(
    fit: Path,
    file: Path,
    /,
    *,
    noncrossing: bool = False,
    censored: bool = False,
    interval: float | None = None,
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
    format
        The form of the output.
    """
    import pandas as pd

    result = eq.load(fit / "fit.eqr" if fit.is_dir() else fit)
    frame = read(file, reading)
    levels = np.atleast_1d(result.tau)
    gaps = np.flatnonzero(np.diff(frame.index) > 1)
    if gaps.size:
        warn(
            f"The rows skip a line after {frame.index.name} {frame.index[gaps[0]]}. "
            "Empty rows get no line of output."
        )
    if censored and not isinstance(result, eq.BayesResult):
        raise InputError("--censored applies only to the bayes and bayes-envelope models. Drop it.")
    if interval is not None and not hasattr(result, "predict_interval"):
        raise InputError("--interval does not apply to a Bayesian or a directional model. Drop it.")
    if isinstance(result, eq.DirectionalResult):
        predictors = frame if result.names else None
        values = np.column_stack([result.contains(frame, tau, predictors) for tau in levels])
    else:
        extra = {"censored": True} if censored else {}
        values = result.predict(frame, noncrossing=noncrossing, **extra)
    prefix = "inside" if values.dtype == bool else "q"
    names = [f"{prefix}{tau:g}" for tau in levels]
    table = pd.DataFrame(values.reshape(len(frame), -1), columns=names)
    if interval is not None:
        table[["lower", "upper"]] = result.predict_interval(
            frame, options.probability(interval, "--interval")
        )
    sys.stdout.write(output.formatted(table, format))
