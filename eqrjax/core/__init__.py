"""The pure core: arrays in, NamedTuples out, for one data set, one level and one chain.

Nothing here validates, prints or keeps state, and the floating type follows the input. Every function runs
under the caller's own ``jit``, ``vmap`` and sharding, and reports failure in a ``converged`` field.
"""

from eqrjax.core._bayes.chain import Draws, Info, State
from eqrjax.core._bayes.functions import Kernel, bayes_envelope_qr, bayes_qr, kernel, log_posterior
from eqrjax.core._bayes.mode import Mode, posterior_mode
from eqrjax.core._bayes.posterior import Position
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._gmm.envelope import EnvelopeFit, envelope_qr
from eqrjax.core._gmm.envelope_inference import EnvelopeInference, envelope_inference
from eqrjax.core._gmm.objectives import envelope_objective, reduced_rank_objective
from eqrjax.core._gmm.reduced_rank import ReducedRankFit, reduced_rank_qr
from eqrjax.core._linear.composite import CompositeFit, composite_qr
from eqrjax.core._linear.directional import DirectionalFit, directional_qr
from eqrjax.core._linear.exact_qr import QRFit, qr
from eqrjax.core._linear.penalised import PenalizedFit, penalized_qr
from eqrjax.core._linear.pls import PLSFit, pls_qr
from eqrjax.core._linear.smoothed import SmoothedFit, smoothed_qr
from eqrjax.core._numerics.loss import check_loss

__all__ = [
    "CompositeFit",
    "DirectionalFit",
    "Draws",
    "EnvelopeFit",
    "EnvelopeInference",
    "Info",
    "Kernel",
    "Mode",
    "PLSFit",
    "PenalizedFit",
    "Position",
    "Prior",
    "QRFit",
    "ReducedRankFit",
    "SmoothedFit",
    "State",
    "bayes_envelope_qr",
    "bayes_qr",
    "check_loss",
    "composite_qr",
    "directional_qr",
    "envelope_inference",
    "envelope_objective",
    "envelope_qr",
    "kernel",
    "log_posterior",
    "penalized_qr",
    "pls_qr",
    "posterior_mode",
    "qr",
    "reduced_rank_objective",
    "reduced_rank_qr",
    "smoothed_qr",
]
