"""A study is known again in another process, and is not mistaken for one that differs."""

import collections
import dataclasses
import enum
import json
import os
import subprocess
import sys
import threading
from functools import cached_property, partial
from types import SimpleNamespace

import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pandas as pd
import pytest
import scipy.special
import scipy.stats

import eqrjax as eq
from eqrjax.study import _format_1
from eqrjax.study._fingerprint import Fingerprinter
from eqrjax.study._store import Store


class Model:
    def __init__(self, scale):
        self.scale = scale

    @cached_property
    def variance(self):
        return self.scale**2

    def draw(self, key):
        return self.scale * jax.random.normal(key)


@dataclasses.dataclass(slots=True)
class Settings:
    scale: float


def with_class_attribute(value):
    class Design:
        scale = value

    return Design


def with_method(value):
    class Design:
        @property
        def scale(self):
            return value

    return Design()


def with_jitted_call(value):
    class Design:
        @partial(jax.jit, static_argnums=0)
        def __call__(self):
            return value

    return Design()


MAKERS = {
    "jitted call": with_jitted_call,
    "name in underscores": lambda v: type("Design", (), {"_lambda_": v}),
    "distribution": lambda v: dist.Normal(0, v),
    "frozen distribution": lambda v: scipy.stats.norm(0, v),
    "object": Model,
    "method": lambda v: Model(v).draw,
    "slots": Settings,
    "namespace": lambda v: SimpleNamespace(scale=v),
    "class attribute": with_class_attribute,
    "property": with_method,
    "set": lambda v: {"a", "b", v},
    "deque": lambda v: collections.deque([v]),
    "bytes": lambda v: bytes([v]),
    "enum": lambda v: enum.Enum("Kind", "a b")(v),
    "optimiser": optax.adam,
    "vmap": lambda v: jax.vmap(lambda x: v * x),
    "jit": lambda v: jax.jit(partial(jax.numpy.multiply, v)),
    "generator": np.random.default_rng,
    "column names": lambda v: pd.DataFrame({f"x{v}": [1.0]}),
    "type of array": lambda v: np.zeros(2, ["i8", "f8"][v - 1]),
    "one of two on a line": lambda v: [lambda a: a + 1, lambda a: a - 1][v - 1],
    "library function": lambda v: [jax.numpy.sin, np.sin][v - 1],
    "same name in a library": lambda v: [jax.scipy.stats.norm.ppf, jax.scipy.stats.cauchy.ppf][v - 1],
    "ufunc": lambda v: [scipy.special.ndtr, scipy.special.ndtri][v - 1],
    "default of a field": lambda v: dataclasses.make_dataclass("Design", [("n", int, v)], slots=True),
    "prior": lambda v: eq.Prior(coef_cov=v),
}


def digest(name, value):
    used = MAKERS[name](value)
    return Fingerprinter().digest(lambda key: used)


@pytest.mark.parametrize("name", MAKERS)
def test_a_change_is_seen_and_nothing_else(name):
    assert digest(name, 1) == digest(name, 1) != digest(name, 2)


def test_filling_a_cache_is_no_change():
    model = Model(2)
    before = Fingerprinter().digest(model)
    assert model.variance == 4 and Fingerprinter().digest(model) == before


def test_another_process_agrees():
    script = f"from {__name__} import *; print(*(digest(name, 1) for name in MAKERS))"
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.getcwd()}
    found = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)
    assert dict(zip(MAKERS, found.stdout.split(), strict=True)) == {name: digest(name, 1) for name in MAKERS}


def test_a_module_imported_inside_a_function_counts(tmp_path, monkeypatch):
    def generate(key):
        import own_settings

        return own_settings.SCALE

    monkeypatch.syspath_prepend(tmp_path)
    found = set()
    for scale in 1, 2:
        (tmp_path / "own_settings.py").write_text(f"SCALE = {scale}")
        found.add(Fingerprinter().digest(generate))
    assert len(found) == 2


def test_what_cannot_be_read_is_refused_before_anything_is_written(tmp_path):
    lock = threading.Lock()
    with pytest.raises(eq.InputError, match=r"lock \(generate → lock\), whose state cannot be read"):
        Store(tmp_path / "study", {"generate": lambda key: lock})
    assert not (tmp_path / "study").exists()


def test_a_folder_of_format_1_resumes_and_is_then_guarded(tmp_path):
    model = Model(1)
    config = {"generate": lambda key: model.draw(key)}
    (tmp_path / "study.json").write_text(
        json.dumps({"format_version": 1, "config": _format_1.digests(config)})
    )
    with pytest.warns(eq.EqrjaxWarning, match="did not record the objects"):
        Store(tmp_path, config)
    Store(tmp_path, config)
    model.scale = 2
    with pytest.raises(eq.InputError, match="different generate"):
        Store(tmp_path, config)


STUDY = """
from collections import namedtuple
SCALE, coef = 2, {coef}

def generate(key):
    '''{remark}'''
    coef = [SCALE * j for j in range(3)]  # {remark}
    return f"{{key.coef:>{{SCALE}}}}", (lambda: coef {sign} 1), lambda: 5
"""


def loaded(path, text):
    path.write_text(text)
    names = {}
    exec(compile(text, str(path), "exec"), names)
    return names["generate"]


def test_a_function_is_known_by_its_syntax_alone(tmp_path):
    def found(name, **changes):
        text = STUDY.format(**{"coef": 1, "remark": "a", "sign": "+"} | changes)
        return Fingerprinter().digest(loaded(tmp_path / name, text))

    # Python 3.11 and 3.13 both give this.
    assert found("a.py")[:12] == "cba4581a0044"
    assert found("a.py") == found("b.py", coef=2, remark="bb") != found("c.py", sign="-")


def test_a_file_that_was_edited_after_it_was_loaded_is_not_believed(tmp_path):
    path = tmp_path / "study.py"
    old = loaded(path, "def generate(key): return 1")
    new = loaded(path, "def generate(key): return 22")
    assert Fingerprinter().digest(old) != Fingerprinter().digest(new)


def test_a_folder_of_format_2_is_raised_to_the_present_one(tmp_path):
    config = {"generate": with_method}
    digests = {"generate": Fingerprinter(2).digest([with_method])}
    (tmp_path / "study.json").write_text(json.dumps({"format_version": 2, "config": digests}))
    Store(tmp_path, config)
    assert json.loads((tmp_path / "study.json").read_text())["config"] != digests
    Store(tmp_path, config)
