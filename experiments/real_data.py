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


def find(name: str, folder: Path | None) -> Path:
    path = None if folder is None else next(folder.rglob(f"{name}.csv"), None)
    if path is None:
        raise FileNotFoundError(
            f"{name}.csv is not bundled. Give its folder with --data; "
            "docs/papers.md says where the data are published."
        )
    return path


def load(name: str, folder: Path | None, *, as_in_papers: bool = True) -> tuple[pd.DataFrame, pd.Series]:
    """Return the predictors and the response."""
    frame = getattr(eq.datasets, name)() if name in eq.datasets.__all__ else pd.read_csv(find(name, folder))
    X = pd.get_dummies(frame.drop(columns=RESPONSES[name]), drop_first=True).astype(float)
    if name == "baseball" and as_in_papers:
        X = X.iloc[:, :_BASEBALL_MEASURES]
    return X, frame[RESPONSES[name]].astype(float)
