"""The papers' real data. Files that are not bundled are read from a folder that the user names."""

from pathlib import Path

import pandas as pd

import eqrjax as eq

RESPONSES = {
    "barro": "y.net",
    "baseball": "salary",
    "boston": "medv",
    "engel": "foodexp",
    "fat": "brozek",
    "gasoline": "octane",
    "lpga2009": "prize",
    "meatspec": "fat",
    "mroz": "hours",
    "seatpos": "hipcenter",
    "stackloss": "stack.loss",
    "star": "math",
    "wheatprotein": "protein",
}
# The papers leave out the four contract flags.
_BASEBALL_MEASURES = 12


def load(name: str, folder: Path | None, *, as_in_papers: bool = True) -> tuple[pd.DataFrame, pd.Series]:
    """Return the predictors and the response. Raise FileNotFoundError if the file is not under ``folder``."""
    if name in eq.datasets.__all__:
        frame = getattr(eq.datasets, name)()
    elif folder is not None and (path := next(Path(folder).rglob(f"{name}.csv"), None)):
        frame = pd.read_csv(path)
    else:
        raise FileNotFoundError(
            f"{name}.csv is not bundled. Give its folder with --data; docs/papers.md says where it is "
            "published."
        )
    X = pd.get_dummies(frame.drop(columns=RESPONSES[name]), drop_first=True).astype(float)
    return X.iloc[:, :_BASEBALL_MEASURES] if name == "baseball" and as_in_papers else X, frame[
        RESPONSES[name]
    ].astype(float)
