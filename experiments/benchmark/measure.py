"""Timing one contender, in a process of its own so that compile time and peak memory are its own."""

import multiprocessing
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmark import workloads

_MOST_REPEATS = 25
_ENOUGH_SECONDS = 2.0
# A first call this long is not repeated when it holds no compilation worth separating.
_TOO_LONG_TO_REPEAT = 120.0
_PACKAGE_MISSING = 3
_LONGEST_PEER = 300


class NotTimed(Exception):
    """A contender is absent, or did not finish."""


class Timing(NamedTuple):
    """Seconds and megabytes. ``wall`` and ``cpu`` are medians of the warm calls."""

    wall: float
    cpu: float
    first_call: float
    peak_mb: float
    units: float
    estimates: np.ndarray
    alphas: np.ndarray  # the penalties that a peer chose, if any

    @property
    def costs(self) -> dict[str, Any]:
        times = {"wall s": self.wall, "cpu s": self.cpu, "first call s": self.first_call}
        return times | {"peak MB": round(self.peak_mb)}

    def against(self, wall: float, cpu: float) -> dict[str, Any]:
        """Return a peer's seconds, and their ratios to these."""
        return {"wall s": wall, "cpu s": cpu, "speed-up": wall / self.wall, "in cpu time": cpu / self.cpu}


class _Seconds(NamedTuple):
    wall: float
    cpu: float


def _peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():
        # `ru_maxrss` would count the parent's memory at the fork.
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _timed(find: Callable[..., Any], case: str, contender: str) -> Timing:
    is_peer = contender != "eqrjax"
    # Our own warnings are shown, since the time of a fit that did not converge says little.
    warnings.simplefilter("ignore" if is_peer else "default")
    try:
        work = find(case, contender)
    except ImportError:
        raise NotTimed("not installed") from None
    too_long = _ENOUGH_SECONDS * 2 if is_peer else _TOO_LONG_TO_REPEAT
    times: list[_Seconds] = []
    while len(times) <= _MOST_REPEATS and sum(warm.wall for warm in times[1:]) < _ENOUGH_SECONDS:
        start = _Seconds(time.perf_counter(), time.process_time())
        estimates, units = work()
        times.append(_Seconds(time.perf_counter() - start.wall, time.process_time() - start.cpu))
        warnings.simplefilter("ignore")
        if times[0].wall > too_long:
            break
    wall, cpu = np.median(times[1:] or times, axis=0)
    return Timing(wall, cpu, times[0].wall, _peak_mb(), units, np.asarray(estimates), np.empty(0))


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def in_python(find: Callable[..., Any], case: str, contender: str) -> Timing:
    """Time ``find(case, contender)``."""
    return apart(_timed, find, case, contender)


def run_r(script: str | Path, *arguments: Any, seconds: int = _LONGEST_PEER) -> None:
    """Run a script of this folder or at a full path, or raise NotTimed."""
    if shutil.which("Rscript") is None:
        raise NotTimed("not installed")
    command = ["Rscript", str(Path(__file__).parent / script), *map(str, arguments)]
    try:
        status = subprocess.run(command, stdout=subprocess.DEVNULL, check=False, timeout=seconds).returncode
    except subprocess.TimeoutExpired:
        raise NotTimed(f"stopped after {seconds} s") from None
    if status:
        raise NotTimed("not installed" if status == _PACKAGE_MISSING else f"failed with status {status}")


def in_r(contender: str, X: np.ndarray, y: np.ndarray, levels: np.ndarray) -> Timing:
    """Time a contender of peers.R. X may be a stack of designs, and y a stack of responses."""
    n, p = X.shape[-2:]
    parts = {"X": X, "y": y, "levels": levels, "grid": workloads.lasso_grid(X.reshape(-1, n, p)[0])}
    if contender.endswith(" wxy"):
        parts["weights"] = workloads.multiplier_weights(n)
    sizes = X.size // (n * p), y.size // n, n, p, len(levels), workloads.REPLICATES
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part, values in parts.items():
            values.astype(float).tofile(folder / part)
        run_r("peers.R", name, contender, *sizes)
        estimates = np.fromfile(folder / "estimates").reshape(-1, p + 1)
        return Timing._make([*np.fromfile(folder / "timings"), estimates, np.fromfile(folder / "alphas")])
