"""Run the benchmark: ``python -m experiments.benchmark [SUITE] [--only TEXT ...] [--one-core]``."""

import argparse
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jax
import pandas as pd

from experiments.benchmark import (
    agreement,
    cases,
    censored,
    curves,
    error_costs,
    instruments,
    many,
    measure,
    panels,
    waiting,
)

# The suites whose modules have their own `CASES` and `rows`.
_OWN_SUITES: dict[str, Any] = {
    "censored": censored,
    "curves": curves,
    "instruments": instruments,
    "many": many,
    "panels": panels,
}


def _import_seconds(module: str) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        subprocess.run([sys.executable, "-c", f"import {module}"], check=True)
        times.append(time.perf_counter() - start)
    return min(times)


def _shown(rows: list[dict[str, Any]]) -> str:
    return pd.DataFrame(rows).to_string(index=False, na_rep="", float_format="{:.4g}".format)


def _costs(timing: measure.Timing, unit: str) -> dict[str, Any]:
    columns = timing.costs
    if unit != "call":
        columns |= {"unit": unit, "µs a unit": 1e6 * timing.wall / timing.units}
    return columns


def _rows(suite: str, name: str, without: list[str], folder: Path | None) -> Iterator[dict[str, Any]]:
    """Time one case, and yield a row for eqrjax and then for each peer."""
    case = cases.suites(folder)[suite][name]
    find = partial(cases.work_of, folder, suite)
    try:
        own = measure.in_python(find, name, "eqrjax")
    except FileNotFoundError as error:
        yield {"case": name, "contender": "eqrjax", "agrees": f"skipped: {error}"}
        return
    yield {"case": name, "contender": "eqrjax"} | _costs(own, case.unit)
    for contender, function in case.peers:
        if any(text in contender for text in without):
            continue
        X, y = case.data()
        levels = case.levels[case.peer_levels]
        row: dict[str, Any] = {"case": name, "contender": contender}
        try:
            peer = (
                measure.in_python(find, name, contender)
                if function
                else measure.in_r(contender, X, y, levels)
            )
        except measure.NotTimed as reason:
            yield row | {"agrees": f"skipped: {reason}"}
            continue
        ours = own.estimates[case.peer_levels]
        row["agrees"] = case.check(
            agreement.Answers(X, y, levels, ours, peer.estimates, peer.alphas, contender)
        )
        work = 1 if case.unit == "call" else own.units / peer.units
        row |= {"speed-up": work * peer.wall / own.wall, "in cpu time": work * peer.cpu / own.cpu}
        yield row | _costs(peer, case.unit)


def _fastest_peers(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return, for each case and each package, the row of its fastest method."""
    fastest: dict[tuple[str, str], dict[str, Any]] = {}
    for row in rows:
        if "speed-up" in row:
            key = row["case"], row["contender"].split()[0]
            fastest[key] = min(fastest.get(key, row), row, key=lambda each: each["speed-up"])
    return list(fastest.values())


def _jobs(arguments: argparse.Namespace) -> dict[str, Callable[[], Iterator[dict[str, Any]]]]:
    suite, folder = arguments.suite, arguments.data
    if suite == "errors":
        return {name: partial(error_costs.rows, name) for name in error_costs.CASES}
    if own := _OWN_SUITES.get(suite):
        return {name: partial(own.rows, name, arguments.without) for name in own.CASES}
    if suite != "waiting":
        names = cases.suites(folder)[suite]
        return {name: partial(_rows, suite, name, arguments.without, folder) for name in names}
    return {
        **{f"first {model}": partial(waiting.model_rows, model) for model in waiting.MODELS},
        **{f"window {model}": partial(waiting.window_rows, model) for model in waiting.MODELS},
        "commands": waiting.command_rows,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "suite",
        nargs="?",
        default="peers",
        choices=[*cases.suites(None), *_OWN_SUITES, "errors", "waiting"],
    )
    parser.add_argument("--only", nargs="+", default=[""], help="run the cases whose name holds any of these")
    parser.add_argument(
        "--without", nargs="+", default=[], help="leave out peers whose name holds any of these"
    )
    parser.add_argument("--one-core", action="store_true", help="hold every contender to one core, on Linux")
    parser.add_argument("--data", type=Path, help="the folder of the real data sets that are not bundled")
    arguments = parser.parse_args()
    if arguments.one_core:
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    # A first call must include its compilation.
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["EQRJAX_CACHE_DIR"] = "off"
    # Each contender starts its own JAX, which must find the accelerator's memory free.
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    cores = 1 if arguments.one_core else os.cpu_count()
    print(
        f"{platform.machine()}, {cores} cores, {jax.devices()[0].device_kind}, "
        f"Python {platform.python_version()}, jax {jax.__version__}"
    )
    print(f"import jax {_import_seconds('jax'):.2f} s, import eqrjax {_import_seconds('eqrjax'):.2f} s")
    rows = []
    for name, measured in _jobs(arguments).items():
        if not any(text in name for text in arguments.only):
            continue
        for row in measured():
            rows.append(row)
            print(_shown([row]).splitlines()[-1], file=sys.stderr, flush=True)
    print(_shown(rows))
    if fastest := _fastest_peers(rows):
        print(f"\nEach package's fastest method:\n{_shown(fastest)}")


if __name__ == "__main__":
    main()
