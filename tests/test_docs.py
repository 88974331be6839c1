import re
from pathlib import Path

import pytest

import eqrjax as eq

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = {
    page.name: blocks
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}
# These take long to compile. `make docs` runs the tutorials too.
SLOW = (
    "bayes.md",
    "core.md",
    "directional.md",
    "envelope.md",
    "tutorial-envelope.md",
    "tutorial-simulation.md",
    "tutorial-network.md",
    "many.md",
    "censoring.md",
    "tutorial-panel.md",
    "curves.md",
    "effects.md",
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.slow) if name in SLOW else name for name in EXAMPLES]
)
def test_examples_run_and_print_no_nan(name, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(EXAMPLES[name]), name, "exec"), {})
    printed = capsys.readouterr().out
    assert printed
    # A study's coverage is NaN by design for estimators with no interval.
    assert name == "studies.md" or not re.search(r"\bnan\b", printed, re.IGNORECASE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            assert anchor in [
                h.lower().replace(",", "").replace(" ", "-")
                for h in re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            ]


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert not [
        name
        for module in (eq, eq.core, eq.study, eq.datasets)
        for name in module.__all__
        if not re.search(rf"[`.]{name}\b", text)
    ]
