"""Small made-up logs in the field's formats, against the answers that come with them."""

import json
import shlex
from pathlib import Path

import pytest

pytestmark = pytest.mark.filterwarnings("ignore::femcache.support.errors.FemcacheWarning")

LOGS = Path(__file__).parent / "logs"
ANSWERS = json.loads((LOGS / "answers.json").read_text())


@pytest.mark.parametrize("name", ANSWERS)
def test_totals_and_hits(command, name):
    answer = ANSWERS[name]
    options = [LOGS / name, *shlex.split(answer["options"])]
    replay = ["replay", *options, "--capacity", 4, "--policy", "lru"]
    summary = command(*replay if "--sample" in options else ["demand", *options, "--top", 1])
    assert (summary["requests"], summary["contents"]) == (answer["requests"], answer["contents"])
    assert summary["reading"]["content"]
    if "hits" in answer:
        assert command(*replay)["policies"]["lru"]["hits"] == answer["hits"]


def test_the_zone_is_kept(command):
    summary = command("demand", LOGS / "combined-zone.log", "--top", 1)
    assert summary["first"] == "2024-03-06T06:00:00Z"
