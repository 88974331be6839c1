"""Averaging over the dimensions of an envelope, for either way of fitting one."""

from typing import NamedTuple

import numpy as np

from eqrjax._inference.structure import Yardstick, averaging_weights


class Mixture(NamedTuple):
    """The dimensions that make up one level's fit, and the share of each."""

    dims: np.ndarray
    shares: np.ndarray

    @property
    def heaviest(self) -> int:
        return self.dims[self.shares.argmax()]


def columns(
    yardstick: Yardstick, tau: float, dims: np.ndarray, estimates: np.ndarray, held_out: np.ndarray
) -> dict[str, np.ndarray]:
    """Weigh one level's candidates, from their estimates and their total check loss on held-out rows.

    The last is the full model. Each of the two kinds of evidence estimates the same error of prediction. The
    distance from the full fit is the steadier, and the held-out loss also sees the noise in the subspace.
    """
    k = np.flatnonzero(yardstick.levels == tau)[:1]
    moves = estimates - estimates[-1]
    distance = yardstick.of_envelopes(moves, dims, k)
    excess = (distance.excess + (held_out - held_out[-1]) / yardstick.loss_unit(k)) / 2
    weights = averaging_weights(excess, dims, yardstick.in_slopes(moves, k))
    return {
        "distance": distance.statistic,
        "df": distance.df,
        "weight": weights,
        "chosen": dims == dims[weights.argmax()],
    }


def mixtures_in(table: dict[str, np.ndarray], levels: np.ndarray) -> list[Mixture]:
    """Read each level's mixture from a selection table."""
    weights = table.get("weight", table["chosen"].astype(float))
    return [
        Mixture(table["dim"][rows], weights[rows])
        for rows in (table["tau"] == levels[:, None]) & (weights > 0)
    ]
