"""The worker threads, and keeping BLAS out of their way."""

import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from eqrjax._errors import InputError

# This many multiplications take a core about a tenth of a second.
_LONG_PRODUCT = 2**30

_lock = threading.Lock()
_limit = ExitStack()
_users: set[object] = set()
# Starting threads would be a tenth of a small fit's time, so one idle pool of each size is kept.
_idle: dict[int, ThreadPoolExecutor] = {}
# Linux sets this among a process's flags from its fork until it starts another program.
_FORKED = 0x40


def _jax_has_started() -> bool:
    # JAX has no public way to ask this.
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def _has_lost_its_threads() -> bool:
    """Whether this is a forked process without XLA's threads, which have names of their own."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = {path.read_bytes() for path in Path("/proc/self/task").glob("*/comm")}
    except (OSError, ValueError, IndexError):
        return False
    return bool(flags & _FORKED) and not any(name.startswith(b"tf_") or b"XLA" in name for name in names)


# A fork before this import was seen by no hook of ours.
_is_forked_from_jax = _jax_has_started() and _has_lost_its_threads()


def _after_fork() -> None:
    global _is_forked_from_jax
    _idle.clear()
    _is_forked_from_jax = _jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def refuse_if_forked() -> None:
    """A forked process has none of its parent's threads, and XLA would wait for them for ever."""
    if _is_forked_from_jax:
        raise InputError(
            "This process was forked from one that had already used JAX, which cannot run here. Start "
            'workers with multiprocessing.get_context("spawn"), or with joblib. Or fit in one process: '
            "each fit already uses every core."
        )


@cache
def _libraries() -> Any:
    # Only a library that is loaded can be found.
    import scipy.linalg  # noqa: F401
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread.

    OpenBLAS shares out even small products, ours and XLA's, among threads that then spin for a while.
    Beside our workers, that can make a fit several times slower. The limit holds for the whole
    process, so the last of overlapping fits is the one to lift it.
    """
    user = object()
    try:
        with _lock:
            if not _users:
                _limit.enter_context(_libraries().limit(limits=1))
            _users.add(user)
        yield
    finally:
        with _lock:
            _users.discard(user)
            if not _users:
                _limit.close()


def blas_threads_for(X: Any) -> AbstractContextManager:
    """Limit BLAS to one thread, unless a Gram matrix of X takes about as long as its threads would spin."""
    return one_blas_thread() if X.size * X.shape[1] < _LONG_PRODUCT else nullcontext()


@contextmanager
def worker_pool(workers: int) -> Iterator[ThreadPoolExecutor]:
    """Lend a pool to one caller. After an error it is dropped at once, since a worker may still be busy."""
    pool = _idle.pop(workers, None) or ThreadPoolExecutor(workers)
    try:
        with one_blas_thread() if workers > 1 else nullcontext():
            yield pool
    except BaseException:
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    if _idle.setdefault(workers, pool) is not pool:
        pool.shutdown(wait=False)
