"""Run one study of the papers: ``python -m experiments.run configs/NAME.toml --profile quick``."""

import argparse
import importlib
import inspect
import sys
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

import eqrjax as eq
from eqrjax._files import atomic_write
from experiments.papers.context import Context

PROFILES = ("quick", "full")
_PAPERS = ("ding", "guggisberg", "lee", "lian")


def read_config(path: Path, profile: str) -> tuple[Callable[..., Any], dict[str, Any]]:
    """Return the study's function and the profile's arguments. Keys outside the profiles serve both."""
    config = tomllib.loads(path.read_text())
    paper, _, name = str(config.pop("study", "")).partition(".")
    studies = importlib.import_module(f"experiments.papers.{paper}") if paper in _PAPERS else None
    if name not in getattr(studies, "__all__", ()):
        raise eq.InputError(f'{path} needs study = "PAPER.NAME", for a function of experiments/papers.')
    function = getattr(studies, name)
    profiles = {name: config.pop(name, None) for name in PROFILES}
    parameters = list(inspect.signature(function).parameters.values())[1:]
    known = [parameter.name for parameter in parameters]
    for name, values in profiles.items():
        if not isinstance(values, dict):
            raise eq.InputError(f"{path} has no [{name}] profile.")
        if unknown := sorted((config | values).keys() - set(known)):
            raise eq.InputError(
                f"{path} has the unknown key {unknown[0]!r}. This study takes {', '.join(known)}."
            )
        if absent := [p.name for p in parameters if p.default is p.empty and p.name not in config | values]:
            raise eq.InputError(f"The [{name}] profile of {path} needs {absent[0]}.")
    return function, config | profiles[profile]


def _write(folder: Path, name: str, product: Any) -> None:
    if isinstance(product, pd.DataFrame):
        shown = product.to_string(index=False, max_rows=80, max_cols=14, float_format="{:.3g}".format)
        print(f"\n{name}\n{shown}")
        with atomic_write(folder / f"{name}.csv") as stream:
            product.to_csv(stream, index=False)
    else:
        with atomic_write(folder / f"{name}.png") as stream:
            product.savefig(stream, format="png", dpi=110)


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--profile", choices=PROFILES, default="quick")
    parser.add_argument(
        "--replications", type=int, help="override the profile's number; a later run can add more"
    )
    parser.add_argument("--data", type=Path, help="the folder of the data sets that are not bundled")
    parser.add_argument("--out", type=Path, default=Path("results"))
    options = parser.parse_args(arguments)
    folder = options.out / options.config.stem / options.profile
    try:
        function, settings = read_config(options.config, options.profile)
        if options.replications and "replications" in settings:
            settings["replications"] = options.replications
        folder.mkdir(parents=True, exist_ok=True)
        with warnings.catch_warnings():
            if "replications" in settings:
                # The tables count the fits that failed.
                warnings.simplefilter("ignore", eq.EqrjaxWarning)
            for name, product in function(Context(folder, options.data), **settings):
                _write(folder, name, product)
    except (eq.InputError, OSError, tomllib.TOMLDecodeError) as error:
        parser.exit(2, f"error: {error}\n")
    print(f"\nTables and figures are in {folder}", file=sys.stderr)


if __name__ == "__main__":
    main(sys.argv[1:])
