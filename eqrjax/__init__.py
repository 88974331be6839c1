"""Quantile regression in JAX that gets more from the same rows.

Quantile regression says how the median of a response, or any other quantile, changes with the predictors.
Each fitting function takes arrays, or a formula and a frame, and returns a result to print, plot and predict
from.

- To report slopes: `qr`, or `smoothed_qr` for less noise. `censored_qr` takes a censored response,
  `panel_qr` fixed effects, and `bayes_qr` a prior.
- For more precise slopes: `envelope_qr` and `bayes_envelope_qr` if the predictors are correlated, and
  `reduced_rank_qr` and `composite_qr` to share what several levels have in common.
- To predict, with any number of predictors: `auto_qr`, `pls_qr` and `penalized_qr`. `compare` ranks models.
- For curves: `additive_qr`, as in a growth chart, and `auto_qr` with ``curves=True`` to predict.
- For what a change would do: `iv_qr` with instruments, `treatment_effects`, and `unconditional_qr`.
- For several responses: `directional_qr` and `tukey_median`.
- For a fit to each of many responses, groups or windows: `fit_many`.

`read_table` reads data, `table` sets fits side by side, and `load` reads a saved one. `eqrjax.core` has the
estimators as pure JAX functions, `eqrjax.sklearn` as regressors, and `eqrjax.numpyro_models` as NumPyro
models. `eqrjax.study` runs simulation studies, and `eqrjax.datasets` has data to try.

Examples
--------
>>> import eqrjax as eq
>>> fit = eq.qr("foodexp ~ income", eq.datasets.engel(), tau=[0.1, 0.5, 0.9])
>>> print(fit.coef[:, 0].round(2))
[0.4  0.56 0.69]
"""

import importlib
import os
import sys
from typing import TYPE_CHECKING, Any

from eqrjax import _former_paths
from eqrjax._models.table import DISTINCT as _DISTINCT

if TYPE_CHECKING:
    from eqrjax._public import *  # noqa: F403

__version__ = "0.1.0"

_former_paths.register()

# ruff: noqa: F405
__all__ = [
    "ConvergenceWarning",
    "CurvesResult",
    "EqrjaxWarning",
    "InputError",
    "ManyResult",
    "Prior",
    "RegressionResult",
    "Result",
    "SphericalPrior",
    "compare",
    "core",
    "datasets",
    "fit_many",
    "load",
    "read_table",
    "study",
    "table",
    "tukey_median",
]
__all__ += [name for model in _DISTINCT for name in (model.function_name, model.result_name)]


def __getattr__(name: str) -> Any:
    """Import JAX and the models when one is first asked for."""
    if name not in __all__:
        raise AttributeError(f"module 'eqrjax' has no attribute {name!r}")
    is_package = name in ("core", "datasets", "study")
    module = importlib.import_module(f"eqrjax.{name}" if is_package else "eqrjax._public")
    globals()[name] = module if is_package else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


# The command line puts that off, so as to be ready at once for Ctrl-C and --help.
_program = sys.orig_argv[-len(sys.argv) :] if sys.argv[:1] == ["-m"] else sys.argv
if not _program or os.path.basename(_program[0]) not in ("eqrjax", "eqrjax.exe"):
    importlib.import_module("eqrjax._public")
