import ast
import graphlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import eqrjax as eq
from eqrjax._models.table import DISTINCT

PACKAGE = Path(eq.__file__).parent
# A module may import its own layer and those after it.
LAYERS = [
    "__main__",
    "_cli",
    "sklearn",
    "__init__",
    "_public",
    "study",
    "_models",
    "_results",
    "_selection",
    "_inference",
    "_run",
    "_input",
    "numpyro_models",
    "core",
    "datasets",
    "_files",
    "_former_paths",
    "_errors",
    "_docstrings",
    "_types",
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_point_only_downward():
    for path in PACKAGE.rglob("*.py"):
        own = LAYERS.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for parts in (name.split(".") for name in imported(path) if name.startswith("eqrjax")):
            assert LAYERS.index([*parts, "__init__"][1]) >= own, f"{path} imports {'.'.join(parts)}"


def test_the_cores_groups_import_only_downward():
    groups = [
        "_bayes",
        "_gmm",
        "_selection",
        "_effects",
        "_censored",
        "_panel",
        "_additive",
        "_linear",
        "_inference",
        "_entry",
        "_numerics",
        "_docstrings",
    ]
    for own, group in enumerate(groups):
        for path in (PACKAGE / "core" / group).glob("*.py"):
            used = {name.split(".")[2] for name in imported(path) if name.startswith("eqrjax.core")}
            assert used <= set(groups[own:]), path


def import_graph(package):
    """Return the modules that each module imports, in functions and for type checkers too."""
    paths = {
        ".".join(path.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__"): path
        for path in package.rglob("*.py")
    }

    def module_of(name):
        return name if name in paths else name.rpartition(".")[0]

    return {
        module: {module_of(name) for name in imported(path)} & paths.keys() - {module}
        for module, path in paths.items()
    }


def test_no_modules_import_each_other_in_a_circle():
    graph = import_graph(PACKAGE)
    assert "eqrjax._results.regression" in graph["eqrjax._results.frequentist"]
    graphlib.TopologicalSorter(graph).prepare()


def test_a_circle_would_be_found(tmp_path):
    package = tmp_path / "pack"
    package.mkdir()
    (package / "a.py").write_text("from pack import b")
    (package / "b.py").write_text("def late():\n    from pack.a import thing")
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(import_graph(package)).prepare()


def test_no_result_has_two_parents():
    for model in DISTINCT:
        assert all(len(kind.__bases__) == 1 for kind in model.result.__mro__[:-1])


def test_type_checkers_see_every_model():
    seen = {name.rpartition(".")[2] for name in imported(PACKAGE / "_public.py")}
    assert set(eq.__all__) <= seen


def test_only_one_core_module_calls_lapack():
    for path in (PACKAGE / "core").rglob("*.py"):
        used = {
            node.attr
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.Attribute) and re.search(r"(?<!\bnp)\.linalg$", ast.unparse(node.value))
        }
        assert used <= {"norm", "block_diag"} or path.name == "linalg.py", path


def test_import_is_light_and_changes_no_setting():
    heavy = [
        "arviz",
        "arviz_stats",
        "blackjax",
        "formulaic",
        "matplotlib",
        "numpyro",
        "optax",
        "pandas",
        "sklearn",
    ]
    script = "import sys, jax, eqrjax\neqrjax.qr\n"
    script += f"print(jax.config.jax_enable_x64, [name for name in {heavy} if name in sys.modules])"
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
        == "False []\n"
    )


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("engel", (235, 2)),
        ("barro", (161, 14)),
        ("meats", (193, 101)),
        ("mroz", (753, 8)),
        ("star", (4247, 4)),
    ],
)
def test_datasets(name, shape):
    frame = getattr(eq.datasets, name)()
    assert frame.shape == shape
    assert not frame.isna().any(axis=None)
    assert frame.attrs["citation"]
