"""Every public name has a docstring that stands alone, and examples that run."""

import doctest
import importlib
import inspect
import re
from functools import cached_property

import pytest

from eqrjax._docstrings import filler
from tests.released.interface import MODULES, public_objects

# An abbreviation, and words that must come with it.
SPELT_OUT = {"GMM": "method of moments", "elpd": "expected log predictive density"}
# Each example of another model compiles it for data of a new shape.
_SLOW_TO_COMPILE = re.compile(
    r">>> .*(\b(?!smoothed)\w+_qr\(|\w+Quantile\w*\(|NUTS\(|core\.\w+\(|(compare|fit_many|_effects)\()"
)
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


def _public():
    """Return each function and class once, by the first of its paths."""
    found = {}
    for path, value in public_objects().items():
        if callable(value) and value not in found.values():
            found[path] = value
    return found


def _members(kinds):
    """Return the public methods and properties of these classes, by the class that defines each."""
    owners = {base for kind in kinds for base in kind.__mro__ if base.__module__.startswith("eqrjax")}
    return {
        f"{owner.__name__}.{name}": member
        for owner in sorted(owners, key=repr)
        for name, member in vars(owner).items()
        if not name.startswith("_")
        and (inspect.isfunction(member) or isinstance(member, property | cached_property))
        and any(inspect.getattr_static(kind, name, None) is member for kind in kinds)
    }


def _function_of(member):
    return getattr(member, "fget", None) or getattr(member, "func", member)


PUBLIC = _public()
CLASSES = {path: value for path, value in PUBLIC.items() if inspect.isclass(value)}
MEMBERS = _members(CLASSES.values())
FUNCTIONS = {path: value for path, value in PUBLIC.items() if path not in CLASSES}
FUNCTIONS |= {path: member for path, member in MEMBERS.items() if inspect.isfunction(member)}
# A result's constructor is private. Users build the named tuples and the regressors.
CONSTRUCTED = {path: kind for path, kind in CLASSES.items() if issubclass(kind, tuple) or "sklearn" in path}
EVERYTHING = {name: importlib.import_module(name) for name in MODULES} | PUBLIC | MEMBERS
TEXTS = {path: inspect.cleandoc(value.__doc__ or "") for path, value in EVERYTHING.items()}


def sections(path):
    _, *parts = _HEADING.split(TEXTS[path])
    return dict(zip(parts[::2], parts[1::2], strict=True))


def explained(section):
    """Return the names in a numpydoc section that have a description under them."""
    entries = re.findall(r"^(\S.*?)(?: : .*)?\n +\S", section, re.MULTILINE)
    return {name.strip("*\\ ") for entry in entries for name in entry.split(",")}


def parameters(function):
    """Return the names that a caller can pass. ``**options`` stands for the keys of its type, if known."""
    names = set()
    for name, parameter in inspect.signature(function).parameters.items():
        if unpacked := re.fullmatch(r"Unpack\[(\w+)\]", str(parameter.annotation)):
            names |= function.__globals__[unpacked[1]].__annotations__.keys()
        else:
            names.add(name)
    return names - {"self"}


def is_any(annotation):
    text = str(getattr(annotation, "__forward_arg__", annotation))
    return bool(re.fullmatch(r"(typing\.)?(Any( \| None)?|Optional\[(typing\.)?Any\])", text))


@pytest.mark.parametrize(
    "path",
    [
        pytest.param(path, marks=pytest.mark.slow if _SLOW_TO_COMPILE.search(text) else ())
        for path, text in TEXTS.items()
        if ">>>" in text
    ],
)
def test_examples_print_what_they_show(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # No name is defined beforehand, so each example can be pasted as it is.
    examples = doctest.DocTestParser().get_doctest(TEXTS[path], {}, path, None, 0)
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert not runner.run(examples, out=report.append).failed, "".join(report)


def test_everything_has_a_docstring():
    assert [path for path, text in TEXTS.items() if not text] == []


def test_every_function_and_class_has_an_example():
    assert [path for path in PUBLIC if ">>>" not in sections(path).get("Examples", "")] == []


def test_the_parameters_explained_are_those_of_the_signature():
    wrong = {}
    for path, function in (FUNCTIONS | CONSTRUCTED).items():
        is_record = path in CLASSES and issubclass(function, tuple)
        section = sections(path).get("Attributes" if is_record else "Parameters", "")
        if difference := explained(section) ^ parameters(function):
            wrong[path] = sorted(difference)
    assert wrong == {}


def test_no_parameter_is_explained_elsewhere():
    pointer = re.compile(r"\b(as in|(arguments|parameters) (are those )?of) `(?!`)", re.IGNORECASE)
    assert [path for path, text in TEXTS.items() if pointer.search(" ".join(text.split()))] == []


def test_functions_say_what_they_return():
    silent = [
        path
        for path, function in FUNCTIONS.items()
        if inspect.signature(function).return_annotation not in (None, "None")
        and "Returns" not in sections(path)
    ]
    assert silent == []


def test_no_signature_has_a_bare_any():
    vague = {}
    for path, value in (FUNCTIONS | CONSTRUCTED | MEMBERS).items():
        signature = inspect.signature(_function_of(value))
        annotations = {name: parameter.annotation for name, parameter in signature.parameters.items()}
        annotations["return"] = signature.return_annotation
        if names := [name for name, annotation in annotations.items() if is_any(annotation)]:
            vague[path] = names
    assert vague == {}


def test_no_docstring_points_to_a_file_that_is_not_installed():
    assert [path for path, text in TEXTS.items() if re.search(r"\b(docs|experiments|tests)/", text)] == []


def test_no_shared_entry_is_left_unfilled():
    assert [path for path, text in TEXTS.items() if re.search(r"^ *\{\w+\}$", text, re.MULTILINE)] == []


@pytest.mark.parametrize(("short", "long"), SPELT_OUT.items())
def test_abbreviations_are_spelt_out(short, long):
    using = [path for path, text in TEXTS.items() if re.search(rf"\b{short}\b", text)]
    assert [path for path in using if long not in " ".join(TEXTS[path].split())] == []


def test_a_shared_entry_takes_the_indentation_of_its_line():
    def function(size): ...

    function.__doc__ = "Summary of {size}.\n\n  {size}\n"
    filler({"size": "\n    size : int\n        How many.\n    "})(function)
    assert function.__doc__ == "Summary of {size}.\n\n  size : int\n      How many.\n"


def test_an_unknown_entry_is_an_error():
    def function(size):
        """Summary.

        {sise}
        """

    with pytest.raises(KeyError, match="sise"):
        filler({"size": "size : int"})(function)


def test_a_docstring_that_python_has_dropped_is_left_alone():
    def function(size): ...

    assert filler({})(function).__doc__ is None
