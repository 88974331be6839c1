"""The ``fit`` command."""

import inspect
import os
import sys
import unicodedata
from collections.abc import Container
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

from cyclopts import Parameter

import eqrjax as eq
from eqrjax._cli import flags, interruption, output
from eqrjax._cli.flags import Format, Reading, Signed, read
from eqrjax._errors import InputError
from eqrjax._files import atomic_write
from eqrjax._models.table import MODELS

Model: Any = Literal[tuple(MODELS)]

_OUTPUTS = "summary.csv", "fit.eqr", "report.html"
# The warnings shown so far, which the report repeats.
shown_warnings: list[str] = []


def _is_bayesian(model: str, given: dict[str, Any]) -> bool:
    return not hasattr(MODELS[model].result, "bootstrap") or given.get("method") == "bayes"


def _refuse_inapplicable(
    model: str, given: dict[str, Any], accepted: Container[str], bootstrap: int | None
) -> None:
    refused = [name for name in given if name not in accepted]
    if bootstrap is not None and _is_bayesian(model, given):
        refused.append("bootstrap")
    if refused:
        raise InputError(
            f"--{refused[0].replace('_', '-')} does not apply to --model {model}. "
            "Drop it, or choose another model."
        )


def _require_writable(out: Path, file: Path) -> None:
    for target in (out / name for name in _OUTPUTS):
        if target.exists() and file.exists() and target.samefile(file):
            raise InputError(
                f"--out would write {target} over the file that is being read. Give another folder."
            )
    existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise InputError(f"--out needs a folder that can be written, and {existing} is not one.")


def _write_outputs(result: Any, folder: Path, source: str) -> None:
    from eqrjax._cli import report

    # All that takes time comes first, so that an interruption does not leave files from two different fits.
    parts = report.sections(result)
    table = output.as_csv(result.summary())
    texts = {"summary.csv": table, "report.html": report.page(result, parts, source, shown_warnings)}
    interruption.finish_regardless()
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
    by: str | None = None,
    window: int | None = None,
    step: int = 1,
    expanding: bool = False,
    curves: bool = False,
    dim: Signed = None,
    rank: Signed = None,
    shared: Annotated[bool | None, Parameter(negative="--no-shared")] = None,
    penalty: str | None = None,
    alpha: Signed = None,
    l1_ratio: float | None = None,
    folds: str | None = None,
    keep: str | None = None,
    standardize: Annotated[bool | None, Parameter(negative="--no-standardize")] = None,
    censor: Signed = None,
    event: str | None = None,
    censoring: Literal["weights", "tobit"] | None = None,
    weights: str | None = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    method: str | None = None,
    jackknife: Annotated[bool | None, Parameter(negative="--no-jackknife")] = None,
    time: str | None = None,
    treatment: str | None = None,
    treated: str | None = None,
    target: Literal["all", "treated"] | None = None,
    trim: float | None = None,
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
    lags: int | None = None,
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
        A table: text such as CSV, a workbook, or a Parquet, Stata, SPSS, SAS or R file.
    formula
        Such as "y ~ a + log(b) + C(g)". "y ~ ." takes all other columns. Fixed effects follow a |, and
        for iv the instruments do, as in "y ~ x | d ~ z".
    model
        The estimator.
    tau
        Levels, such as 0.1,0.5,0.9.
    by
        Columns, separated by commas, whose groups are each fitted apart.
    window
        Fit each run of this many consecutive rows, within any group.
    step
        How many rows each window ends after the last.
    expanding
        Begin every window at the first row.
    curves
        For auto: try curves and interactions too, as --model curves does.
    dim
        Envelope dimension: auto, one number, or one for each level.
    rank
        Rank of the slopes: auto, or a number.
    shared
        For pls: whether all levels share one envelope. They do by default.
    penalty
        For penalized: lasso, ridge, elastic_net, scad or mcp.
    alpha
        The size of the penalty: auto, one number, or one for each level.
    l1_ratio
        The lasso's share of an elastic net.
    folds
        How auto holds rows out: a number of folds, forward for rows in time order, or a column of groups.
    keep
        Columns to leave outside the envelope or the penalty, separated by commas.
    standardize
        Whether an envelope or a penalty scales the predictors first. A penalty does by default, and an
        averaged envelope tries both ways.
    censor
        LOWER,UPPER. Each is a number, a column, or empty: "0," censors below at zero.
    event
        For survival times: a column that is 1 for an event and 0 if censored, or such as "status == 2".
    censoring
        For the Bayesian models: weights, or tobit for the paper's censored likelihood.
    weights
        A column of weights.
    weight_type
        Whether the weights count repeated rows, or come from a survey and have no scale of their own.
    method
        For reduced-rank: gmm, check_loss or density_gmm. For directional: exact or bayes. For panel: exact or
        moments.
    jackknife
        For panel: whether to correct the bias of a short panel. By default it does, where it can.
    time
        For panel: the column of periods, by which the jackknife splits each unit.
    treatment
        For treatment: its column, which has two values.
    treated
        For treatment: the value that marks the treated rows, unless that is 1.
    target
        For treatment: whether the effect is on everyone, or on the treated.
    trim
        For treatment: leave out rows whose propensity is this near to 0 or 1.
    sampler
        For bayes: hmc or gibbs. For bayes-envelope: collapsed or published.
    rule
        What auto does: average; consistent, which seeks the true dimension or rank; or another rule.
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
    lags
        The same for rows in time order: the longest lag that the errors allow for.
    block
        For rows in time order: resample runs of this many rows, by the bootstrap or a Bayesian jackknife.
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
    import numpy as np

    from eqrjax._input import options

    function = MODELS[model].function
    accepted = inspect.signature(function).parameters
    if by is not None or window is not None or step != 1 or expanding:
        if bootstrap is not None or block is not None:
            raise InputError("--bootstrap and --block are for a single fit. Drop them, or --by and --window.")
        many: dict[str, Any] = {"by": flags.names(by), "window": window, "step": step, "expanding": expanding}
        function = partial(eq.fit_many, model=model, **many)
    given: dict[str, Any] = {
        "curves": curves or None,
        "dim": flags.size(dim, "--dim"),
        "rank": flags.size(rank, "--rank"),
        "shared": shared,
        "penalty": penalty,
        "alpha": flags.size(alpha, "--alpha", float),
        "l1_ratio": l1_ratio,
        "folds": flags.folds(folds),
        "standardize": standardize,
        "weights": weights,
        "weight_type": weight_type,
        "method": method,
        "jackknife": jackknife,
        "time": time,
        "treatment": treatment,
        "treated": treated,
        "target": target,
        "trim": trim,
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
        "cluster": flags.names(cluster),
        "lags": lags,
        "censor": flags.limits(censor),
        "event": event,
        "censoring": censoring,
        "at": flags.points(at),
    }
    given = {name: value for name, value in given.items() if value is not None}
    _refuse_inapplicable(model, given, accepted, bootstrap)
    if (curves or model == "curves") and (bootstrap is not None or block is not None):
        raise InputError("A fit with curves has no slopes to resample. Drop --bootstrap and --block.")
    if block is not None and (cluster is not None or lags is not None):
        raise InputError(
            "Give --block, or --cluster or --lags, not both. For a panel, use --cluster UNIT,PERIOD."
        )
    if bootstrap is not None:
        options.whole(bootstrap, "--bootstrap", 2)
    if out is not None:
        _require_writable(out, file)

    given["tau"] = np.atleast_1d(accepted["tau"].default if tau is None else flags.numbers(tau, "--tau"))
    given["missing"] = "drop" if drop_missing else "raise"
    if "seed" in accepted:
        given["seed"] = seed
    result = function(unicodedata.normalize("NFC", formula), read(file, reading), **given)
    if block is not None and _is_bayesian(model, given):
        result = result.jackknife(block=block)
    elif bootstrap is not None:
        result = result.bootstrap(bootstrap, block=block, seed=seed)
    elif block is not None:
        result = result.bootstrap(block=block, seed=seed)
    text = f"{result}\n" if format == "table" else output.formatted(result.summary(), format)
    if out is not None:
        _write_outputs(result, out, f"{formula}   in {file.name}")
    sys.stdout.write(text)
