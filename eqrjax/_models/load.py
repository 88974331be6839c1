"""Opening a saved fit of any model."""

from __future__ import annotations

import os

from eqrjax._models.directional.result import DirectionalResult
from eqrjax._models.many.result import ManyResult
from eqrjax._results import saved
from eqrjax._results.docstrings import documented
from eqrjax._results.effects import EffectsResult
from eqrjax._results.regression import RegressionResult


@documented
def load(path: str | os.PathLike) -> RegressionResult | EffectsResult | DirectionalResult | ManyResult:
    """Open a fit that its ``save`` method wrote, with this or any earlier release.

    No code in the file is run.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    Result
        A result of the class that was saved.

    {engel}
    >>> fit.save("engel.eqr")
    >>> eq.load("engel.eqr").coef.round(2).tolist()
    [[0.4], [0.56], [0.69]]
    """
    return saved.read(path)
