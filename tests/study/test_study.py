import socket
import subprocess
import sys
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest

import eqrjax as eq
from tests.study import example
from tests.support import Z_LIMIT, slow_case


@pytest.fixture(scope="module")
def expected():
    return example.replicate()


def launch(*arguments):
    return subprocess.Popen([sys.executable, example.__file__, *map(str, arguments)])


def finish(*processes):
    try:
        return [process.wait(300) for process in processes]
    finally:
        for process in processes:
            process.kill()


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-7, atol=1e-9)


def test_chunk_size_and_number_of_replications_do_not_matter(expected):
    assert_same(example.replicate(chunk=64), expected)
    assert_same(
        example.replicate(replications=3), expected[expected["replication"] < 3].reset_index(drop=True)
    )
    assert not np.isclose(example.replicate(seed=1)["estimate"], expected["estimate"]).any()


@pytest.mark.slow
def test_four_devices(tmp_path, expected):
    assert finish(launch(tmp_path / "out", "devices")) == [0]
    assert_same(pd.read_pickle(tmp_path / "out"), expected)
    data, (exact, sampled) = np.random.default_rng(0).normal(size=(41, 3)), np.load(tmp_path / "out.npy")
    np.testing.assert_allclose(exact, eq.qr(data[:, :2], data[:, 2], [0.2, 0.5, 0.7]).coef, atol=1e-9)
    np.testing.assert_allclose(
        sampled, eq.bayes_qr(data[:, :2], data[:, 2], [0.2, 0.5, 0.7], sampler="gibbs").coef, atol=0.03
    )


def on_two_processes(folder, mode):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    return finish(*(launch(folder / f"out{rank}", mode, port, rank) for rank in range(2)))


def chunks_in(folder, rank):
    return len(list((folder / f"out{rank}.chunks").glob("*.npz")))


@pytest.mark.parametrize("mode", ["processes", slow_case("slow")])
def test_two_processes_with_no_shared_folder(tmp_path, expected, mode):
    assert on_two_processes(tmp_path, mode) == [0, 0]
    for rank in range(2):
        assert_same(pd.read_pickle(tmp_path / f"out{rank}"), expected)
        assert chunks_in(tmp_path, rank) == 5


@pytest.mark.slow
def test_one_process_finishes_the_work_of_another_that_dies(tmp_path, expected):
    survivor, victim = on_two_processes(tmp_path, "dying")
    assert survivor == 0 and victim != 0
    assert_same(pd.read_pickle(tmp_path / "out0"), expected)
    assert (chunks_in(tmp_path, 0), chunks_in(tmp_path, 1)) == (10, 2)


@pytest.mark.slow
def test_an_error_in_one_process_stops_both_and_they_resume(tmp_path, expected, capfd):
    assert on_two_processes(tmp_path, "failing") == [1, 1]
    assert "failed in process 1, with OSError: the disk is full" in capfd.readouterr().err
    # Each now has the other's folder, and must not run again what the other holds.
    for old, new in ("out0", "spare"), ("out1", "out0"), ("spare", "out1"):
        (tmp_path / f"{old}.chunks").rename(tmp_path / f"{new}.chunks")
    assert on_two_processes(tmp_path, "processes") == [0, 0]
    assert_same(pd.read_pickle(tmp_path / "out1"), expected)
    assert chunks_in(tmp_path, 0) + chunks_in(tmp_path, 1) == 10


def test_killed_and_resumed(tmp_path, expected):
    assert finish(launch(tmp_path / "out", "killed")) != [0]
    folder = tmp_path / "out.chunks"
    finished = {path: path.stat().st_mtime_ns for path in folder.glob("*.npz")}
    assert len(finished) == 2
    assert_same(example.replicate(folder=folder, chunk=7), expected)
    assert all(path.stat().st_mtime_ns == time for path, time in finished.items())
    assert sum(len(np.load(path)["replication"]) for path in folder.glob("*.npz")) == 2 * example.REPLICATIONS


def shifted(key, data, by):
    return data["truth"] + by


def test_a_changed_study_is_refused(tmp_path):
    study = {
        "generate": example.generate,
        "estimators": {"a": partial(shifted, by=1)},
        "grid": {"n": 5},
        "replications": 2,
        "folder": tmp_path,
    }
    eq.study.run(**study)
    for change in (
        {"seed": 1},
        {"grid": {"n": 6}},
        {"estimators": {"a": partial(shifted, by=2)}},
        {"generate": lambda key, n: {"truth": 0.0}},
    ):
        with pytest.raises(eq.InputError, match=f"different {next(iter(change))}"):
            eq.study.run(**(study | change))
    assert (eq.study.run(**(study | {"replications": 5}))["replications"] == 5).all()


def test_measures_match_their_known_values():
    def estimator(key, data):
        noise, uniform = jax.random.normal(key), jax.random.uniform(jax.random.fold_in(key, 1))
        return eq.study.Estimate(
            data["truth"] + 0.5 + data["sd"] * noise, se=data["sd"], converged=uniform > 0.2
        )

    row = eq.study.run(
        lambda key, sd: {"truth": jax.random.normal(key)},
        {"a": estimator},
        {"sd": [2.0]},
        replications=4000,
        chunk=4000,
    ).iloc[0]
    for name, value in {"bias": 0.5, "variance": 4, "mse": 4.25, "coverage": 0.9428, "failed": 0.2}.items():
        assert abs(row[name] - value) < Z_LIMIT * row[f"{name}_mcse"]
    assert row["bias_mcse"] == pytest.approx(2 / np.sqrt(3200), rel=0.1)
    assert row["variance_mcse"] == pytest.approx(4 * np.sqrt(2 / 3200), rel=0.2)


def test_host_estimators_see_the_same_data(expected):
    estimator = eq.study.OnHost(lambda key, data: eq.qr(data["X"], data["y"]))
    found = eq.study.replicate(
        example.generate, {"qr": estimator}, {"n": [31]}, replications=example.REPLICATIONS
    )
    np.testing.assert_allclose(found["estimate"], expected["estimate"][: len(found)], atol=1e-8)
    assert (found["lower"] < found["estimate"]).all()


def test_a_missing_truth_is_named():
    with pytest.raises(eq.InputError, match='"truth"'):
        eq.study.run(
            lambda key: {"y": jax.random.normal(key)}, {"a": lambda key, data: data["y"]}, replications=2
        )


SHIFT = 1.0


def test_a_changed_global_is_seen(tmp_path, monkeypatch):
    estimators = {"a": lambda key, data: jax.vmap(lambda value: value + SHIFT)(data["truth"])}
    study = {"generate": example.generate, "estimators": estimators, "grid": {"n": 5}, "replications": 2}
    assert (eq.study.run(**study, folder=tmp_path)["bias"] == 1).all()
    monkeypatch.setitem(globals(), "SHIFT", 5.0)
    assert (eq.study.run(**study)["bias"] == 5).all()
    with pytest.raises(eq.InputError, match="different estimators"):
        eq.study.run(**study, folder=tmp_path)


def test_a_refused_data_set_is_a_failed_fit():
    estimator = eq.study.OnHost(lambda key, data: eq.qr(data["X"] * (data["y"][0] > 0), data["y"]))
    table = eq.study.run(example.generate, {"qr": estimator}, {"n": 31}, replications=20)
    assert table["failed"].between(0.1, 0.9).all()
    assert np.isfinite(table["mse"]).all()


def test_a_refusal_counts_alike_in_chunks_of_any_size_and_on_resuming(tmp_path):
    def first_if_negative(key, data):
        if data["y"][0] > data["most"]:
            raise eq.InputError("It is too large.")
        return data["X"][0]

    estimators = {"a": eq.study.OnHost(first_if_negative)}
    study = partial(
        eq.study.replicate, lambda key, most: example.generate(key, 5), estimators, replications=12
    )
    whole = study({"most": 0})
    assert 0 < whole["failed"].mean() < 1
    for _ in range(2):
        assert_same(study({"most": 0}, chunk=1, folder=tmp_path), whole)
    with pytest.raises(eq.InputError, match="too large"):
        study({"most": -99}, chunk=5)
