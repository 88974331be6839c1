"""Passing finished chunks between the processes of a distributed study.

They go through the key-value store of JAX's coordinator. A collective operation would give up on a process
that is half a minute late, and could not go on without one that has died.
"""

import hashlib
import io
import itertools
import threading
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Any

import jax
import numpy as np

from eqrjax.study._store import Columns

_FETCH_MILLISECONDS = 600_000
# Every process runs the same studies in the same order, so all give a study the same number.
_studies = itertools.count()


class Peers:
    """The processes that share one study. There may be only this one."""

    def __init__(self) -> None:
        self.living = list(range(jax.process_count()))
        self._prefix = f"eqrjax/study/{next(_studies)}"
        self._held: set[str] = set()
        self._client: Any = None
        if len(self.living) > 1:
            # JAX has no public way to reach the store.
            from jax._src.distributed import global_state

            self._client = global_state.client

    def is_mine(self, turn: int) -> bool:
        return self.living[turn % len(self.living)] == jax.process_index()

    def _post(self, topic: str, name: str, text: str) -> None:
        self._client.key_value_set(f"{self._prefix}/{topic}/{name}", text, allow_overwrite=True)

    def _posted(self, topic: str) -> dict[str, str]:
        found = self._client.key_value_dir_get(f"{self._prefix}/{topic}/") if self._client else []
        return {key.rpartition("/")[2]: text for key, text in found}

    def send(self, cell: str, chunk: Columns) -> None:
        if self._client:
            name = hashlib.sha256(cell.encode() + chunk["replication"].tobytes()).hexdigest()
            stream = io.BytesIO()
            np.savez(stream, allow_pickle=False, **chunk)
            key = f"{self._prefix}/chunks/{name}"
            self._client.key_value_set_bytes(key, stream.getvalue(), allow_overwrite=True)
            self._post("finished", name, cell)
            self._held.add(name)

    def receive(self) -> Iterator[tuple[str, Columns]]:
        """Yield each chunk that another process has sent since the last call, after its cell."""
        for name, cell in self._posted("finished").items():
            if name not in self._held:
                key = f"{self._prefix}/chunks/{name}"
                content = self._client.blocking_key_value_get_bytes(key, _FETCH_MILLISECONDS)
                self._held.add(name)
                yield cell, dict(np.load(io.BytesIO(content)))

    def wait(self) -> bool:
        """Wait, with no limit, until every living process has called this. Return whether any has died."""
        if not self._client:
            return False
        answer: Future = Future()

        def ask() -> None:
            try:
                answer.set_result(sorted(self._client.get_live_nodes(self.living)))
            except Exception as error:
                answer.set_exception(error)

        # The call blocks, and Ctrl-C must still reach the main thread.
        threading.Thread(target=ask, daemon=True).start()
        before, self.living = self.living, answer.result()
        return self.living != before

    def report(self, error: Exception) -> None:
        """Tell the others to stop."""
        if self._client:
            self._post("errors", str(jax.process_index()), f"{type(error).__name__}: {error}")

    def raise_if_reported(self) -> None:
        for process, text in self._posted("errors").items():
            raise RuntimeError(f"The study failed in process {process}, with {text}")

    def leave(self) -> None:
        """Free the store, once all have read it."""
        self.wait()
        if self._client and self.is_mine(0):
            self._client.key_value_delete(f"{self._prefix}/chunks/")
