"""The one table of models. The package's names, `compare`, the command line and scikit-learn all read it.

It imports a model only when asked to, so that the command line's help need not wait for JAX.
"""

import importlib
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple


class Model(NamedTuple):
    folder: str
    function_name: str  # in the folder's fit.py
    result_name: str  # in its result.py
    options: dict[str, Any] | None = None  # any that the model's name stands for
    takes_plain_rows: bool = True  # whether it predicts one response from nothing but the predictors
    is_linear: bool = True  # whether its predictions are the predictors times its slopes

    @property
    def function(self) -> Callable[..., Any]:
        found = getattr(importlib.import_module(f"eqrjax._models.{self.folder}.fit"), self.function_name)
        return partial(found, **self.options) if self.options else found

    @property
    def result(self) -> type:
        return getattr(importlib.import_module(f"eqrjax._models.{self.folder}.result"), self.result_name)


_PENALIZED = Model("penalized", "penalized_qr", "PenalizedResult")

MODELS = {
    "qr": Model("qr", "qr", "QRResult"),
    "smoothed": Model("smoothed", "smoothed_qr", "SmoothedResult"),
    "censored": Model("censored", "censored_qr", "CensoredResult"),
    "panel": Model("panel", "panel_qr", "PanelResult", takes_plain_rows=False),
    "iv": Model("iv", "iv_qr", "IVResult", takes_plain_rows=False),
    "unconditional": Model(
        "unconditional", "unconditional_qr", "UnconditionalResult", takes_plain_rows=False
    ),
    "treatment": Model("treatment", "treatment_effects", "TreatmentResult", takes_plain_rows=False),
    "auto": Model("auto", "auto_qr", "AutoResult"),
    "curves": Model("auto", "auto_qr", "AutoResult", {"curves": True}, is_linear=False),
    "additive": Model("additive", "additive_qr", "AdditiveResult", is_linear=False),
    "pls": Model("pls", "pls_qr", "PLSResult"),
    "penalized": _PENALIZED,
    "lasso": _PENALIZED._replace(options={"penalty": "lasso"}),
    "ridge": _PENALIZED._replace(options={"penalty": "ridge"}),
    "elastic-net": _PENALIZED._replace(options={"penalty": "elastic_net"}),
    "scad": _PENALIZED._replace(options={"penalty": "scad"}),
    "mcp": _PENALIZED._replace(options={"penalty": "mcp"}),
    "envelope": Model("envelope", "envelope_qr", "EnvelopeResult"),
    "bayes": Model("bayes", "bayes_qr", "BayesResult"),
    "bayes-envelope": Model("bayes_envelope", "bayes_envelope_qr", "BayesEnvelopeResult"),
    "reduced-rank": Model("reduced_rank", "reduced_rank_qr", "ReducedRankResult"),
    "composite": Model("composite", "composite_qr", "CompositeResult"),
    "directional": Model("directional", "directional_qr", "DirectionalResult", takes_plain_rows=False),
}
# The entries that give the package a function and a class of their own.
DISTINCT = tuple(model for model in MODELS.values() if not model.options)
