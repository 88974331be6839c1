"""``make demo``: the envelope against plain quantile regression on meat spectra, and a Bayesian envelope."""

import time
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import eqrjax as eq

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEVELS = np.array([0.1, 0.5, 0.9])
_TRAINING_SHARE = 0.7
_PICTURE = "meats.png"


def _picture(fits: dict[str, eq.RegressionResult], test: pd.DataFrame, table: pd.DataFrame) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 5.6), layout="constrained")
    bands, slopes = figure.subplots(2, 2, sharey="row", height_ratios=[2, 1])
    wavelengths = np.linspace(850, 1050, 100)
    for (name, fit), colour, band, slope in zip(
        fits.items(), ("#7F7F7F", "#0072B2"), bands, slopes, strict=True
    ):
        lower, median, upper = (fit.predict(test, noncrossing=True) - test[["fat"]].to_numpy()).T
        misses = (lower > 0) | (upper < 0)
        band.vlines(test["fat"], lower, upper, np.where(misses, "#D55E00", colour), linewidth=1.2)
        band.scatter(test["fat"], median, 8, np.where(misses, "#D55E00", colour))
        band.axhline(0, color="black", linewidth=0.6)
        loss, inside = table.loc[name, ["mean loss", "inside the band"]]
        band.set(
            title=f"{name}\nloss {loss:.2f}; the band holds {inside:.0%}", xlabel="fat in a new sample, %"
        )
        slope.plot(wavelengths, fit.coef[1], color=colour, linewidth=1)
        slope.set(xlabel="wavelength, nm")
    bands[0].set(ylabel="0.1 to 0.9 quantiles, less the truth\n(orange misses it)")
    slopes[0].set(ylabel="the median's slopes")
    for panel in *bands, *slopes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure


def spectra() -> None:
    meats = eq.datasets.meats()
    train, test = (
        meats.iloc[rows]
        for rows in np.split(
            np.random.default_rng(0).permutation(len(meats)), [int(_TRAINING_SHARE * len(meats))]
        )
    )
    fits: dict[str, eq.RegressionResult] = {
        "Plain (qr)": eq.qr("fat ~ .", train, LEVELS),
        "Envelope (pls_qr)": eq.pls_qr("fat ~ .", train, LEVELS),
    }
    rows = {}
    for name, fit in fits.items():
        residuals = test[["fat"]].to_numpy() - fit.predict(test, noncrossing=True)
        losses = (residuals * (LEVELS - (residuals < 0))).mean(axis=0)
        rows[name] = [*losses, losses.mean(), ((residuals[:, 0] >= 0) & (residuals[:, -1] <= 0)).mean()]
    table = pd.DataFrame.from_dict(
        rows, "index", columns=[*(f"loss at {tau:g}" for tau in LEVELS), "mean loss", "inside the band"]
    )
    print(
        f"Fat in meat from 100 wavelengths: fitted to {len(train)} samples, and scored on {len(test)} others."
    )
    print(table.to_string(float_format="{:.2f}".format))
    _picture(fits, test, table).savefig(_PICTURE, dpi=110)
    print(f"The band from 0.1 to 0.9 should hold 0.80. The picture is in {_PICTURE}.\n")


def main() -> None:
    start = time.perf_counter()
    spectra()
    print(eq.bayes_envelope_qr("y.net ~ .", eq.datasets.barro()))
    print(f"\nThat took {time.perf_counter() - start:.0f} s, compilation included.")


if __name__ == "__main__":
    main()
