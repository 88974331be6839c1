import io
import json
import os
import signal
import subprocess
import sys
import time
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import eqrjax as eq
from eqrjax._cli.main import run
from eqrjax._cli.output import as_csv
from tests.support import LEVELS, simulate, slow_case

X, Y = simulate()
FRAME = pd.DataFrame(X, columns=["a", "=SUM(A1)", "<b>c", "d"]).assign(y=Y)


@pytest.fixture
def command(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("data.csv", index=False)

    def call(*arguments):
        return run(arguments), *capsys.readouterr()

    return call


def fit(command, *flags, formula="y ~ .", file="data.csv"):
    return command("fit", file, formula, "--tau", "0.25,0.75", *flags)


def test_formats_print_the_summary_alone(command):
    expected = eq.qr("y ~ .", FRAME, LEVELS).summary()
    assert fit(command)[1].startswith("Quantile regression of y")
    pd.testing.assert_frame_equal(pd.DataFrame(json.loads(fit(command, "--format", "json")[1])), expected)
    table = pd.read_csv(io.StringIO(fit(command, "--format", "csv")[1]))
    pd.testing.assert_frame_equal(table, expected.replace("=SUM(A1)", "'=SUM(A1)"))


def test_compare_and_a_band_are_the_librarys(command):
    arguments = "--tau", "0.25,0.75", "--models", "qr,lasso", "--format", "csv"
    table = pd.read_csv(io.StringIO(command("compare", "data.csv", "y ~ .", *arguments)[1]), index_col=0)
    pd.testing.assert_frame_equal(table, eq.compare("y ~ .", FRAME, LEVELS, models=["qr", "lasso"]))
    fit(command, "--out", "a")
    band = pd.read_csv(
        io.StringIO(command("predict", "a", "data.csv", "--interval", "0.5", "--format", "csv")[1])
    )
    np.testing.assert_allclose(band[["lower", "upper"]], eq.qr(X, Y, LEVELS).predict_interval(coverage=0.5))


@pytest.mark.parametrize(
    "flags",
    [
        ("--model", "qr", "--bootstrap", "200"),
        slow_case(("--model", "composite")),
        slow_case(("--model", "reduced-rank", "--rank", "1")),
        ("--model", "envelope"),
        ("--model", "auto", "--folds", "forward"),
        slow_case(("--model", "pls", "--no-shared", "--dim", "1,2")),
        slow_case(("--model", "penalized", "--penalty", "elastic_net", "--l1-ratio", "0.7")),
        ("--model", "bayes", "--censor", "-100,", "--seed", "3"),
        slow_case(("--model", "bayes-envelope")),
    ],
    ids=lambda flags: flags[1],
)
def test_out_writes_a_fit_that_predicts_and_a_self_contained_report(command, tmp_path, flags):
    assert fit(command, *flags, "--out", "a/b")[0] == 0
    assert sorted(path.name for path in (tmp_path / "a/b").iterdir()) == [
        "fit.eqr",
        "report.html",
        "summary.csv",
    ]
    FRAME.iloc[:5, 3::-1].to_csv("new.csv", sep=";", decimal=",")
    status, out, _ = command("predict", "a/b/fit.eqr", "new.csv", "--format", "csv")
    assert status == 0
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(out))[["q0.25", "q0.75"]], eq.load("a/b/fit.eqr").predict()[:5]
    )

    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(report := (tmp_path / "a/b/report.html").read_text("utf-8"))
    assert "&lt;b&gt;c" in report
    assert not {"b", "script", "link"} & {tag for tag, _ in tags}
    assert {attributes["src"][:15] for tag, attributes in tags if tag == "img"} == {"data:image/png;"}


@pytest.mark.parametrize(("model", "formula"), [("additive", "y ~ s(a) + d"), ("curves", "y ~ .")])
@pytest.mark.slow
def test_curves_are_reported_and_predict(command, model, formula):
    assert fit(command, "--model", model, "--out", "curved", formula=formula)[0] == 0
    table = pd.read_csv(io.StringIO(command("predict", "curved", "data.csv", "--format", "csv")[1]))
    function = eq.additive_qr if model == "additive" else lambda *given: eq.auto_qr(*given, curves=True)
    np.testing.assert_allclose(table, function(formula, FRAME, LEVELS).predict(), rtol=1e-6)


def test_a_panel_and_its_predictions(command):
    frame = FRAME.assign(unit=np.arange(120) % 10, wave=-np.arange(120) // 10)
    frame.to_csv("panel.csv", index=False)
    flags = "--model", "panel", "--method", "moments", "--time", "wave", "--out", "panel"
    assert "halves by wave" in fit(command, *flags, formula="y ~ a + d | unit", file="panel.csv")[1]
    table = pd.read_csv(io.StringIO(command("predict", "panel", "panel.csv", "--format", "csv")[1]))
    expected = eq.panel_qr("y ~ a + d | unit", frame, LEVELS, method="moments", time="wave")
    np.testing.assert_allclose(table, expected.predict())
    assert (
        "no jackknife"
        in fit(command, *flags[:4], "--no-jackknife", formula="y ~ a + d | unit", file="panel.csv")[1]
    )


def test_censored_fits_and_their_predictions(command):
    times = FRAME.assign(status=1 + (np.arange(len(Y)) % 4 > 0))
    times.to_csv("times.csv", index=False)
    flags = "--model", "censored", "--tau", "0.25,0.5", "--format", "csv"
    status, out, _ = command("fit", "times.csv", "y ~ .", *flags, "--event", "status == 2")
    expected = eq.censored_qr("y ~ .", FRAME, [0.25, 0.5], event=times["status"] == 2).summary()
    assert status == 0
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(out))[["estimate", "se"]], expected[["estimate", "se"]]
    )
    assert "is not guessed" in command("fit", "times.csv", "y ~ .", *flags, "--event", "status")[2]

    FRAME.assign(y=np.minimum(Y, 2)).to_csv("coded.csv", index=False)
    flags = "--model", "bayes", "--tau", "0.25,0.999", "--censor", ",2", "--out", "coded"
    status, _, said = command("fit", "coded.csv", "y ~ .", *flags)
    assert status == 0
    assert "At tau = 0.999 nothing can be estimated" in said
    found = pd.read_csv(
        io.StringIO(command("predict", "coded", "coded.csv", "--censored", "--format", "csv")[1])
    )
    np.testing.assert_allclose(found, np.minimum(eq.load("coded/fit.eqr").predict(), 2))
    assert found["q0.999"].isna().all()


def test_weights_clusters_and_blocks(command):
    frame = FRAME.assign(w=np.linspace(0.5, 9, len(Y)), g=np.arange(len(Y)) % 12, h=np.arange(len(Y)) // 12)
    frame.to_csv("more.csv", index=False)
    formula = "y ~ . - w - g - h"
    weighted = eq.qr(formula, frame, LEVELS, weights="w", weight_type="sampling")
    for flags, expected in [
        ("--weights w --weight-type sampling", weighted),
        ("--cluster g,h --bootstrap 200", eq.qr(formula, frame, LEVELS).bootstrap(200, cluster=["g", "h"])),
        ("--cluster g", eq.qr(formula, frame, LEVELS, cluster="g")),
        ("--lags 3", eq.qr(formula, frame, LEVELS, lags=3)),
        ("--block 6 --bootstrap 200", eq.qr(formula, frame, LEVELS).bootstrap(200, block=6)),
        ("--model bayes --block 6", eq.bayes_qr(formula, frame, LEVELS).jackknife(block=6)),
    ]:
        out = fit(command, *flags.split(), "--format", "csv", formula=formula, file="more.csv")[1]
        np.testing.assert_allclose(pd.read_csv(io.StringIO(out))["se"], expected.summary()["se"], rtol=1e-3)
    assert "--weight-type sampling" in fit(command, "--weights", "w", formula=formula, file="more.csv")[2]


def test_directional(command):
    assert (
        command(
            "fit", "data.csv", "y + d ~ a", "--model", "directional", "--directions", "8", "--out", "tube"
        )[0]
        == 0
    )
    inside = pd.read_csv(io.StringIO(command("predict", "tube", "data.csv", "--format", "csv")[1]))[
        "inside0.2"
    ]
    np.testing.assert_array_equal(inside, eq.load("tube/fit.eqr").contains(FRAME, x=FRAME))


def test_missing_values(command):
    pd.concat([FRAME, pd.DataFrame({"y": [1, 2]})]).to_csv("gaps.csv", index=False)
    status, _, error = fit(command, file="gaps.csv")
    assert status == 2
    assert "2 of 122 rows" in error
    assert "--drop-missing" in error
    status, out, error = fit(command, "--drop-missing", "--format", "csv", file="gaps.csv")
    assert out == fit(command, "--format", "csv")[1]
    assert "Dropped 2 of 122 rows" in error
    assert "line 122, line 123" in error


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit"], "FILE"),
        (["fit", "none.csv", "y ~ ."], "none.csv: No such file"),
        (["fit", ".", "y ~ ."], "directory"),
        (["fit", "data.csv", "y ~ z"], "no column 'z'"),
        (["fit", "data.csv", "y ~ (a"], "cannot be read"),
        (["fit", "data.csv", "y ~ .", "--model", "forest"], "forest"),
        (["fit", "data.csv", "y ~ .", "--tau", "half"], "--tau takes numbers"),
        (["fit", "data.csv", "y ~ .", "--tau", "-0.5"], "between 0 and 1"),
        (["fit", "data.csv", "y ~ .", "--dim", "2"], "--dim does not apply to --model qr"),
        (["fit", "data.csv", "y ~ .", "--weights", "a"], "must not be negative, but line"),
        (["fit", "data.csv", "y ~ .", "--out", "data.csv/x"], "--out needs a folder"),
        (["fit", "data.csv", "y ~ .", "--model", "bayes", "--draws", "9999999999"], "GB of memory"),
        (["predict", "data.csv", "data.csv"], "not a saved eqrjax fit"),
        (["frobnicate"], "frobnicate"),
    ],
)
def test_a_mistake_is_one_line(command, arguments, message):
    status, out, error = command(*arguments)
    assert (status, out, error.count("\n")) == (2, "", 1)
    assert message in error


@pytest.mark.skipif(os.name != "posix", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_long_fit_and_keeps_earlier_output(command, tmp_path):
    fit(command, "--out", "kept")
    before = {path: path.read_bytes() for path in (tmp_path / "kept").iterdir()}
    # The dropped row's warning tells that the fit has begun. Left alone, it would run for hours.
    pd.concat([FRAME, pd.DataFrame({"y": [1]})]).to_csv("gaps.csv", index=False)
    arguments = [
        "fit",
        "gaps.csv",
        "y ~ .",
        "--drop-missing",
        "--model",
        "bayes",
        "--warmup",
        "900000000",
        "--out",
        "kept",
    ]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}

    def restore_default():
        signal.signal(signal.SIGINT, signal.default_int_handler)

    with subprocess.Popen(
        [sys.executable, "-m", "eqrjax", *arguments],
        stderr=subprocess.PIPE,
        text=True,
        env=environment,
        preexec_fn=restore_default,
    ) as process:
        try:
            assert "Dropped" in process.stderr.readline()
            time.sleep(3)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
            assert "Traceback" not in process.stderr.read()
        finally:
            process.kill()
    assert {path: path.read_bytes() for path in (tmp_path / "kept").iterdir()} == before


def test_the_output_never_replaces_the_input(command):
    os.mkdir("out")
    FRAME.to_csv("out/summary.csv", index=False)
    os.symlink("out/summary.csv", "link.csv")
    for file in "out/summary.csv", "link.csv":
        status, _, error = fit(command, "--out", "out", file=file)
        assert status == 2 and "over the file that is being read" in error
    assert len(pd.read_csv("out/summary.csv")) == len(FRAME)


def test_predict_keeps_incomplete_rows_in_place_with_their_ids(command):
    fit(command, "--out", "out")
    FRAME[:3].assign(a=[1, "?", 2], code=["007", "08", "1.50"]).to_csv("new.csv", index=False)
    arguments = "predict", "out", "new.csv", "--missing", "?", "--id", "code", "--format", "csv"
    assert "--drop-missing" in command(*arguments)[2]
    table = pd.read_csv(io.StringIO(command(*arguments, "--drop-missing")[1]), dtype={"code": str})
    assert list(table["code"]) == ["007", "08", "1.50"]
    assert list(table["q0.25"].isna()) == [False, True, False]


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (["y", os.path.expanduser("~"), "a"], "Put the formula in quotes"),
        (["y~a", "+", "d"], "Put the formula in quotes"),
        (["y ~ a", "--tau", "0.1", "0.5"], "--tau 0.1,0.5"),
    ],
)
def test_arguments_that_the_shell_has_split_get_a_hint(command, arguments, hint):
    status, _, error = command("fit", "data.csv", *arguments)
    assert status == 2 and hint in error


@pytest.mark.parametrize("form", ["table", "csv", "json"])
def test_a_files_text_cannot_command_the_terminal(command, form):
    FRAME.assign(g=["a", "b\x1b[31m"] * 60).to_csv("data.csv", index=False)
    status, printed, _ = fit(command, "--format", form, formula="y ~ a + d + g + I(a * d)")
    assert status == 0 and "\x1b" not in printed and "1b[31m" in printed


@pytest.mark.parametrize("module", ["jax", "pandas"])
def test_ctrl_c_while_starting_is_one_line(tmp_path, module):
    """The signal comes inside an import that swallows exceptions, as some libraries' do."""
    script = f"""
import signal, sys
class Interrupting:
    def find_spec(self, name, *_):
        try:
            if name == {module!r}:
                signal.raise_signal(signal.SIGINT)
        except BaseException:
            pass
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupting())
sys.argv[0] = "eqrjax"
from eqrjax._cli.main import main
main()
"""
    FRAME.to_csv(tmp_path / "data.csv", index=False)
    arguments = [sys.executable, "-c", script, "fit", tmp_path / "data.csv", "y ~ a"]
    found = subprocess.run(arguments, capture_output=True, text=True, timeout=120)
    assert (found.returncode, found.stdout, found.stderr.count("\n")) == (130, "", 1)


def test_csv_marks_every_name_that_a_spreadsheet_would_compute():
    names = ["=3", "@4", "-1+1", "-5", "+5", "a=b"]
    assert as_csv(pd.DataFrame({"term": names})).split()[1:] == ["'=3", "'@4", "'-1+1", "-5", "+5", "a=b"]
