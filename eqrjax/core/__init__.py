"""The estimators as pure JAX functions, to use inside your own ``jit``, ``vmap`` and ``grad``.

Arrays go in and NamedTuples come out, for one data set and one chain. Each function fits one quantile level,
except that `composite_qr`, `pls_qr` and `reduced_rank_qr` fit several together, and `censored_qr` and
`additive_qr` may. `inference` gives a fit's standard errors and intervals, and `predict` its quantiles. For
formulas, frames, checks of the input and summaries, use the functions of the same names in `eqrjax`.

Shapes are checked, but nothing here prints or keeps state. A fit reports failure in its ``converged`` field,
and its derivative is then zero. The floating type follows the input, so it is float32 unless you have
switched on JAX's float64.

Every function runs under the caller's own ``jit``, ``vmap`` and sharding, and says which derivatives it has.
A static argument is a hashable Python value, not a traced array, and each new value compiles again.

Examples
--------
>>> import jax
>>> import numpy as np
>>> import eqrjax as eq
>>> rng = np.random.default_rng(0)
>>> Xs = rng.normal(size=(10, 200, 2))  # ten data sets
>>> ys = Xs @ np.array([1.0, 2.0]) + rng.normal(size=(10, 200))
>>> fits = jax.vmap(lambda X, y: eq.core.qr(X, y, 0.5))(Xs, ys)
>>> print(fits.coef.shape, fits.coef.mean(axis=0).round())
(10, 2) [1. 2.]
"""

from eqrjax.core._additive.function import AdditiveFit, Smooth, additive_qr
from eqrjax.core._bayes.chain import Draws, Info, State
from eqrjax.core._bayes.functions import Kernel, bayes_envelope_qr, bayes_qr, kernel, log_posterior
from eqrjax.core._bayes.mode import Mode, posterior_mode
from eqrjax.core._bayes.posterior import Position
from eqrjax.core._bayes.prior import Prior
from eqrjax.core._censored.function import censored_qr
from eqrjax.core._censored.rows import CensoredFit
from eqrjax.core._effects.instruments import IVFit, iv_qr
from eqrjax.core._effects.inverse import IVTest, iv_test
from eqrjax.core._effects.treatment import TreatmentFit, treatment_effects
from eqrjax.core._effects.unconditional import UnconditionalFit, unconditional_qr
from eqrjax.core._gmm import reduced_rank_inference as _registers_its_linearisation  # noqa: F401
from eqrjax.core._gmm.envelope import EnvelopeFit, envelope_qr
from eqrjax.core._gmm.envelope_inference import EnvelopeInference, envelope_inference
from eqrjax.core._gmm.objectives import envelope_objective, reduced_rank_objective
from eqrjax.core._gmm.reduced_rank import ReducedRankFit, reduced_rank_qr
from eqrjax.core._inference.functions import Inference, inference, predict
from eqrjax.core._linear.bootstrap import bootstrap
from eqrjax.core._linear.composite import CompositeFit, composite_qr
from eqrjax.core._linear.directional import DirectionalFit, directional_qr
from eqrjax.core._linear.exact_qr import QRFit, qr
from eqrjax.core._linear.penalised import CrossValidatedFit, PenalizedFit, penalized_qr
from eqrjax.core._linear.pls import PLSFit, pls_qr
from eqrjax.core._linear.smoothed import SmoothedFit, smoothed_qr
from eqrjax.core._numerics.loss import check_loss
from eqrjax.core._panel.function import PanelFit, panel_qr
from eqrjax.core._selection.averaging import AveragedFit

__all__ = [
    "AdditiveFit",
    "AveragedFit",
    "CensoredFit",
    "CompositeFit",
    "CrossValidatedFit",
    "DirectionalFit",
    "Draws",
    "EnvelopeFit",
    "EnvelopeInference",
    "IVFit",
    "IVTest",
    "Inference",
    "Info",
    "Kernel",
    "Mode",
    "PLSFit",
    "PanelFit",
    "PenalizedFit",
    "Position",
    "Prior",
    "QRFit",
    "ReducedRankFit",
    "Smooth",
    "SmoothedFit",
    "State",
    "TreatmentFit",
    "UnconditionalFit",
    "additive_qr",
    "bayes_envelope_qr",
    "bayes_qr",
    "bootstrap",
    "censored_qr",
    "check_loss",
    "composite_qr",
    "directional_qr",
    "envelope_inference",
    "envelope_objective",
    "envelope_qr",
    "inference",
    "iv_qr",
    "iv_test",
    "kernel",
    "log_posterior",
    "panel_qr",
    "penalized_qr",
    "pls_qr",
    "posterior_mode",
    "predict",
    "qr",
    "reduced_rank_objective",
    "reduced_rank_qr",
    "smoothed_qr",
    "treatment_effects",
    "unconditional_qr",
]
