"""The ``compare`` command."""

import sys
import unicodedata
from pathlib import Path
from typing import Literal

import eqrjax as eq
from eqrjax._cli import flags, output
from eqrjax._cli.flags import Format, Reading, Signed, read


def compare(
    file: Path,
    formula: str,
    /,
    *,
    models: str | None = None,
    tau: Signed = "0.5",
    folds: str = "5",
    weights: str | None = None,
    weight_type: Literal["frequency", "sampling"] | None = None,
    seed: int = 0,
    drop_missing: bool = False,
    format: Format = "table",
    reading: Reading | None = None,
) -> None:
    """Cross-validate several models on a table, and print their check loss on held-out rows.

    Parameters
    ----------
    file
        A table, as for fit.
    formula
        Such as "y ~ .".
    models
        Names separated by commas: those of fit's --model, but for directional and panel.
    tau
        Levels, such as 0.1,0.5,0.9.
    folds
        A number of folds, forward for rows in time order, or a column of groups.
    weights
        A column of weights.
    weight_type
        Whether the weights count repeated rows, or come from a survey.
    seed
        The seed of the folds.
    drop_missing
        Leave out rows with a missing value, and report them.
    format
        The form of the output.
    """
    table = eq.compare(
        unicodedata.normalize("NFC", formula),
        read(file, reading),
        flags.numbers(tau or "", "--tau"),
        models=flags.names(models),
        folds=flags.folds(folds),
        weights=weights,
        weight_type=weight_type,
        seed=seed,
        missing="drop" if drop_missing else "raise",
    )
    sys.stdout.write(output.formatted(table.reset_index(), format))
