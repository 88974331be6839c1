"""What an estimator supplies beside its fit, from which every covariance follows."""

from collections.abc import Callable
from functools import singledispatch
from typing import Any, NamedTuple

from eqrjax.core._inference.covariance import Covariance
from eqrjax.core._inference.sample import Sample, Whitened
from eqrjax.core._numerics.arrays import AnyArray


class Linearised(NamedTuple):
    """An estimate as its target plus a sum over the rows: at level k, transform @ influence(k) @ weights.

    The influences are on d working coefficients, which may be the estimates themselves.
    """

    estimates: AnyArray  # (K, terms)
    influence: Callable[[Any], AnyArray]  # from a level's index to the (d, n) effects of a unit of weight
    transform: AnyArray  # (terms, d)
    # If the working coefficients are those of a whitened design, the errors allow for its leverage.
    design: Whitened | None = None
    # Their covariance for independent rows, where a better one is known than the influences' sum of squares.
    independent: Covariance | None = None
    # How far the estimates lie from those that the influences are of, if that may be a bias.
    move: AnyArray | None = None
    # The (K, terms) estimates that the model fixes, which must have no error at all.
    is_fixed: AnyArray | None = None
    # A (K, terms, any) factor of the covariance of a bias that is known only by a prior, as a penalty's is.
    bias: AnyArray | None = None
    # How many of the coefficients are penalised, and so are not taken from the degrees of freedom.
    penalised: int = 0
    # Which rows may depend on each other unless the caller says otherwise, as those of a panel's unit may.
    dependence: Any = None

    @classmethod
    def of_influences(cls, estimates: AnyArray, influences: AnyArray, design: Whitened) -> "Linearised":
        """Wrap the (K, 1 + p, n) influences on the intercepts and the slopes of a linear model."""
        inverse, is_fixed = design.inverse, ~influences.any(axis=2)
        return cls(estimates, lambda k: inverse @ influences[k], design.transform, design, is_fixed=is_fixed)


@singledispatch
def linearise(fit: Any, sample: Sample, levels: AnyArray, **options: Any) -> Linearised:
    """Linearise what a core function returned for these rows and (K,) levels. Each registers its own."""
    raise TypeError(
        f"inference cannot give errors for a {type(fit).__name__}. It takes what any estimator of "
        "eqrjax.core returned, except pls_qr and the Bayesian ones."
    )
