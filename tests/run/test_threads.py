import pytest
import scipy.linalg  # noqa: F401
from threadpoolctl import threadpool_limits

from eqrjax._run.threads import _libraries, one_blas_thread, worker_pool


def counts():
    return {library["num_threads"] for library in _libraries().info()}


def test_the_callers_setting_returns_after_overlapping_fits_and_errors():
    if not counts():
        pytest.skip("this BLAS has no threads to set")
    with threadpool_limits(2, "blas"):
        first, second = one_blas_thread(), one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert counts() == {1}
        second.__exit__(None, None, None)
        assert counts() == {2}
        with pytest.raises(KeyboardInterrupt), one_blas_thread():
            raise KeyboardInterrupt
        assert counts() == {2}


def test_a_pool_is_lent_to_one_caller_and_not_reused_after_an_error():
    with worker_pool(3) as first, worker_pool(3) as second:
        assert first is not second
    with pytest.raises(KeyboardInterrupt), worker_pool(3) as again:
        raise KeyboardInterrupt
    assert again in (first, second)
    with worker_pool(3) as fresh:
        assert fresh is not again
        assert fresh.submit(abs, -1).result() == 1
