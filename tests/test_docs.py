import re
from pathlib import Path

import pytest

import eqrjax as eq
from experiments import demo
from tests.support import slow_case

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("experiments/papers/tables/*.md")),
]
EXAMPLES = {
    page.name: blocks
    for page in PAGES
    if (blocks := re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))
}
# The other pages take long to compile models that have tests of their own.
QUICK = ("README.md", "core.md", "qr.md", "data-and-results.md", "tutorial-first-analysis.md")


@pytest.mark.parametrize("name", [name if name in QUICK else slow_case(name) for name in EXAMPLES])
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


def test_the_readmes_envelope_gains_what_it_says(capsys):
    example = EXAMPLES["README.md"][0]
    names = {}
    exec(example, names)
    assert example.rstrip().endswith(": " + capsys.readouterr().out.strip())
    assert names["plain"].converged.all() and names["envelope"].converged.mean() > 0.99
    assert float(names["envelope"].coef.mean()) == pytest.approx(1, abs=0.02)


def test_the_demos_envelope_has_about_a_third_of_the_loss(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    demo.spectra()
    plain, envelope = map(float, re.findall(r"qr\) +([\d.]+)", capsys.readouterr().out))
    assert 0.25 < envelope / plain < 0.45
    assert (tmp_path / "meats.png").exists()


def test_the_api_page_names_everything_public():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert not [
        name
        for module in (eq, eq.core, eq.study, eq.datasets)
        for name in module.__all__
        if not re.search(rf"[`.]{name}\b", text)
    ]
