"""Wald tests of linear restrictions on the coefficients.

The statistic is on the χ² scale, and is referred to F. For one restriction that is the square of the t
behind its interval. For several it is Hotelling's T², which allows for the noise in an estimated covariance.
"""

from typing import NamedTuple

import numpy as np

from eqrjax._errors import InputError
from eqrjax._inference.fitted import Fitted
from eqrjax._input import options
from eqrjax._run.units import triangular_factor
from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._numerics.arrays import symmetric_root

# A contrast is measured against the sd that it would have if its terms were uncorrelated. The model fixes it
# if its own sd is below the first share of that, and it is then met if it misses by less than the second.
_FIXED = 1e-7
_MET = 1e-6
# Cholesky's method loses twice the digits that an SVD does. So it is used only if every contrast's sd is
# above this share of what it would be if its terms were uncorrelated.
_CLEARLY_VARYING = 1e-4
# A test holds about this many arrays the size of its restrictions.
_COPIES = 8
# A long product is summed in pieces of this many terms.
_PIECE = 1024
# A test needs this many replicates, and this many for each restriction.
_FEWEST_REPLICATES = 20
_REPLICATES_A_RESTRICTION = 2
# With this many degrees of freedom F is χ². SciPy's takes no infinite number of them.
_MANY_DOF = 1e9


class Test(NamedTuple):
    statistic: float
    df: float
    p_value: float


UNDEFINED = Test(np.nan, 0, np.nan)


class Hypothesis(NamedTuple):
    """Σₖ matrix[:, k] θₖ = value, for θₖ the intercept and the slopes of level k."""

    matrix: np.ndarray  # (q, K, 1 + p)
    value: np.ndarray  # (q,)

    @classmethod
    def on_slopes(cls, restrictions: np.ndarray, value: np.ndarray, levels: int) -> "Hypothesis":
        """Wrap (q, K·p) restrictions on the slopes of all levels."""
        matrix = np.pad(restrictions.reshape(len(restrictions), levels, -1), ((0, 0), (0, 0), (1, 0)))
        return cls(matrix, np.broadcast_to(value, len(matrix)))

    @property
    def involved(self) -> np.ndarray:
        """The indexes of the levels that it is about."""
        return np.flatnonzero(self.matrix.any(axis=(0, 2)))

    @property
    def is_single(self) -> bool:
        """Whether it is one restriction at one level, as an interval is."""
        return len(self.matrix) == 1 and len(self.involved) <= 1

    @property
    def has_intercept(self) -> bool:
        """Whether it restricts an intercept. The score test refits those, so cannot test them."""
        return bool(self.matrix[..., 0].any())

    def difference(self, estimates: np.ndarray) -> np.ndarray:
        involved = self.involved
        return np.tensordot(self.matrix[:, involved], estimates[involved], 2) - self.value


def require_room(restrictions: int, terms: int) -> None:
    what = f"A test of {restrictions:,} restrictions"
    options.fits_in_memory(_COPIES * restrictions * terms, what, "Test fewer slopes, or fit fewer levels.")


class Split(NamedTuple):
    """Combinations of the restrictions, as rows."""

    varying: np.ndarray  # uncorrelated, with variance one
    fixed: np.ndarray  # with no variance, and in units of what rounding can leave in them

    def violated(self, difference: np.ndarray) -> bool:
        return bool((np.abs(self.fixed @ difference) > 1).any())


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Multiply two matrices in pieces, between which Ctrl-C is heard."""
    total = left[:, :_PIECE] @ right[:_PIECE]
    for first in range(_PIECE, len(right), _PIECE):
        total += left[:, first : first + _PIECE] @ right[first : first + _PIECE]
    return total


def _inverse_root(factor: np.ndarray) -> np.ndarray | None:
    """Invert a covariance's Cholesky factor, if it is clearly regular. That is far quicker than an SVD."""
    from scipy.linalg import lapack

    if not 0 < len(factor) <= factor.shape[1]:
        return None
    lower, has_failed = lapack.dpotrf(product(factor, factor.T).T, lower=True, overwrite_a=True)
    if has_failed:
        return None
    root, has_failed = lapack.dtrtri(lower, lower=True, overwrite_c=True)
    # The norm bounds the reciprocal of the least singular value.
    return root if not has_failed and np.linalg.norm(root) * _CLEARLY_VARYING < 1 else None


def split(factor: np.ndarray, sizes: np.ndarray) -> Split:
    """Split restrictions whose covariance is ``factor @ factor.T``, each measured against its size."""
    sizes = np.where(sizes > 0, sizes, 1)
    scaled = factor / sizes[:, None]
    if (root := _inverse_root(scaled)) is not None:
        return Split(root / sizes, root[:0])
    vectors, values, _ = np.linalg.svd(triangular_factor(scaled.T).T)
    rank = int((values > _FIXED).sum())
    combinations = vectors.T / sizes
    return Split(combinations[:rank] / values[:rank, None], combinations[rank:] / _MET)


def _sizes(hypothesis: Hypothesis, covariance: Covariance, resolution: np.ndarray) -> np.ndarray:
    involved = hypothesis.involved
    matrix = hypothesis.matrix[:, involved]
    uncorrelated = np.sqrt(np.tensordot(matrix**2, covariance.errors()[involved] ** 2, 2))
    return uncorrelated + np.abs(matrix).sum(axis=1) @ resolution / _MET


def _require_replicates(covariance: Covariance, hypothesis: Hypothesis) -> None:
    restrictions = len(hypothesis.matrix)
    needed = max(_FEWEST_REPLICATES, _REPLICATES_A_RESTRICTION * restrictions)
    if covariance.replicates < needed:
        raise InputError(
            f"{covariance.replicates:.0f} bootstrap replicates are too few to test {restrictions} "
            f"restriction(s). Run .bootstrap() with at least {needed}, and better {10 * needed}."
        )


def _wishart_dof(
    varying: np.ndarray, factor: np.ndarray, covariance: Covariance, of_terms: np.ndarray
) -> float:
    """Return the degrees of freedom of a covariance that is the identity for ``varying @ factor``.

    For a sum of influences they match its total variance to a Wishart's, as Satterthwaite's do for one term.
    """
    q, dof = len(varying), covariance.replicates - 1
    if np.isfinite(covariance.units):
        # Unequal clusters leave a term fewer than their number, and a cluster's own effect has more.
        dof = min(dof, max(1 / np.mean(1 / of_terms), min(q, covariance.units - 1)))
    if covariance.counts is None:
        return dof
    leverage = np.square(varying @ factor).sum(axis=0)
    total = covariance.counts.sum()
    variance = leverage**2 @ (1 / np.where(covariance.counts > 0, covariance.counts, 1)) - q / total
    return min(dof, q * (q + 1) / max(variance, q * (q + 1) / 2 / total))


def _p_value(statistic: float, q: int, wishart_dof: float, most_dof: float) -> float:
    from scipy.special import fdtrc

    if wishart_dof < q:
        raise InputError(
            f"The covariance rests on about {wishart_dof + 1:.0f} independent clusters or rows, "
            f"too few to test {q} restrictions. Test fewer slopes or levels at once."
        )
    shrink = 1 - (q - 1) / wishart_dof
    return float(fdtrc(q, min(wishart_dof - q + 1, most_dof), shrink * statistic / q))


def of_zero(values: np.ndarray, within: np.ndarray, units: float) -> Test:
    """Test that values with this covariance have a mean of zero. It rests on so many clusters or blocks."""
    q = len(values)
    if units <= q or not np.isfinite(within).all():
        return UNDEFINED._replace(df=q)
    parts = split(symmetric_root(within), np.sqrt(np.diag(within)))
    statistic, q = float(np.square(parts.varying @ values).sum()), len(parts.varying)
    if q == 0:
        return UNDEFINED
    return Test(statistic, q, _p_value(statistic, q, units - 1, _MANY_DOF))


def test(
    fitted: Fitted, covariance: Covariance, hypothesis: Hypothesis, unrestricted: Covariance | None = None
) -> Test:
    """Test a hypothesis about estimates that have this covariance.

    A model that ties slopes together fixes some contrasts. They add no degree of freedom, and the test
    rejects outright if one is violated. Where the ties are curved, as those of a low rank are, true values
    miss such a contrast by a little, so it is then measured by the ``unrestricted`` covariance.
    """
    if len(hypothesis.involved) > 1 and not covariance.across_levels:
        raise InputError("This kind says nothing of how levels vary together. Use the default kind.")
    _require_replicates(covariance, hypothesis)
    estimates, resolution, residual_dof = fitted.estimates, fitted.resolution, fitted.residual_dof
    factor = covariance.factor_of(hypothesis.matrix)
    difference = hypothesis.difference(estimates)
    if not np.isfinite(factor).all():
        return UNDEFINED
    parts = split(factor, _sizes(hypothesis, covariance, resolution))
    statistic = float(np.square(parts.varying @ difference).sum())
    q = len(parts.varying)
    if parts.violated(difference):
        if unrestricted is None:
            return Test(np.inf, q, 0.0)
        loose = split(parts.fixed @ unrestricted.factor_of(hypothesis.matrix), np.ones(len(parts.fixed)))
        if loose.violated(_MET * parts.fixed @ difference):
            return Test(np.inf, q, 0.0)
        statistic += float(np.square(loose.varying @ parts.fixed @ difference).sum())
        if q == 0 and len(loose.varying):
            q = len(loose.varying)
            return Test(statistic, q, _p_value(statistic, q, np.inf, residual_dof))
    if q == 0:
        return Test(0.0, 0, 1.0)
    dof = np.broadcast_to(covariance.dof, estimates.shape)[hypothesis.matrix.any(axis=0)]
    if np.count_nonzero(hypothesis.matrix) == 1:
        return Test(statistic, 1, _p_value(statistic, 1, np.inf, min(dof.item(), residual_dof)))
    wishart_dof = _wishart_dof(parts.varying, factor, covariance, dof)
    return Test(statistic, q, _p_value(statistic, q, wishart_dof, residual_dof))
