"""Parameter entries that several docstrings share, and the decorator that writes them in."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping
from typing import Protocol, TypeVar

_Documented = TypeVar("_Documented")
_PLACEHOLDER = re.compile(r"^( *)\{(\w+)\}$", re.MULTILINE)


class Decorator(Protocol):
    def __call__(self, target: _Documented, /) -> _Documented: ...


def filler(entries: Mapping[str, str]) -> Decorator:
    """Return a decorator that replaces each docstring line of the form ``{name}`` by ``entries[name]``.

    An entry begins with a line break, and takes the indentation of the line that it replaces.
    """

    def entry_for(target: object) -> Callable[[re.Match[str]], str]:
        def entry(line: re.Match[str]) -> str:
            indent, name = line.groups()
            if name not in entries:
                raise KeyError(f"The docstring of {target!r} asks for {{{name}}}, which has no entry.")
            return textwrap.indent(inspect.cleandoc(entries[name]), indent)

        return entry

    def fill(target: _Documented, /) -> _Documented:
        # Under python -OO there are no docstrings.
        if target.__doc__ is not None:
            target.__doc__ = _PLACEHOLDER.sub(entry_for(target), target.__doc__)
        return target

    return fill


PARAMETERS = {
    "X": """
    X : (n, p) array or frame, or str
        The p predictors of n rows, without a column of ones: a NumPy or JAX array, a list of rows, a pandas,
        polars or Arrow frame, a dict of columns, or a sparse matrix, which is made dense. Or a formula, such
        as ``"y ~ a + log(b) + C(group)"`` or ``"y ~ ."``.
    """,
    "y": """
    y : (n,) array, or frame
        The response, matched to the rows of ``X`` by position. After a formula, the frame that holds its
        columns, unless that is given as ``data``.
    """,
    "tau": """
    tau : float or sequence of float
        The quantile levels τ, strictly between 0 and 1: 0.5 is the median. Several are fitted together, and
        the result's arrays have a leading axis for them. A single number drops that axis.
    """,
    "several_tau": """
    tau : sequence of float
        Two or more distinct quantile levels τ, strictly between 0 and 1. By default 0.1, 0.2, ..., 0.9.
    """,
    "data": """
    data : frame, optional
        The frame that holds a formula's columns. The second argument is then left out.
    """,
    "intercept": """
    intercept : bool
        With False, or a formula such as ``"y ~ 0 + x"``, the fit passes through the origin, and its
        ``intercept`` is zero.
    """,
    "weights": """
    weights : (n,) array or str, optional
        Each row's factor in the loss or, with a formula, the name of the column that holds them. A weight
        of zero leaves its row out.
    """,
    "weight_type": """
    weight_type : {"frequency", "sampling"}, optional
        Frequency weights count repeated rows: a weight of 2 gives the fit and the errors of two equal rows.
        Sampling weights, from a survey or inverse probabilities, give the same answer at any scale. If this
        is left out they are frequencies, and any that is not a whole number draws a warning.
    """,
    "dependence": """
    cluster : str or (n,) array, or a pair of them, optional
        A label for each row, or the name of the column that holds them. The errors, intervals and tests then
        let rows depend on each other if they share a label or, with a pair, either label. The estimates stay
        as they are.
    lags : int
        The same for rows in time order: the longest lag that the errors of Newey and West allow for. Take
        several times the lag at which the dependence fades.
    """,
    "missing": """
    missing : {"raise", "drop"}
        Whether a row with a missing value is an error, or is left out. Leaving rows out warns, and records
        them in the result's ``dropped``.
    """,
    "dtype": """
    dtype : {"float64", "float32"}
        The type to compute in. JAX's own setting is left as it is.
    """,
    "seed": """
    seed : int or JAX key
        The source of the fit's random numbers. The same seed gives the same result.
    """,
    "unused_seed": """
    seed : int or JAX key
        It is taken for the sake of code that calls any model. Nothing in this fit is random.
    """,
    "fold_seed": """
    seed : int or JAX key
        Deals the rows, or their groups, into folds. Nothing else is random.
    """,
    "folds": """
    folds : int, str, splitter or (train, test) pairs
        How rows are held out for cross-validation: in a number of random folds; ``"forward"`` for rows in
        time order, which predicts each of five runs of the later half from the rows before it; by the name
        of the frame's column of groups; by a scikit-learn splitter; or by pairs of row positions.
    """,
    "keep": """
    keep : names or positions of columns
        Predictors whose slopes are not shrunk, such as a treatment. The name of a categorical term stands
        for all its columns.
    """,
    "envelope_keep": """
    keep : names or positions of columns, or None
        Predictors left outside the envelope, with unrestricted slopes. A formula's categorical terms are
        among them, unless this is None.
    """,
    "standardize": """
    standardize : bool
        Whether each predictor is first given a standard deviation of one, since an envelope depends on
        their units. Pass False if they share a unit. Results are in the data's own units either way.
    """,
    "envelope_standardize": """
    standardize : bool or "auto"
        Whether each predictor is first given a standard deviation of one. An envelope depends on their units,
        and scaling can make or destroy one. With ``"auto"``, the default average tries each dimension both
        ways and takes the better, so it depends on the units too; a given ``dim``, or another ``rule``,
        standardises. Results are in the data's own units in every case.
    """,
    "bandwidth": """
    bandwidth : float, optional
        The width h of the smoothing, in the units of y. By default it is s ((p + log n)/n)^0.4, where s is
        a robust scale of the residuals.
    """,
    "optimizer": """
    optimizer : optax.GradientTransformation, optional
        An optimiser to use for this fit in place of L-BFGS. The bootstrap always uses L-BFGS.
    """,
    "censor": """
    censor : (lower, upper), optional
        The limits beyond which the response is not seen, if they are known on every row: ``(0, None)`` if it
        is censored below at zero. Each is None, a number, one value for each row, or with a formula a
        column's name. A censored row holds its limit in ``y``.
    """,
    "event": """
    event : (n,) array or str, optional
        For survival times, in place of ``censor``: 1 or True where ``y`` is the time of the event, and 0 or
        False where the event came later than that. With a formula it may be a column's name, or a text such
        as ``"status == 2"`` that says which of a column's values is the event.
    """,
    "censoring": """
    censoring : {"weights", "tobit"}
        How a censored response is fitted. ``"weights"`` uses the rows and weights of `censored_qr`, and is
        consistent whatever the errors. ``"tobit"`` is the censored likelihood of Lee, Chakraborty and Su,
        which is biased unless the errors are truly asymmetric Laplace.
    """,
    "chains": """
    chains : int
        The number of Markov chains for each level. Comparing them is what checks convergence.
    """,
    "plain_sampler": """
    sampler : {"hmc", "gibbs"}
        Hamiltonian Monte Carlo, or Gibbs sampling. Both have the same posterior, and the first gives far
        more effective draws a second.
    """,
    "plain_lengths": """
    draws, warmup : int, optional
        The sweeps that each chain keeps, and those that it discards first: by default 1,000 and 150, or
        3,000 and 500 for Gibbs.
    """,
    "dims": """
    dims : sequence of int, optional
        The dimensions that ``"auto"`` tries. By default they are 0 to 12 and the full one. ``"average"`` and
        ``"guarded"`` go past 4 only where that could help, and ``"consistent"`` goes as far as it must.
        ``"average"`` and ``"consistent"`` add the full dimension to a list that lacks it. For the other
        rules, the largest listed stands for the full model.
    """,
    "penalty": """
    penalty : {"lasso", "ridge", "elastic_net", "scad", "mcp"}
        The lasso is alpha Σ|βⱼ|, and ridge is alpha Σβⱼ²/2. The elastic net is ``l1_ratio`` of the first and
        the rest of the second. The smoothly clipped absolute deviation (SCAD) and the minimax concave
        penalty (MCP) are the lasso for small slopes, and leave large ones alone. They start from the lasso,
        and twice replace the penalty by its tangent at the last fit.
    """,
    "check_loss": """
    The check loss of a residual r at level τ is ρ_τ(r) = τr if r ≥ 0, and (τ − 1)r otherwise.
    """,
    # Examples that use the same data share their compiled programs.
    "instrumented": """
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> x, z, hidden = np.random.default_rng(0).normal(size=(3, 1000))
    >>> X = np.column_stack([x, z + hidden])  # the second column shares a hidden cause with y
    >>> y = X.sum(axis=1) + 2 * hidden  # both slopes are 1
    """,
    "treated": """
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 1))
    >>> d = X[:, 0] + rng.logistic(size=1000) > 0  # the treated have a larger x
    >>> y = X[:, 0] + 2 * d + rng.normal(size=1000)  # the effect is 2
    """,
    "simulated": """
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(200, 4)) + 2 * rng.normal(size=(200, 1))  # correlated predictors
    >>> y = X.sum(axis=1) + rng.normal(size=200)  # every slope is 1
    """,
}

documented = filler(PARAMETERS)
