"""Quantile regression in JAX that gets more from the same rows."""

from eqrjax import core, datasets
from eqrjax._errors import ConvergenceWarning, EqrjaxWarning, InputError
from eqrjax._fit.bayes import bayes_envelope_qr, bayes_qr
from eqrjax._fit.qr import qr
from eqrjax._results.base import RegressionResult, Result
from eqrjax._results.bayes import BayesResult
from eqrjax._results.bayes_envelope import BayesEnvelopeResult
from eqrjax._results.frequentist import QRResult
from eqrjax._results.saved import load
from eqrjax.core._prior import Prior
from eqrjax._fit.envelope import envelope_qr
from eqrjax._fit.qr import smoothed_qr
from eqrjax._results.envelope import EnvelopeResult
from eqrjax._results.smoothed import SmoothedResult

__version__ = "0.1.0"

__all__ = [
    "BayesEnvelopeResult",
    "BayesResult",
    "ConvergenceWarning",
    "EnvelopeResult",
    "EqrjaxWarning",
    "InputError",
    "Prior",
    "QRResult",
    "RegressionResult",
    "Result",
    "SmoothedResult",
    "bayes_envelope_qr",
    "bayes_qr",
    "core",
    "datasets",
    "envelope_qr",
    "load",
    "qr",
    "smoothed_qr",
]
