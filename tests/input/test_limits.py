"""What must be refused early, or not hang. Each runs in a process of its own."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import eqrjax as eq
from eqrjax._input import checks, options
from eqrjax._input.formula import parsing
from tests.support import simulate

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="uses Linux's limits and fork")

UNDER_A_CAP = """
import resource
import numpy as np, pandas as pd, scipy.sparse, eqrjax as eq, formulaic

n = 30_000
rows = np.arange(n)
frame = pd.DataFrame({"y": rows % 7, "x": rows / 7, "g": rows % 10_000, "h": rows % 1500, "k": rows % 1499})
tall = pd.DataFrame({"y": np.arange(400_000) % 7, "h": np.arange(400_000) % 1900})
wide = pd.DataFrame(np.ones((10, 3000))).add_prefix("x")
requests = [
    lambda: eq.qr("y ~ C(g)", frame),
    lambda: eq.qr("y ~ C(h):C(k)", frame),
    lambda: eq.qr("y ~ C(h, contr.sum):bs(x, df=20)", frame),
    lambda: eq.qr("y ~ poly(x, 20000)", frame),
    lambda: eq.qr("y ~ poly(x, 20000, raw=True)", frame),
    lambda: eq.qr("C(g) ~ x", frame),
    lambda: eq.qr("y ~ C(h)", tall),
    lambda: eq.penalized_qr("y ~ C(g)", frame),
    lambda: eq.penalized_qr("x0 ~ .**2", wide),
    lambda: eq.qr(scipy.sparse.eye(n), frame["y"]),
    lambda: eq.qr(scipy.sparse.eye(400_000, 1900), tall["y"]),
    lambda: eq.qr(np.broadcast_to(np.int8(1), (n, n)), frame["y"]),
]
eq.qr
in_use = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (in_use + 2**29, resource.RLIM_INFINITY))
for index, request in enumerate(requests):
    try:
        request()
    except eq.InputError:
        continue
    raise SystemExit(f"request {index} was not refused")
"""
FORKING = """
import multiprocessing, eqrjax as eq

def slope():
    return eq.qr("foodexp ~ income", eq.datasets.engel()).coef[0]

def in_worker():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(slope).get(60)

eq.qr
assert in_worker() == slope()
try:
    in_worker()
except eq.InputError as error:
    print(error)
"""


FORKING_BEFORE_THE_IMPORT = """
import multiprocessing

def slope(starts_jax):
    if starts_jax:
        jax.numpy.ones(3).sum()
    import eqrjax as eq
    try:
        return eq.qr("foodexp ~ income", eq.datasets.engel()).coef[0].round(2)
    except eq.InputError as error:
        return error

import jax
for is_parent_clean in True, False:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.apply_async(slope, [is_parent_clean]).get(60))
    jax.numpy.ones(3).sum()
"""


def output_of(script):
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=200)
    assert found.returncode == 0, found.stderr
    return found.stdout


def test_huge_designs_are_refused_within_half_a_gigabyte():
    output_of(UNDER_A_CAP)


def test_a_forked_worker_fits_unless_its_parent_has_and_then_says_what_to_do():
    assert 'get_context("spawn")' in output_of(FORKING)


@pytest.mark.slow
def test_a_forked_worker_that_is_the_first_to_import_is_told_too():
    fitted, refused = output_of(FORKING_BEFORE_THE_IMPORT).splitlines()
    assert fitted == "0.56" and 'get_context("spawn")' in refused


def test_a_lack_of_memory_is_explained_before_the_fit_or_during_it(monkeypatch):
    X, y = simulate()
    fit = eq.qr(X, y, [0.25, 0.75])
    with monkeypatch.context() as patch:
        patch.setattr(options, "_memory", lambda: 3 * X.nbytes)
        with pytest.raises(eq.InputError, match="A design of 120 rows and 4 columns would need"):
            eq.qr(X, y)
        patch.setattr(options, "_memory", lambda: 1000)
        with pytest.raises(eq.InputError, match="A test of 4 restrictions would need"):
            fit.equal_slopes_test()
    monkeypatch.setattr(checks, "columns", lambda *_, **__: np.empty(2**58))
    with pytest.raises(eq.InputError, match=r"qr ran out of memory \(Unable to allocate"):
        eq.qr(X, y)


def test_a_dependence_is_found_across_the_parts_of_a_long_design(monkeypatch):
    monkeypatch.setattr(checks, "_ROWS_AT_ONCE", 7)
    X, y = simulate()
    with pytest.raises(eq.InputError, match="'x4' is a combination of 'x0', 'x2'"):
        eq.qr(np.column_stack([X, X[:, 0] - X[:, 2]]), y)


NAMES = [f"x{j}" for j in range(18)]
COLUMNS = dict.fromkeys(["y", *NAMES], np.arange(30.0))


@pytest.mark.parametrize(
    ("right", "count"),
    [
        ("*".join(NAMES), "262,143"),
        (".**4 - x0", "4,046"),
        (f"({'*'.join(NAMES[:6])}):({'*'.join(NAMES[6:12])})", "3,969"),
    ],
)
def test_too_many_terms_are_refused_before_they_are_made(monkeypatch, right, count):
    monkeypatch.setattr(parsing._Reader, "point_out_arithmetic", None)
    with pytest.raises(eq.InputError, match=f"at least {count} terms"):
        eq.qr(f"y ~ {right}", COLUMNS)


@pytest.mark.parametrize(
    "right",
    [
        "(x0 + x1 + x2)**3",
        "x0*x1*x0*x2",
        "x0*x1*x2 - x0:x1",
        "(x0 + x1):(x1 + x2)",
        "x0*x1/x2",
        "(x0*x1 + x2)**2",
    ],
)
def test_the_count_of_terms_is_never_too_high(right):
    frame = pd.DataFrame(COLUMNS)
    count = len(parsing.parse(f"y ~ {right}", frame, ()).predictors) - 1
    assert parsing.parse(f"y ~ {right}", frame, (), most_terms=count)


def test_rank_intervals_past_their_limit_give_way_to_the_default(monkeypatch):
    monkeypatch.setattr("eqrjax._models.qr.rank_intervals._MOST_WORK", 100)
    with pytest.warns(eq.EqrjaxWarning, match='too long.*gives kind="robust"'):
        fit = eq.qr(*simulate(), se="rank")
    assert "robust standard errors" in str(fit)
    with pytest.raises(eq.InputError, match="too long"):
        fit.conf_int(kind="rank")
