"""Joining the chunks that the processes of a distributed study have run."""

import jax
import numpy as np

from eqrjax.study._store import Columns
from eqrjax.study._summary import OUTCOMES


def _gathered(values: np.ndarray) -> np.ndarray:
    """Return every process's values, along a new first axis."""
    from jax.experimental.multihost_utils import process_allgather

    with jax.enable_x64(True):
        return values[None] if jax.process_count() == 1 else np.asarray(process_allgather(values))


def from_all_processes(chunks: list[Columns], count: int) -> Columns:
    """Return (count, terms) columns, filled from this process's chunks and those of all others."""
    own_terms = chunks[0]["estimate"].shape[1] if chunks else 0
    terms = _gathered(np.array(own_terms)).max()
    held = np.zeros(count)
    values = np.zeros((len(OUTCOMES), count, terms))
    for chunk in chunks:
        wanted = chunk["replication"] < count
        indexes = chunk["replication"][wanted]
        held[indexes] = 1
        values[:, indexes] = [chunk[name][wanted] for name in OUTCOMES]
    by_process = _gathered(values)
    holder = _gathered(held).argmax(axis=0)
    merged = by_process[holder, :, np.arange(count)]
    return dict(zip(OUTCOMES, merged.swapaxes(0, 1), strict=True))
