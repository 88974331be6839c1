"""Running one command, with warnings and a user's mistakes turned into single lines.

A command imports the numerical libraries only when it runs, so that --help need not wait for them.
"""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter

import eqrjax as eq
from eqrjax._cli import commands, interruption
from eqrjax._cli.compare import compare
from eqrjax._cli.predict import predict
from eqrjax._errors import EqrjaxWarning, InputError

# Exit statuses.
_INTERNAL_ERROR = 1
_MISTAKE = 2
# Where the library's messages name a Python argument, the command line names its flag.
_FLAGS = {
    'missing="drop"': "--drop-missing",
    'weight_type="sampling"': "--weight-type sampling",
    'weight_type="frequency"': "--weight-type frequency",
    "fit auto_qr, pls_qr or penalized_qr": "use --model auto, pls or penalized",
    "overview() has all": "The report of --out has all",
    'treatment="d"': "--treatment d",
    "with treated=": "with --treated",
    "trim=0.05": "--trim 0.05",
    "use iv_qr": "use --model iv",
    ".bootstrap()": "--bootstrap 500",
    'dtype="float64"': "--dtype float64",
}
_LIST_FLAGS = (
    "--tau",
    "--dim",
    "--alpha",
    "--at",
    "--keep",
    "--by",
    "--cluster",
    "--censor",
    "--models",
    "--missing",
    "--id",
)


def _say(kind: str, message: object) -> str:
    text = " ".join("".join(c if c.isprintable() else " " for c in str(message)).split())
    for argument, flag in _FLAGS.items():
        text = text.replace(argument, flag)
    print(f"eqrjax: {kind}: {text}", file=sys.stderr)
    return text


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    commands.shown_warnings.append(_say("warning", message))


def _app() -> App:
    app = App(
        "eqrjax",
        help=(eq.__doc__ or "").partition("\n")[0],
        version=eq.__version__,
        default_parameter=Parameter(negative=()),
        help_format="plaintext",
    )
    app.command(commands.fit)
    app.command(predict)
    app.command(compare)
    return app


def _hint(arguments: Sequence[str]) -> str:
    """Guess why the shell split an argument into several."""
    for flag, first, second in zip(arguments, arguments[1:], arguments[2:], strict=False):
        if flag in _LIST_FLAGS and not second.startswith("--") and "~" not in second:
            return (
                f"Join a flag's values with commas and no spaces, as in {flag} {first.rstrip(',')},{second}."
            )
    # A shell turns a lone ~ into the home folder.
    if any(word in ("~", "+", os.path.expanduser("~")) or word.endswith("~") for word in arguments):
        return 'Put the formula in quotes, as in "y ~ a + b".'
    return ""


def run(arguments: Sequence[str]) -> int:
    """Run one command, and return the exit status."""
    app = _app()
    commands.shown_warnings.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", EqrjaxWarning)
        warnings.showwarning = _show_warning
        try:
            command, bound, _ = app.parse_args(list(arguments), print_error=False, exit_on_error=False)
            command(*bound.args, **bound.kwargs)
            sys.stdout.flush()
        except BrokenPipeError:
            return 0
        except KeyboardInterrupt:
            return interruption.report()
        except CycloptsError as error:
            _say("error", f"{error} {_hint(arguments)}")
        except InputError as error:
            _say("error", error)
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        except MemoryError:
            _say("error", "There is not enough memory. Use fewer rows, levels or draws.")
        except Exception as error:
            if os.environ.get("EQRJAX_TRACEBACK"):
                raise
            _say("internal error", f"{type(error).__name__}: {error} Set EQRJAX_TRACEBACK=1 for the details.")
            return _INTERNAL_ERROR
        else:
            return 0
    return _MISTAKE
