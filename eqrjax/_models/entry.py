"""The decorator of every fitting function, which explains two errors that Python would leave bare."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from eqrjax._docstrings import documented
from eqrjax._errors import InputError

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")
# What other libraries, and the core, call the levels.
_NAMES_OF_TAU = "q", "quantile", "quantiles", "taus"
_OUT_OF_MEMORY = "RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc"


class UnknownArgument(InputError, TypeError):
    """Python's own error for this is a `TypeError`."""


class OutOfMemory(InputError, MemoryError):
    """It is still a `MemoryError`, for programs that catch that."""


def fitting_function(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    @functools.wraps(documented(function))
    def entered(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Result:
        if name := next((name for name in _NAMES_OF_TAU if name in options), None):
            raise UnknownArgument(f"{function.__name__} takes the quantile levels as tau=, not as {name}=.")
        try:
            return function(*arguments, **options)
        except (MemoryError, RuntimeError) as error:
            if not isinstance(error, MemoryError) and not any(sign in str(error) for sign in _OUT_OF_MEMORY):
                raise
            reason = str(error).partition("\n")[0]
        # Raising out here lets go of the arrays that the first error's frames hold.
        raise OutOfMemory(
            f"{function.__name__} ran out of memory ({reason}). A fit needs about four times the size of its "
            "design, besides the data. Fit fewer columns or a sample of the rows, or allow more memory."
        )

    return entered
