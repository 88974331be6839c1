"""The models by the names that `compare` and the command line know them by."""

from collections.abc import Callable
from functools import partial
from typing import Any

from eqrjax._fit.across_levels import composite_qr, reduced_rank_qr
from eqrjax._fit.bayes import bayes_envelope_qr, bayes_qr
from eqrjax._fit.blended import auto_qr, pls_qr
from eqrjax._fit.envelope import envelope_qr
from eqrjax._fit.penalised import penalized_qr
from eqrjax._fit.qr import qr, smoothed_qr
from eqrjax.core._linear.penalty import PENALTIES

REGRESSIONS: dict[str, Callable[..., Any]] = {
    "qr": qr,
    "smoothed": smoothed_qr,
    "envelope": envelope_qr,
    "bayes": bayes_qr,
    "bayes-envelope": bayes_envelope_qr,
    "reduced-rank": reduced_rank_qr,
    "composite": composite_qr,
    "auto": auto_qr,
    "pls": pls_qr,
    "penalized": penalized_qr,
    **{name.replace("_", "-"): partial(penalized_qr, penalty=name) for name in PENALTIES},
}
