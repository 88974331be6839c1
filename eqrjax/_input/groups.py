"""The columns of a frame that could label clusters, kept so that a result can be given their names."""

from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd

# A glance at this many rows rules out most columns of measurements.
_GLANCE = 100


def _holds_labels(column: Any) -> bool:
    if column.dtype.kind != "f":
        return True
    values = column.to_numpy(dtype=float, na_value=np.nan)
    with np.errstate(invalid="ignore"):
        return not (values[:_GLANCE] % 1 > 0).any() and not (values % 1 > 0).any()


def groupings(frame: "pd.DataFrame", rows: np.ndarray) -> dict[str, np.ndarray]:
    """Return which of these rows go together, by each column or named index of labels.

    Only a code is kept for each row, and −1 where its label is missing. The labels themselves are not.
    """
    import pandas as pd

    index = frame.index
    columns = {str(name): index.get_level_values(j) for j, name in enumerate(index.names) if name is not None}
    found = {}
    for name, column in (columns | dict(frame.items())).items():
        try:
            if not _holds_labels(column):
                continue
            codes, distinct = pd.factorize(column)
        except (TypeError, ValueError, NotImplementedError, OverflowError):
            # Lists and other odd cells cannot be labels, and the model need not use them.
            continue
        found[str(name)] = codes[rows].astype(np.min_scalar_type(-len(distinct) - 1))
    return found
