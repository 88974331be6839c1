"""Plain quantile regression."""

from typing import Any

from eqrjax._input import options
from eqrjax._input.dataset import gather
from eqrjax._results.frequentist import QRResult, plain_fit


def qr(
    X: Any,
    y: Any,
    tau: Any = 0.5,
    *,
    weights: Any = None,
    se: str = "nid",
    missing: str = "raise",
    dtype: Any = "float64",
) -> QRResult:
    """Fit exact linear quantile regression: minimise Σ wᵢ ρ_τ(yᵢ − intercept − xᵢᵀ coef).

    Parameters
    ----------
    X, y
        An (n, p) array or frame without a column of ones, and n responses; or a formula and a frame.
    tau : float or sequence of float
        The levels, which are fitted together. A number drops the leading axis from every result.
    weights : (n,) array, or a column's name with a formula
        Frequency weights: an integer weight gives the fit and the standard errors of repeated rows.
    se : {"nid", "kernel"}
        The default standard errors: sandwiches with the density of Hendricks and Koenker, or of Powell.
    missing : {"raise", "drop"}
        What to do about rows with a missing value. Dropping them warns, and records them in ``dropped``.
    dtype : {"float64", "float32"}
        The type to compute in. JAX's own setting is left as it is.

    References
    ----------
    Koenker and Bassett (1978), Regression quantiles, Econometrica 46.
    """
    levels, single = options.levels(tau)
    options.choice(se, "se", ("nid", "kernel"))
    dtype = options.floating_type(dtype)
    return plain_fit(gather(X, y, weights=weights, missing=missing), levels, single, dtype, se)
