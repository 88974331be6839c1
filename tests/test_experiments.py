import os
from pathlib import Path

import pandas as pd
import pytest

import eqrjax as eq
from experiments import run

CONFIGS = sorted((Path(__file__).parents[1] / "configs").glob("*.toml"))
NOT_BUNDLED = ("lee_lpga", "lee_lpga_curves", "ding_baseball", "ding_boston")


@pytest.mark.parametrize("path", CONFIGS, ids=lambda path: path.stem)
def test_an_unknown_key_is_an_error(tmp_path, path):
    assert callable(run.read_config(path, "full")[0])
    (tmp_path / "c.toml").write_text(path.read_text() + "replicatons = 3\n")
    with pytest.raises(eq.InputError, match="unknown key 'replicatons'"):
        run.read_config(tmp_path / "c.toml", "quick")


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(
            path, id=path.stem, marks=() if path.stem == "guggisberg_simulation" else pytest.mark.slow
        )
        for path in CONFIGS
    ],
)
def test_quick_profile_writes_its_products(tmp_path, path):
    folder = os.environ.get("EQRJAX_DATA")
    if path.stem in NOT_BUNDLED and folder is None:
        pytest.skip("set EQRJAX_DATA to the folder of the data that are not bundled")
    run.main([str(path), "--out", str(tmp_path), *(["--data", folder] if folder else [])])
    products = list((tmp_path / path.stem / "quick").glob("*.*"))
    assert products
    assert all(
        len(pd.read_csv(p)) if p.suffix == ".csv" else p.read_bytes().startswith(b"\x89PNG") for p in products
    )
