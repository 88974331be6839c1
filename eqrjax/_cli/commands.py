"""The ``fit`` and ``predict`` commands."""

import inspect
import os
import sys
import unicodedata
from collections.abc import Callable, Container
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from cyclopts import Parameter

import eqrjax as eq
from eqrjax._cli import flags, output
from eqrjax._errors import InputError, warn
from eqrjax._files import atomic_write
from eqrjax._input import options

MODELS: dict[str, Callable[..., Any]] = {
    "qr": eq.qr,
    "smoothed": eq.smoothed_qr,
    "envelope": eq.envelope_qr,
    "bayes": eq.bayes_qr,
    "bayes-envelope": eq.bayes_envelope_qr,
    "reduced-rank": eq.reduced_rank_qr,
    "composite": eq.composite_qr,
    "directional": eq.directional_qr,
}
Model = Literal[
    "qr", "smoothed", "envelope", "bayes", "bayes-envelope", "reduced-rank", "composite", "directional"
]
Format = Literal["table", "csv", "json"]
Signed = Annotated[str | None, Parameter(allow_leading_hyphen=True)]

# The warnings shown so far, which the report repeats.
shown_warnings: list[str] = []


@Parameter(name="*", group="Reading the file")
@dataclass
class Reading:
    """How to read the file, where it is ambiguous.

    Parameters
    ----------
    separator
        The field separator: one character, tab or space.
    decimal
        The decimal mark, a dot or a comma.
    encoding
        The text encoding, such as cp1250.
    header_line
        The line that names the columns, counting from 1.
    sheet
        The sheet of a workbook.
    """

    separator: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_line: int | None = None
    sheet: str | None = None


def _read(file: Path, reading: Reading | None) -> Any:
    return eq.read_table(file, **asdict(reading or Reading()))


def _is_bayesian(model: str, given: dict[str, Any]) -> bool:
    return "bayes" in model or "bayes" in given.get("method", "")


def _refuse_inapplicable(
    model: str, given: dict[str, Any], accepted: Container[str], bootstrap: int | None
) -> None:
    refused = [name for name in given if name not in accepted]
    if bootstrap is not None and _is_bayesian(model, given):
        refused.append("bootstrap")
    if refused:
        raise InputError(
            f"--{refused[0]} does not apply to --model {model}. Drop it, or choose another model."
        )


def _require_writable(out: Path) -> None:
    existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"--out needs a folder that can be written, and {existing} is not one.")


def _write_outputs(result: Any, folder: Path, source: str) -> None:
    from eqrjax._cli import report

    # All that takes time comes first, so that an interruption does not leave files from two different fits.
    parts = report.sections(result)
    table = output.as_csv(result.summary())
    texts = {"summary.csv": table, "report.html": report.page(result, parts, source, shown_warnings)}
    folder.mkdir(parents=True, exist_ok=True)
    result.save(folder / "fit.eqr")
    for name, text in texts.items():
        with atomic_write(folder / name) as stream:
            stream.write(text.encode())
    print(f"Wrote summary.csv, fit.eqr and report.html in {folder}", file=sys.stderr)


def fit(
    file: Path,
    formula: str,
    /,
    *,
    model: Model = "qr",
    tau: Signed = None,
    dim: Signed = None,
    rank: Signed = None,
    keep: str | None = None,
    standardize: Annotated[bool | None, Parameter(negative="--no-standardize")] = None,
    censor: Signed = None,
    weights: str | None = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    method: str | None = None,
    sampler: str | None = None,
    rule: str | None = None,
    directions: int | None = None,
    local: str | None = None,
    at: Signed = None,
    bandwidth: float | None = None,
    chains: int | None = None,
    draws: int | None = None,
    warmup: int | None = None,
    bootstrap: int | None = None,
    cluster: str | None = None,
    block: int | None = None,
    seed: int = 0,
    dtype: str | None = None,
    drop_missing: bool = False,
    format: Format = "table",
    out: Path | None = None,
    reading: Reading | None = None,
) -> None:
    """Fit a model to a table, and print its estimates.

    Parameters
    ----------
    file
        A CSV, TSV, whitespace, xlsx, Parquet or Stata file.
    formula
        Such as "y ~ a + log(b) + C(g)". "y ~ ." takes all other columns.
    model
        The estimator.
    tau
        Levels, such as 0.1,0.5,0.9.
    dim
        Envelope dimension: auto, one number, or one for each level.
    rank
        Rank of the slopes: auto, or a number.
    keep
        Columns to leave outside the envelope, separated by commas.
    standardize
        Whether an envelope scales the predictors first. It does by default.
    censor
        LOWER,UPPER. Each is a number, a column, or empty: "0," censors below at zero.
    weights
        A column of weights.
    weight_type
        Whether the weights count repeated rows, or come from a survey and have no scale of their own.
    method
        For reduced-rank: gmm, check_loss or density_gmm. For directional: exact or bayes.
    sampler
        For bayes: hmc or gibbs. For bayes-envelope: collapsed or published.
    rule
        What auto does: average, or a rule that chooses one dimension or rank.
    directions
        The number of directions.
    local
        A local directional model: constant or bilinear.
    at
        The points of a local model: 1,10,20 for one predictor, or 1,2;3,4 for several.
    bandwidth
        The smoothing bandwidth.
    chains
        The number of chains.
    draws
        Draws from each chain.
    warmup
        Warm-up sweeps of each chain.
    bootstrap
        Use this many bootstrap replicates for the standard errors.
    cluster
        A column, or two separated by a comma, whose labels mark rows that depend on each other.
        The errors then come from the bootstrap, or from a Bayesian model's jackknife.
    block
        The same for rows in time order: the number of consecutive rows that may depend on each other.
    seed
        The seed of all randomness.
    dtype
        float64 or float32.
    drop_missing
        Leave out rows with a missing value, and report them.
    format
        With csv or json, only the summary goes to standard output.
    out
        A folder for summary.csv, fit.eqr and report.html.
    """
    function = MODELS[model]
    accepted = inspect.signature(function).parameters
    given: dict[str, Any] = {
        "dim": flags.size(dim, "--dim"),
        "rank": flags.size(rank, "--rank"),
        "standardize": standardize,
        "weights": weights,
        "weight_type": weight_type,
        "method": method,
        "sampler": sampler,
        "rule": rule,
        "directions": directions,
        "local": local,
        "bandwidth": bandwidth,
        "chains": chains,
        "draws": draws,
        "warmup": warmup,
        "dtype": dtype,
        "keep": flags.names(keep),
        "censor": flags.limits(censor),
        "at": flags.points(at),
    }
    given = {name: value for name, value in given.items() if value is not None}
    _refuse_inapplicable(model, given, accepted, bootstrap)
    if bootstrap is not None:
        options.whole(bootstrap, "--bootstrap", 2)
    if out is not None:
        _require_writable(out)

    given["tau"] = np.atleast_1d(accepted["tau"].default if tau is None else flags.numbers(tau, "--tau"))
    given["missing"] = "drop" if drop_missing else "raise"
    if "seed" in accepted:
        given["seed"] = seed
    result = function(unicodedata.normalize("NFC", formula), _read(file, reading), **given)
    dependence = {"cluster": flags.names(cluster), "block": block}
    is_dependent = cluster is not None or block is not None
    if is_dependent and _is_bayesian(model, given):
        result = result.jackknife(**dependence)
    elif bootstrap is not None:
        result = result.bootstrap(bootstrap, seed=seed, **dependence)
    elif is_dependent:
        result = result.bootstrap(seed=seed, **dependence)
    text = f"{result}\n" if format == "table" else output.formatted(result.summary(), format)
    if out is not None:
        _write_outputs(result, out, f"{formula}   in {file.name}")
    sys.stdout.write(text)


def predict(
    fit: Path,
    file: Path,
    /,
    *,
    noncrossing: bool = False,
    censored: bool = False,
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
    format
        The form of the output.
    """
    import pandas as pd

    result = eq.load(fit / "fit.eqr" if fit.is_dir() else fit)
    frame = _read(file, reading)
    levels = np.atleast_1d(result.tau)
    gaps = np.flatnonzero(np.diff(frame.index) > 1)
    if gaps.size:
        warn(
            f"The rows skip a line after {frame.index.name} {frame.index[gaps[0]]}. "
            "Empty rows get no line of output."
        )
    if censored and not isinstance(result, eq.BayesResult):
        raise InputError("--censored applies only to the bayes and bayes-envelope models. Drop it.")
    if isinstance(result, eq.DirectionalResult):
        predictors = frame if result.names else None
        values = np.column_stack([result.contains(frame, tau, predictors) for tau in levels])
    else:
        extra = {"censored": True} if censored else {}
        values = result.predict(frame, noncrossing=noncrossing, **extra)
    prefix = "inside" if values.dtype == bool else "q"
    names = [f"{prefix}{tau:g}" for tau in levels]
    sys.stdout.write(output.formatted(pd.DataFrame(values.reshape(len(frame), -1), columns=names), format))
