"""Growth at risk: forecast the quantiles of next quarter's GDP growth from a wide panel of indicators.

Run ``python -m experiments.growth_at_risk FILE``. The file has a row for each quarter, in time order.
Its first column is the next quarter's growth, and the others are what was known in that row's quarter.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import eqrjax as eq

LEVELS = np.array([0.05, 0.5, 0.95])
# The errors of the loss allow for dependence over this many quarters.
_LAGS = 4


def forecasts(X: pd.DataFrame, y: np.ndarray, first: int, every: int) -> dict[str, np.ndarray]:
    """Forecast each row from ``first`` on, by a fit to earlier rows that is renewed ``every`` so many."""
    found: dict[str, list[np.ndarray]] = {"auto_qr": [], "unconditional": []}
    for end in range(first, len(y), every):
        # Weights of zero hide the future, and let every window use the same compiled programs.
        is_past = np.arange(len(y)) < end
        fit = eq.auto_qr(X, y, LEVELS, weights=is_past, folds="forward")
        ahead = fit.predict(X[end : end + every], noncrossing=True)
        found["auto_qr"].append(ahead)
        found["unconditional"].append(np.broadcast_to(np.quantile(y[:end], LEVELS), ahead.shape))
    return {name: np.concatenate(parts) for name, parts in found.items()}


def _error_of_mean(series: np.ndarray) -> np.ndarray:
    """Return the standard error of Newey and West, for each column."""
    centered = series - series.mean(axis=0)
    products = [(centered[lag:] * centered[: len(series) - lag]).sum(axis=0) for lag in range(_LAGS + 1)]
    kernel = 2 * (1 - np.arange(_LAGS + 1) / (_LAGS + 1))
    return np.sqrt(kernel @ products - products[0]) / len(series)


def report(y: np.ndarray, quantiles: dict[str, np.ndarray]) -> pd.DataFrame:
    residuals = {name: y[:, None] - values for name, values in quantiles.items()}
    losses = {name: values * (LEVELS - (values < 0)) for name, values in residuals.items()}
    rows = {f"loss, {name}": values.mean(axis=0) for name, values in losses.items()}
    rows["se of the difference"] = _error_of_mean(losses["auto_qr"] - losses["unconditional"])
    rows |= {f"share below, {name}": (values < 0).mean(axis=0) for name, values in residuals.items()}
    return pd.DataFrame(rows, index=pd.Index(LEVELS, name="tau")).T


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--first", type=int, default=120, help="how many quarters the first fit has")
    parser.add_argument("--every", type=int, default=4, help="how many quarters pass between fits")
    arguments = parser.parse_args()
    frame = eq.read_table(arguments.file)
    y = frame.iloc[:, 0].to_numpy(float)
    quantiles = forecasts(frame.iloc[:, 1:], y, arguments.first, arguments.every)
    print(f"{len(y) - arguments.first} quarters ahead of their fits, from {frame.shape[1] - 1} predictors")
    print(report(y[arguments.first :], quantiles).to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
