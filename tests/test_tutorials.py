"""Every block of the tutorials runs, and prints what the page says."""

import re
import sys

import pytest
from conftest import ROOT
from tutorial import shows

TUTORIALS = sorted((ROOT / "docs" / "tutorials").glob("*.md"))


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_a_reader_can_follow(launch, tmp_path, page):
    done = launch(sys.executable, ROOT / "tests" / "tutorial.py", page, tmp_path)
    assert "warning" not in done.stderr.lower()
    named = re.findall(r"`(out/[\w./-]+)`", page.read_text())
    assert named and [path for path in named if not (tmp_path / path).exists()] == []


@pytest.mark.parametrize(
    ("shown", "right"),
    [
        ("…\ncost  281.4\n…", True),
        ("nodes 33\ncost 281.36\nerror 4.8e-04", True),
        ("…\ncost 281.3\n…", False),
        ("nodes 34\n…", False),
        ("nodes 33\ncost 281.36", False),
        ("…\nprice 281.4\n…", False),
    ],
)
def test_only_the_printed_lines_pass(shown, right):
    assert shows(shown, "nodes   33\ncost 281.363\nerror 0.000479\n") == right
