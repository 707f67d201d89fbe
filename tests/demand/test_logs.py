"""Small made-up logs in the field's formats, against the answers that come with them."""

import json
import shlex
from pathlib import Path

import pytest

from femcache.demand import read_demand
from femcache.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::femcache.support.errors.FemcacheWarning")

LOGS = Path(__file__).parent / "logs"
ANSWERS = json.loads((LOGS / "answers.json").read_text())
SERVERS = json.loads((LOGS / "servers" / "answers.json").read_text())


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


@pytest.mark.parametrize("name", [name for name in SERVERS if "may_ask" not in SERVERS[name]])
def test_the_logs_of_servers(command, name):
    answer = SERVERS[name]
    summary = command("demand", LOGS / "servers" / name, *answer["options"].split(), "--top", 1)
    for key in {"requests", "contents", "users", "first", "last"} & {*answer}:
        assert summary[key] == answer[key]


def test_unnamed_counts_are_asked_for():
    path, answer = LOGS / "servers" / "pageviews.txt", SERVERS["pageviews.txt"]
    with pytest.raises(InputError, match="--content"):
        read_demand(path)
    with pytest.raises(InputError, match=r"--count.*candidates are: 3 "):
        read_demand(path, content=2)
    demand = read_demand(path, content=2, count=3)
    assert (demand.requests, len(demand.ids)) == (answer["requests"], answer["contents"])


@pytest.mark.slow
def test_an_ascii_terminal_gets_the_signs_spelled_out(cli, tmp_path):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    rows = "".join(f"{time},/café{time % 7 % 4}\n" for time in range(900))
    (tmp_path / "log.csv").write_text(f"time,url\n{rows}", encoding="utf-8")
    printed = cli("demand", tmp_path / "log.csv", "-o", tmp_path / "fit", env=ascii_only).stdout
    assert printed.isascii()
    assert "+/-" in printed
    assert r"/caf\xe9" in printed
