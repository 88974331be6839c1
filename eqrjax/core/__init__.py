"""The pure core: arrays in, NamedTuples out, for one data set, one level and one chain.

Nothing here validates, prints or keeps state, and the floating type follows the input. Every function runs
under the caller's own ``jit``, ``vmap`` and sharding, and reports failure in a ``converged`` field.
"""

from eqrjax.core._bayes import Kernel, bayes_envelope_qr, bayes_qr, kernel, log_posterior
from eqrjax.core._chain import Draws, Info, State
from eqrjax.core._composite import CompositeFit, composite_qr
from eqrjax.core._directional import DirectionalFit, directional_qr
from eqrjax.core._envelope import EnvelopeFit, envelope_qr
from eqrjax.core._envelope_inference import EnvelopeInference, envelope_inference
from eqrjax.core._loss import check_loss
from eqrjax.core._mode import Mode, posterior_mode
from eqrjax.core._objectives import envelope_objective, reduced_rank_objective
from eqrjax.core._posterior import Position
from eqrjax.core._prior import Prior
from eqrjax.core._qr import QRFit, qr
from eqrjax.core._reduced_rank import ReducedRankFit, reduced_rank_qr
from eqrjax.core._smoothed import SmoothedFit, smoothed_qr

__all__ = [
    "CompositeFit",
    "DirectionalFit",
    "Draws",
    "EnvelopeFit",
    "EnvelopeInference",
    "Info",
    "Kernel",
    "Mode",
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
    "posterior_mode",
    "qr",
    "reduced_rank_objective",
    "reduced_rank_qr",
    "smoothed_qr",
]
