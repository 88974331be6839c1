"""Everything that the package offers by name. Importing it registers every result for `load`."""

# ruff: noqa: F401
from typing import TYPE_CHECKING

from eqrjax import core, datasets, study
from eqrjax._errors import ConvergenceWarning, EqrjaxWarning, InputError
from eqrjax._input.files import read_table
from eqrjax._models.compare import compare
from eqrjax._models.curves.result import CurvesResult
from eqrjax._models.directional.fit import tukey_median
from eqrjax._models.directional.priors import SphericalPrior
from eqrjax._models.load import load
from eqrjax._models.many.fit import fit_many
from eqrjax._models.many.result import ManyResult
from eqrjax._models.table import DISTINCT
from eqrjax._results.base import Result
from eqrjax._results.regression import RegressionResult
from eqrjax._results.tables import table
from eqrjax.core._bayes.prior import Prior

for _model in DISTINCT:
    globals().update({_model.function_name: _model.function, _model.result_name: _model.result})

# Editors and type checkers cannot read the table. A model that is missing here works, but is untyped.
if TYPE_CHECKING:
    from eqrjax._models.additive.fit import additive_qr
    from eqrjax._models.additive.result import AdditiveResult
    from eqrjax._models.auto.fit import auto_qr
    from eqrjax._models.auto.result import AutoResult
    from eqrjax._models.bayes.fit import bayes_qr
    from eqrjax._models.bayes.result import BayesResult
    from eqrjax._models.bayes_envelope.fit import bayes_envelope_qr
    from eqrjax._models.bayes_envelope.result import BayesEnvelopeResult
    from eqrjax._models.censored.fit import censored_qr
    from eqrjax._models.censored.result import CensoredResult
    from eqrjax._models.composite.fit import composite_qr
    from eqrjax._models.composite.result import CompositeResult
    from eqrjax._models.directional.fit import directional_qr
    from eqrjax._models.directional.result import DirectionalResult
    from eqrjax._models.envelope.fit import envelope_qr
    from eqrjax._models.envelope.result import EnvelopeResult
    from eqrjax._models.iv.fit import iv_qr
    from eqrjax._models.iv.result import IVResult
    from eqrjax._models.panel.fit import panel_qr
    from eqrjax._models.panel.result import PanelResult
    from eqrjax._models.penalized.fit import penalized_qr
    from eqrjax._models.penalized.result import PenalizedResult
    from eqrjax._models.pls.fit import pls_qr
    from eqrjax._models.pls.result import PLSResult
    from eqrjax._models.qr.fit import qr
    from eqrjax._models.qr.result import QRResult
    from eqrjax._models.reduced_rank.fit import reduced_rank_qr
    from eqrjax._models.reduced_rank.result import ReducedRankResult
    from eqrjax._models.smoothed.fit import smoothed_qr
    from eqrjax._models.smoothed.result import SmoothedResult
    from eqrjax._models.treatment.fit import treatment_effects
    from eqrjax._models.treatment.result import TreatmentResult
    from eqrjax._models.unconditional.fit import unconditional_qr
    from eqrjax._models.unconditional.result import UnconditionalResult
