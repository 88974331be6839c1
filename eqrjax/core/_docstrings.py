"""Docstring entries that the core shares."""

from eqrjax._docstrings import PARAMETERS, filler

_ENTRIES = {
    "X": """
    X : (n, p) array
        The predictors, without a column of ones.
    """,
    "wide_X": """
    X : (n, p) array
        The predictors, without a column of ones. They are not standardised, so their units matter. There
        may be more columns than rows, or dependent ones.
    """,
    "y": """
    y : (n,) array
        The response.
    """,
    "tau": """
    tau : scalar
        The quantile level τ, strictly between 0 and 1.
    """,
    "taus": """
    taus : (K,) array
        The quantile levels, strictly between 0 and 1.
    """,
    "distinct_taus": """
    taus : (K,) array
        Distinct quantile levels, strictly between 0 and 1.
    """,
    "weights": """
    weights : (n,) array, optional
        How many times each row counts. A weight of zero leaves its row out, even if that holds NaN.
    """,
    "weight_type": """
    weight_type : {"frequency", "sampling"}
        Whether a weight counts repeated rows, or has no scale of its own, like a survey's or a softmax's.
        Sampling weights are scaled to add up to the effective number of rows, (Σw)²/Σw². It is static.
    """,
    "intercept": """
    intercept : bool
        With False the fit passes through the origin, and its intercept is zero. It is static.
    """,
    "dim": """
    dim : int
        The dimension of the envelope, the subspace in which the slopes lie.
    """,
    "keep": """
    keep : tuple of int
        The positions of columns left outside the envelope, with unrestricted slopes.
    """,
    "bandwidth": PARAMETERS["bandwidth"],
    "given_bandwidth": """
    bandwidth : scalar
        The width h of the smoothing, in the units of y, such as a fit's own ``bandwidth``.
    """,
    "optimizer": """
    optimizer : optax.GradientTransformation, optional
        Replaces L-BFGS. It works in coordinates where the Hessian is near the identity.
    """,
    "penalty": PARAMETERS["penalty"],
    "key": """
    key : JAX key
        The source of the chain's random numbers.
    """,
    "folds": """
    key : JAX key, optional
        Deals the rows into the folds of ``"auto"``. Left out, a fixed key does.
    folds : int
        The number of those folds.
    held_out : (folds, n) array of bool, optional
        Your own folds instead: the rows that each leaves out.
    """,
    "lengths": """
    draws, warmup : int
        The sweeps that the chain keeps, and those that it discards first, while it tunes itself.
    """,
    "censor": """
    censor : CensoredFit, or (lower, upper), optional
        For a censored response: what `eqrjax.core.censored_qr` returned for the same data, level and weights.
        A pair of limits gives the Tobit likelihood of Lee, Chakraborty and Su instead, which is biased unless
        the errors are truly asymmetric Laplace. Each limit is None, a number, or one value for each row, and
        a censored row holds its own in ``y``.
    """,
    "censored_rows": """
    censor : CensoredFit, optional
        For a censored response: what `eqrjax.core.censored_qr` returned for the same data, levels and
        weights.
    """,
    "prior": """
    prior : Prior, optional
        The prior's hyperparameters. By default the coefficients are flat, and the rest is vague.
    """,
    "line": """
    intercept : scalar
        The quantile at x = 0.
    coef : (p,) array
        The slopes.
    """,
    "lines": """
    intercept : (K,) array
        Each level's quantile at x = 0.
    coef : (K, p) array
        Each level's slopes.
    """,
    "scale": """
    scale : scalar
        The scale σ of the asymmetric Laplace likelihood, which is positive.
    """,
    "converged": """
    converged : bool
        False if the solver stopped short of its tolerance, or the fit is not finite.
    """,
    "simulated": PARAMETERS["simulated"],
    "panel": """
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> rng = np.random.default_rng(0)
    >>> unit = np.arange(400) // 10  # 40 units of 10 rows
    >>> X = rng.normal(size=(400, 2)) + rng.normal(size=(40, 1))[unit]
    >>> y = X.sum(axis=1) + rng.normal(size=40)[unit] + rng.normal(size=400)  # both slopes are 1
    """,
    "curved": """
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-2, 2, size=(200, 2))
    >>> y = X[:, 0] ** 2 + X[:, 1] + rng.normal(size=200) / 3
    """,
    "instruments": """
    instruments : (n,) or (n, m) array
        The instruments that are not among the predictors: at least one for each endogenous column.
    endogenous : int or tuple of int
        The positions of the endogenous columns in ``X``; by default the last. It is static.
    """,
    "instrumented": PARAMETERS["instrumented"],
    "treated": PARAMETERS["treated"],
    "two_responses": """
    >>> import numpy as np
    >>> import eqrjax as eq
    >>> Y = np.random.default_rng(0).normal(size=(200, 2))
    """,
    "one_sweep": PARAMETERS["simulated"].rstrip()
    + """
    >>> import jax
    >>> kernel = eq.core.kernel("gibbs", X, y, 0.5)
    >>> state = kernel.init(jax.random.key(0), eq.core.Position(0.0, np.ones(4), 1.0))
    >>> state, info = jax.jit(kernel.step)(jax.random.key(1), state)
    """,
}

documented = filler(_ENTRIES)
