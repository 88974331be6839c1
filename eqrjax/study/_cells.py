"""A study's cells: sharing out the chunks that they lack, and joining those that they have."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from eqrjax._errors import InputError, warn
from eqrjax._run import progress
from eqrjax.study._processes import Peers
from eqrjax.study._store import Columns, Store
from eqrjax.study._summary import OUTCOMES


class Cell(NamedTuple):
    """One estimator in one setting, with the chunks of it that this process has read, run or been sent."""

    label: str  # begins the names of its files
    setting: dict[str, Any]
    name: str
    estimator: Any
    chunks: list[Columns]

    def lacking(self, indexes: np.ndarray) -> np.ndarray:
        done = np.concatenate([np.zeros(0), *(chunk["replication"] for chunk in self.chunks)])
        return indexes[~np.isin(indexes, done)]

    def raise_if_all_refused(self) -> None:
        """An estimator that refuses every data set is at fault itself."""
        if all("refusal" in chunk for chunk in self.chunks):
            raise InputError(str(self.chunks[0]["refusal"]))

    def joined(self, count: int) -> Columns:
        """Return (count, terms) columns. A chunk whose data were all refused holds only the reason."""
        self.raise_if_all_refused()
        chunks = [chunk for chunk in self.chunks if "refusal" not in chunk]
        shape = count, chunks[0]["estimate"].shape[1]
        columns = {name: np.full(shape, 1.0 if name == "failed" else np.nan) for name in OUTCOMES}
        for chunk, name in itertools.product(chunks, OUTCOMES):
            wanted = chunk["replication"] < count
            columns[name][chunk["replication"][wanted]] = chunk[name][wanted]
        return columns


def run_missing(
    cells: list[Cell], count: int, chunk: int, run_chunk: Callable[[Cell, np.ndarray], Columns], store: Store
) -> None:
    """Run and save the replications that the cells lack.

    The processes take the chunks in turn. If one dies, the others then share out what it had not finished.
    """
    peers, by_label = Peers(), {cell.label: cell for cell in cells}
    everything = np.arange(count, dtype=np.uint32)
    received: list[tuple[str, Columns]] = []

    def run_own_share() -> None:
        turns = itertools.count()
        with progress.bar("replications", len(cells) * count) as show:
            for cell in cells:
                lacking = cell.lacking(everything)
                for indexes in np.split(everything, range(chunk, count, chunk)):
                    left = indexes[np.isin(indexes, lacking)]
                    if peers.is_mine(next(turns)) and len(left):
                        peers.raise_if_reported()
                        cell.chunks.append(run_chunk(cell, left))
                        store.write(cell.label, cell.chunks[-1])
                        peers.send(cell.label, cell.chunks[-1])
                    show(len(indexes))
                if not len(cell.lacking(everything)):
                    cell.raise_if_all_refused()

    def exchange() -> bool:
        has_lost_one = peers.wait()
        for label, columns in peers.receive():
            by_label[label].chunks.append(columns)
            received.append((label, columns))
        if has_lost_one:
            warn(f"A process of the study has died. The other {len(peers.living)} take over its work.")
            # Its folder may be gone with it.
            for label, columns in received:
                store.write(label, columns)
        return has_lost_one

    for cell in cells:
        for columns in cell.chunks:
            peers.send(cell.label, columns)
    exchange()
    is_unfinished = True
    while is_unfinished:
        try:
            run_own_share()
        except Exception as error:
            # Leaving at once would have JAX end the others in the middle of a chunk.
            peers.report(error)
            peers.wait()
            raise
        is_unfinished = exchange()
        peers.raise_if_reported()
    peers.leave()
