"""How often ``rule="consistent"`` finds the true dimension or rank, and how often that is plausible."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import eqrjax as eq
from eqrjax._inference.estimable import with_rows
from eqrjax._input.gather import gather
from eqrjax._models.bayes.baseline import baseline_for
from eqrjax._models.envelope import dimensions
from eqrjax._run.units import choose_units
from eqrjax._selection.rules import rules_for
from experiments.designs import LIAN_RANKS, ding, draw, lee, lian
from experiments.evidence.common import LEVELS


def _dimensions(X: np.ndarray, y: np.ndarray, lower: np.ndarray | None = None) -> pd.DataFrame:
    """Return the table that both envelopes choose by, without the cost of fitting either."""
    data = gather(X, y, censor=None if lower is None else (lower, None))
    data, _ = with_rows(data, LEVELS, "float64")
    units = choose_units(data.X, data.y, None, "float64", standardize=False)
    rule, baseline = rules_for("tests")["consistent"], baseline_for(data, LEVELS, units.dtype)
    table = dimensions.by_tests(rule, baseline, units, (), np.arange(X.shape[1] + 1))
    return pd.DataFrame(table).rename(columns={"dim": "size"})


def _of_envelope(design: Callable[..., dict], index: int, n: int, **variant: object) -> pd.DataFrame:
    data = draw(design, index, n=n, tau=0.5, **variant)
    return _dimensions(data["X"], data["y"], data.get("lower"))


def _spread(index: int, n: int) -> pd.DataFrame:
    """Six independent predictors of different variances all move the response, so the envelope is full."""
    generator = np.random.default_rng(index)
    X = generator.normal(size=(n, 6)) * 1.5 ** np.arange(6)
    return _dimensions(X, X @ (0.5 / 1.5 ** np.arange(6)) + generator.normal(size=n))


def _of_ranks(example: int, index: int, n: int) -> pd.DataFrame:
    data = draw(lian, index, n=n, example=example)
    table = eq.reduced_rank_qr(data["X"], data["y"], rule="consistent").selection
    assert table is not None
    return table.rename(columns={"rank": "size"}).assign(tau="all")


class _Design(NamedTuple):
    table: Callable[[int, int], pd.DataFrame]
    truth: int
    rows: tuple[int, ...]


_LEE_ROWS = 50, 100, 200, 400, 800
_DESIGNS = {
    "ding": _Design(partial(_of_envelope, ding), 2, (50, 100, 200, 500, 1000)),
    "lee": _Design(partial(_of_envelope, lee), 2, (*_LEE_ROWS, 2000)),
    "lee-skewed": _Design(partial(_of_envelope, lee, errors="skewed", predictors="skewed"), 2, (800, 2000)),
    "lee-censored": _Design(partial(_of_envelope, lee, censored=0.2), 2, (800,)),
    "spread": _Design(_spread, 6, (50, 200, 800, 2000)),
    **{
        f"lian-{example}": _Design(partial(_of_ranks, example), rank, (50, 200, 500, 2000))
        for example, rank in LIAN_RANKS.items()
    },
}


def hit_rates(replications: int, _: Path | None, designs: Sequence[str] = tuple(_DESIGNS)) -> pd.DataFrame:
    rows = []
    for name in designs:
        table_of, truth, counts = _DESIGNS[name]
        for n in counts:
            for index in range(replications):
                for tau, table in table_of(index, n).groupby("tau"):
                    chosen = table["size"][table["chosen"]].item()
                    plausible = table["size"][table["plausible"]].to_numpy()
                    shares = {"too few": chosen < truth, "true": chosen == truth, "too many": chosen > truth}
                    doubt = {"truth is plausible": truth in plausible, "plausible sizes": len(plausible)}
                    rows.append({"design": name, "n": n, "tau": tau} | shares | doubt)
    return pd.DataFrame(rows).groupby(["design", "n", "tau"], sort=False).mean()
