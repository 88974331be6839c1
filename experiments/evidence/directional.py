"""Coverage of the directional intervals on Guggisberg's four processes."""

from pathlib import Path

import numpy as np
import pandas as pd

import eqrjax as eq
from experiments.designs import (
    GUGGISBERG_COMPLEMENTS,
    GUGGISBERG_DIRECTIONS,
    draw,
    guggisberg,
    guggisberg_truth,
)


def coverage(replications: int, _: Path | None) -> pd.DataFrame:
    rows = []
    for process in 1, 2, 3, 4:
        population = guggisberg_truth(process)
        normals = GUGGISBERG_DIRECTIONS - population[:, 1:2] * GUGGISBERG_COMPLEMENTS
        truth = np.column_stack([population[:, 0], normals, population[:, 2:]]).ravel()
        for index in range(replications):
            data = draw(guggisberg, index, n=1000, process=process)
            for method in "exact", "bayes":
                fit = eq.directional_qr(
                    data["Y"], data["X"], directions=GUGGISBERG_DIRECTIONS, method=method, seed=index
                )
                for kind in fit.kinds:
                    # The two entries of a normal are one parameter.
                    # The first carries it in both directions.
                    table = fit.summary(kind=kind).assign(truth=truth).query("term != 'normal[y1]'")
                    covered = table["truth"].between(table["lower"], table["upper"])
                    rows.append(table.assign(process=process, method=method, kind=kind, covered=covered))
    shares = pd.concat(rows).groupby(["method", "kind", "process", "direction", "term"])["covered"].mean()
    return shares.groupby(["method", "kind", "process"]).agg(["mean", "min", "max"])
