"""What every kind of result offers."""

import io
import json
import pickle
import warnings
import zipfile
from dataclasses import FrozenInstanceError
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import eqrjax as eq
from tests.support import LEVELS, simulate, with_ones

X, Y = simulate()
FRAME = pd.DataFrame(X, columns=["a", "$b^{$", "_c", "d"])
FITS = {
    "qr": lambda: eq.qr(FRAME, Y, LEVELS),
    "bootstrapped": lambda: eq.qr(FRAME, Y, LEVELS).bootstrap(200),
    "smoothed": lambda: eq.smoothed_qr(FRAME, Y, LEVELS),
    "censored": lambda: eq.censored_qr(FRAME, np.maximum(Y, -3), LEVELS, censor=(-3, None)),
    "survival": lambda: eq.censored_qr(FRAME, Y, LEVELS, event=np.arange(len(Y)) % 5 > 0),
    "envelope": lambda: eq.envelope_qr(FRAME, Y, LEVELS),
    "reduced rank": lambda: eq.reduced_rank_qr(FRAME, Y, LEVELS),
    "composite": lambda: eq.composite_qr(FRAME, Y, LEVELS),
    "pls": lambda: eq.pls_qr(FRAME, Y, LEVELS),
    "penalized": lambda: eq.penalized_qr(FRAME, Y, LEVELS),
    "auto": lambda: eq.auto_qr(FRAME, Y, LEVELS),
    "bayes": lambda: eq.bayes_qr(
        FRAME, np.maximum(Y, -3), LEVELS, censor=(-3, None), prior=eq.Prior(coef_cov=100)
    ),
    "bayes envelope": lambda: eq.bayes_envelope_qr(FRAME, Y, LEVELS),
    "directional": lambda: eq.directional_qr(FRAME.iloc[:, :2], FRAME[["d"]], tau=[0.1, 0.2], directions=8),
    "bayes directional": lambda: eq.directional_qr(
        FRAME.iloc[:, :2], FRAME[["d"]], tau=[0.1, 0.2], directions=8, method="bayes"
    ),
}


@cache
def fitted(name):
    return FITS[name]()


def applied(fit):
    return fit.contains(FRAME, 0.1, FRAME) if isinstance(fit, eq.DirectionalResult) else fit.predict(FRAME)


@pytest.mark.parametrize("name", FITS)
def test_survives_saving_and_pickling(tmp_path, name):
    fit = fitted(name)
    fit.save(tmp_path / "fit.eqr")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.eqr"]
    for copy in eq.load(tmp_path / "fit.eqr"), pickle.loads(pickle.dumps(fit)):
        assert type(copy) is type(fit)
        assert repr(copy) == repr(fit)
        np.testing.assert_array_equal(applied(copy), applied(fit))
        pd.testing.assert_frame_equal(copy.summary(), fit.summary(), check_exact=True)


@pytest.mark.parametrize("name", FITS)
def test_is_immutable_and_plots_names_as_text(tmp_path, name):
    fit = fitted(name)
    with pytest.raises(FrozenInstanceError):
        fit._levels = None
    with pytest.raises(ValueError, match="read-only"):
        fit.coef[0] = 0
    assert fit.se.shape == fit.coef.shape == fit.conf_int().shape[:-1]
    figures = [fit.plot(), *([fit.plot_selection()] if hasattr(fit, "selection") else [])]
    figures += (
        [fit.plot_loadings()]
        if hasattr(fit, "loadings")
        else [fit.check(nuts=False).plot()]
        if hasattr(fit, "check")
        else []
    )
    figures += [getattr(fit, name)() for name in ("plot_path", "plot_coefficients") if hasattr(fit, name)]
    figures.append(fit.plot_calibration())
    figures += [fit.plot_quantiles(1, band=True), fit.plot(uniform=True)] if hasattr(fit, "predict") else []
    # Read as mathtext, the second name would fail to render.
    assert all(figure._repr_png_().startswith(b"\x89PNG") for figure in figures)
    assert any("b^{" in panel.get_title() + panel.get_ylabel() for panel in figures[0].axes)


@pytest.mark.parametrize("name", FITS)
def test_has_p_values_and_measures_of_fit(name):
    fit = fitted(name)
    table = fit.summary()
    assert table.columns[-1] == "p_value"
    assert (((table["lower"] > 0) | (table["upper"] < 0)) == (table["p_value"] < 0.05)).all()
    assert fit.nobs == len(Y)
    assert "<table" in fit._repr_html_()
    if isinstance(fit, eq.RegressionResult):
        assert fit.residuals.shape == (len(Y), 2)
        if name == "survival":
            with pytest.warns(eq.EqrjaxWarning, match="censored at random"):
                assert np.isnan(fit.pseudo_r2).all()
        else:
            assert ((fit.pseudo_r2 > 0.5) & (fit.pseudo_r2 < 1)).all()
        bands = fit.predict_frame()
        np.testing.assert_array_equal(bands["estimate"], fit.predict().ravel())
        assert ((bands["lower"] < bands["estimate"]) & (bands["estimate"] < bands["upper"])).all()


def test_a_number_drops_the_level_axis():
    fit = eq.qr(X, Y, 0.25)
    assert np.shape(fit.tau) == np.shape(fit.intercept) == np.shape(fit.converged) == ()
    assert (fit.coef.shape, fit.conf_int().shape, fit.predict(X).shape, fit.cov().shape) == (
        (4,),
        (4, 2),
        (120,),
        (5, 5),
    )
    assert list(fit.summary().columns) == ["tau", "term", "estimate", "se", "lower", "upper", "p_value"]
    np.testing.assert_allclose(fit.conf_int(0.9)[:, 1], fit.coef + stats.t.ppf(0.95, 115) * fit.se)


def test_crossings_and_rearrangement():
    fit, far = eq.qr(X, Y, (0.55, 0.45)), 20 * X
    raw, ordered = fit.predict(far), fit.predict(far, noncrossing=True)
    assert fit.crossings(far) == (raw[:, 0] < raw[:, 1]).sum() > 0
    np.testing.assert_array_equal(ordered, np.sort(raw)[:, ::-1])


def test_wald_tests():
    fit = fitted("qr")
    np.testing.assert_allclose(
        fit.wald_test("a", 0.1)["statistic"], ((fit.coef[:, 0] - 0.1) / fit.se[:, 0]) ** 2
    )
    rows = np.array([[1, -1, 0, 0], [0, 0, 1, 1.0]])
    statistic = (
        rows @ fit.coef[1] @ np.linalg.solve(rows @ fit.cov("nid")[1, 1:, 1:] @ rows.T, rows @ fit.coef[1])
    )
    assert fit.wald_test(rows, kind="nid")["p_value"][1] == pytest.approx(stats.f.sf(statistic / 2, 2, 115))
    assert fitted("composite").equal_slopes_test().iloc[0].tolist() == [0, 0, 1]
    with pytest.raises(eq.InputError, match="4 columns"):
        fit.wald_test(np.ones(3))
    with pytest.raises(eq.InputError, match="how levels vary together"):
        fitted("bayes").equal_slopes_test(kind="posterior")


@pytest.mark.parametrize("name", ["qr", "smoothed", "envelope", "reduced rank", "composite"])
@pytest.mark.parametrize("method", ["paired", "multiplier"])
def test_bootstrap_is_near_the_asymptotic_errors(name, method):
    fit = fitted(name)
    resampled = fit.bootstrap(200, method=method)
    assert resampled.replicates.shape == (200, 2, 5)
    assert np.exp(np.log(resampled.se / fit.se).mean()) == pytest.approx(1.1, abs=0.35)
    np.testing.assert_array_equal(resampled.std_errors(fit.kinds[0]), fit.se)


@pytest.mark.parametrize("method", ["paired", "multiplier"])
def test_cluster_bootstrap_sees_through_copied_rows(method):
    rows = np.arange(40).repeat(3)
    copied = eq.qr(X[rows], Y[rows], LEVELS)
    ratio = copied.bootstrap(200, method=method, cluster=rows).se / copied.bootstrap(200, method=method).se
    assert ratio.mean() == pytest.approx(np.sqrt(3), rel=0.25)


def test_bootstrap_reports_replicates_that_miss_a_rare_category():
    fit = eq.qr(np.c_[X[:, :3], np.arange(120) == 0], Y, LEVELS)
    with pytest.warns(eq.ConvergenceWarning, match=r"\d+ of 200 bootstrap replicates.*multiplier"):
        assert 100 < len(fit.bootstrap(200).replicates) < 160


def rewritten(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    members["eqrjax.json"] = change(members["eqrjax.json"].decode())
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def test_damaged_and_newer_files(tmp_path):
    path = tmp_path / "fit.eqr"
    fitted("qr").save(path)
    whole = path.read_bytes()
    rewritten(path, lambda text: json.dumps(json.loads(text) | {"format_version": 2}))
    with pytest.raises(eq.InputError, match=r"version 2, from a newer.*Upgrade"):
        eq.load(path)
    for content in whole[: len(whole) // 2], b"", pickle.dumps(1), whole.replace(X.tobytes()[:64], bytes(64)):
        path.write_bytes(content)
        with pytest.raises(eq.InputError, match="truncated or damaged"):
            eq.load(path)


def test_a_tampered_formula_does_not_run(tmp_path):
    path, trace = tmp_path / "fit.eqr", tmp_path / "trace"
    eq.qr("y ~ a + d + _c + np.abs(a)", FRAME.assign(y=Y), LEVELS).save(path)
    rewritten(
        path,
        lambda text: text.replace(
            '["np.abs(a)", "python"]', json.dumps([f"np.save('{trace.as_posix()}', a)", "python"])
        ),
    )
    with pytest.raises(eq.InputError, match=r"np\.save"):
        eq.load(path).predict(FRAME)
    assert not list(tmp_path.glob("trace*"))


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    path = tmp_path / "fit.eqr"
    fitted("qr").save(path)

    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(np.lib.format, "write_array", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted("smoothed").save(path)
    assert [p.name for p in tmp_path.iterdir()] == ["fit.eqr"]
    np.testing.assert_allclose(
        eq.load(path).predict(), with_ones(X) @ np.c_[fitted("qr").intercept, fitted("qr").coef].T
    )


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("has_shapes", [True, False], ids=["with shapes", "without shapes"])
def test_an_array_of_the_wrong_shape_is_damage(tmp_path, name, has_shapes):
    fitted(name).save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    if not has_shapes:
        members["eqrjax.json"] = members["eqrjax.json"].replace(b'"shape"', b'"unread"')
    unnoticed = []
    for member in members.keys() - {"eqrjax.json"}:
        array = np.load(io.BytesIO(members[member]))
        np.save(
            stream := io.BytesIO(), np.concatenate([array, array[:1]]) if array.ndim and len(array) else [[0]]
        )
        with zipfile.ZipFile(tmp_path / "changed", "w") as archive:
            for key, content in (members | {member: stream.getvalue()}).items():
                archive.writestr(key, content)
        try:
            changed = eq.load(tmp_path / "changed")
        except eq.InputError as error:
            assert "damaged" in str(error)
        else:
            unnoticed.append(member)
            np.testing.assert_array_equal(applied(changed), applied(fitted(name)))
    assert not (has_shapes and unnoticed)


def test_a_figure_with_no_display_says_how_to_see_it():
    import matplotlib

    matplotlib.use("Agg")
    with pytest.warns(eq.EqrjaxWarning, match="savefig"):
        fitted("qr").plot().show()


def test_a_character_that_the_font_lacks_is_found_elsewhere_or_reported(tmp_path):
    # matplotlib's own STIX fonts have the first, and no font has the second.
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        eq.qr(FRAME.rename(columns={"a": "\U0001d49c"}), Y, LEVELS).plot().savefig(tmp_path / "plot.png")
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        eq.qr(FRAME.rename(columns={"a": "\U0010fff0"}), Y, LEVELS).plot().savefig(tmp_path / "plot.png")
    assert any("No installed font has" in str(warning.message) for warning in said)
