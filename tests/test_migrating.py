import re
from pathlib import Path

import pytest

from tests.support import slow_case

PAGE = (Path(__file__).parents[1] / "docs" / "migrating.md").read_text("utf-8")
SETUP = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
ROWS = [
    [cell.strip() for cell in row.strip("|").split("|")]
    for table in re.findall(r"^\| Task .*\| eqrjax \|\n.*\n((?:\|.*\n)+)", PAGE, re.MULTILINE)
    for row in table.splitlines()
]
LINES = {row[0]: re.findall(r"`([^`]+)`", row[-1]) for row in ROWS}


@pytest.fixture(scope="module")
def names():
    found = {}
    exec(SETUP, found)
    return found


def test_every_task_has_a_line_of_its_own():
    assert len(LINES) == len(ROWS) > 50
    assert all(LINES.values())


@pytest.mark.filterwarnings("error::eqrjax.EqrjaxWarning")
@pytest.mark.parametrize(
    "task",
    [slow_case(task) if "_qr(" in LINES[task][0] else task for task in LINES],
)
def test_the_line_runs_without_a_warning(task, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for line in LINES["Save"] + LINES[task] if task == "Load" else LINES[task]:
        assert not re.search(r"\bnan\b", repr(eval(line, dict(names))), re.IGNORECASE)
