"""Every format gives back the requests that were written, and fails clearly when damaged."""

import json
import random
import struct
import sys
from datetime import UTC, date, datetime

import hypothesis
import pytest
from demand.writers import FORMATS, PACKINGS, Request, arrow, example, workbook
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from femcache.demand import read_demand
from femcache.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::femcache.support.errors.FemcacheWarning")

LOGS = st.lists(
    st.builds(
        Request,
        time=st.integers(10**9, 2 * 10**9) | st.just(1_700_000_000),
        number=st.integers(0, 5) | st.integers(0, 2**64 - 1),
        size=st.integers(0, 2**32 - 1),
        client=st.sampled_from(["192.0.2.1", "2001:db8::7", "host.example.org"]),
    ),
    min_size=1,
    max_size=25,
)
NOON = datetime(2024, 3, 5, 12, tzinfo=UTC).timestamp()


def ids(demand):
    return [demand.ids[index] for index in demand.content]


@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=6, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(log=LOGS, packings=st.lists(st.sampled_from([*PACKINGS]), min_size=1, max_size=2))
@hypothesis.example(log=example(9), packings=[*PACKINGS])
def test_one_log_in_every_format_and_packing(tmp_path, name, log, packings):
    data, binary = FORMATS[name](log), name == "oracleGeneral"
    log = sorted(log, key=lambda request: request.time)
    for packing in packings:
        (path := tmp_path / f"log.{name}").write_bytes(PACKINGS[packing](data, f"log.{name}"))
        demand = read_demand(path, size="size", user=None if binary else "client")
        assert demand.time.tolist() == [r.time for r in log], packing
        assert ids(demand) == [str(r.number) if binary else r.url for r in log], packing
        assert demand.size.tolist() == [r.size for r in log], packing
        assert binary or [demand.users[user] for user in demand.user] == [r.client for r in log]
        assert (demand.requests, demand.skipped) == (len(log), {})


def mutate(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 3, 20])):
        at = rng.randrange(len(data) + 1)
        noise = [b"", rng.randbytes(3), data[:at][-30:], *(bytes([c]) for c in b'"\n\\ ,\t[{#-9\0')]
        data[at : at + rng.choice([0, 1, 1, 8, 60, len(data)])] = rng.choice(noise)
    return bytes(data)


def fuzz(read, data, seed, rounds):
    rng = random.Random(seed)
    for _ in range(rounds):
        options = rng.choice([{}, {"size": "size"}, {"content": 2, "user": 1}, {"time": 2}])
        try:
            demand = read(mutate(data, rng), **options)
        except InputError as error:
            assert "demand.csv" in str(error)
        else:
            assert all(demand.ids) and demand.requests == pytest.approx(demand.count.sum())
            assert (demand.time[1:] >= demand.time[:-1]).all()
            json.dumps([demand.ids, dict(demand.reading)], ensure_ascii=False).encode()


ROUNDS = [25, pytest.param(500, marks=pytest.mark.slow)]


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("name", FORMATS)
def test_a_damaged_file_is_read_or_refused(read, name, rounds):
    fuzz(read, FORMATS[name](example(6)), name, rounds)


@pytest.mark.parametrize("rounds", ROUNDS)
@pytest.mark.parametrize("name", PACKINGS)
def test_a_damaged_archive_is_read_or_refused(read, name, rounds):
    fuzz(read, PACKINGS[name](FORMATS["common"](example(6)), "log"), name, rounds)


@pytest.mark.parametrize("name", ["csv", "combined", "iis", "cloudfront", "squid", "jsonl"])
def test_text_as_windows_saves_it(read, name):
    text = FORMATS[name](example()).decode().replace("\r\n", "\n")
    for encoding in ("utf-8-sig", "utf-16"):
        demand = read(f"\n{text}\n\n".replace("\n", "\r\n").encode(encoding))
        assert ids(demand) == [request.url for request in example()]
        assert not read.warnings


@pytest.mark.parametrize("name", ["combined", "iis", "cloudfront", "squid", "jsonl"])
def test_a_cut_line_spoils_its_own_row_at_most(read, name):
    log = example(8)
    lines = FORMATS[name](log).decode().splitlines()
    others = [request.url for request in log[:4] + log[5:]]
    for length in range(1, len(lines[-4]), 2):
        demand = read("\n".join([*lines[:-4], lines[-4][:length], *lines[-3:]]))
        if demand.skipped:
            assert (ids(demand), sum(demand.skipped.values())) == (others, 1)
            assert f"row {len(lines) - 3}" in read.warnings
        else:
            assert ids(demand) == [request.url for request in log]


AT = "[05/Mar/2024:13:00:00 +0100]"


@pytest.mark.parametrize(
    ("line", "url"),
    [
        (f'c - - {AT} "GET /a" 200 5', "/a"),
        (f'c - - {AT} "GET /a b.gif HTTP/1.0" 200 5', "/a b.gif"),
        (f'c - - {AT} "GET /a"> HTTP/1.0" 404 5', '/a">'),
        (f'c - - {AT} "GET /a?q=\\"b\\" HTTP/1.1" 200 5 "-" "\\"x"', '/a?q=\\"b\\"'),
        (
            f'c - - {AT} "POST  http://h/a,b;c|d HTTP/2.0" 200 5 "-" "x" 0.003 HIT',
            "http://h/a,b;c|d",
        ),
        (f'c - Ann Lee {AT} "GET /a HTTP/1.1" 200 5', "/a"),
        (f'c ident ann {AT} "GET /a HTTP/1.1" 200 5 TCP_MISS:DIRECT', "/a"),
        (f'example.org:443 c - - {AT} "GET /a HTTP/1.1" 200 5', "example.org/a"),
        (f'c, 10.0.0.1 - - {AT} "GET /a HTTP/1.1" 200 5', "/a"),
        (f'Mar  5 13:00:00 web nginx[7]: c - - {AT} "GET /a HTTP/1.1" 200 5', "/a"),
        (f'x - - {AT} "GET /cut c - - {AT} "GET /a HTTP/1.1" 200 5', "/a"),
        ('c - - [2024-03-05T13:00:00+01:00] "GET /a HTTP/1.1" 200 5', "/a"),
        ('c - - [5/Mar/2024:12:00:00.000] "GET /a HTTP/1.1" 200 5', "/a"),
    ],
)
def test_dialects_of_the_common_format(read, line, url):
    demand = read(line, size="bytes", user="client")
    assert (demand.ids, demand.users, *demand.time, *demand.size) == ((url,), ("c",), NOON, 5)


def test_lines_without_a_request_are_counted(read):
    requests = ["GET /a?1 HTTP/1.1", "-", "GET /a?2 HTTP/1.1", r"\x16\x03", "GET /b HTTP/1.1"]
    text = "".join(f'c - - {AT} "{request}" 400 0\n' for request in requests)
    demand = read(text, content="path")
    assert (ids(demand), demand.skipped) == (["/a", "/a", "/b"], {"no content": 2})


def test_the_zone_may_change_within_a_log(read):
    stamps = {"a": "27/Oct/2024:02:30:00 +0200", "b": "27/Oct/2024:02:10:00 +0100"}
    demand = read("".join(f'c - - [{at}] "GET {url}" 200 1\n' for url, at in stamps.items()))
    assert (ids(demand), demand.time[1] - demand.time[0]) == (["a", "b"], 2400)


def test_a_bracketed_time_keeps_its_zone_in_any_log(read):
    demand = read(f'owner bucket {AT} 192.0.2.1 REST.GET.OBJECT "GET /a HTTP/1.1" 200 - 5\n')
    assert (demand.ids, *demand.time) == (("/a",), NOON)


def test_w3c_fields_may_change_and_the_date_be_a_directive(read):
    text = (
        "#Date: 2024-03-05 00:00:00\n#Fields: time cs-uri-stem cs(User-Agent) sc-bytes\n"
        '12:00:00 /a "An agent" 5\n12:00:01 /b "x 6\n'
        "#Date: 2024-03-06 00:00:00\n#Fields: sc-bytes cs-uri-query time cs-uri-stem\n"
        "7 q=1 12:00:00 /a\n"
    )
    demand = read(text, size="size")
    assert (ids(demand), demand.size.tolist()) == (["/a", "/b", "/a?q=1"], [5, 6, 7])
    assert (demand.time - NOON).tolist() == [0, 1, 86400]
    assert ids(read(text, content="cs-uri-stem")) == ["/a", "/b", "/a"]


def test_json_keeps_long_ids_and_any_order_of_keys(read):
    text = (
        '{"ts": 1.5, "id": 18446744073709551615}\n{"id": "18446744073709551615", "x": 1, "ts": 2}\n'
        '{"ts": 3, "id": 18446744073709551614}\n{"ts": 4, "id": null}\n{"ts": 5, "id": "\\ud800"}\n'
    )
    demand = read(text, content="id", count="none")
    assert (demand.totals.tolist(), demand.skipped) == ([2, 1, 1], {"no content": 1})
    assert demand.time.tolist() == [1.5, 2, 3, 5]


def test_a_json_list_is_read_only_with_an_object_on_each_line(read):
    records = [{"time": 1, "url": "/a"}, {"time": 2, "url": "/b"}]
    assert ids(read("[\n" + ",\n".join(map(json.dumps, records)) + "\n]")) == ["/a", "/b"]
    columns = {"time": {"0": 1, "1": 2}, "url": {"0": "/a", "1": "/b"}}
    for text in (json.dumps(records), json.dumps(records, indent=1), "[1, 2]\n[3, 4]\n"):
        with pytest.raises(InputError, match="one object on each line"):
            read(text)
    for document in (columns, {"time": 1, "name": "log", "rows": records}):
        with pytest.raises(InputError, match="one object on each line"):
            read(json.dumps(document))


def test_parquet_types(read):
    long = 2**63 - 1
    demand = read(arrow({"t": [1, 2, 3, 4], "obj_id": [long, None, long - 1, long]}))
    assert (ids(demand), demand.skipped) == (
        [f"{long}", f"{long - 1}", f"{long}"],
        {"no content": 1},
    )
    nested = [{"url": "/a", "tags": [1]}, {"url": "/b", "tags": []}]
    assert ids(read(arrow({"time": [1, 2], "request": nested}))) == ["/a", "/b"]
    assert ids(read(arrow({"time": [1, 2], "key": [b"\xff", b"a"]}))) == ["\\xff", "a"]
    assert ids(read(arrow({"time": [1, 2], "item": [7.0, 7.5]}))) == ["7", "7.5"]
    days = [date(2024, 3, 5), date(2024, 3, 6)]
    wide = read(arrow({"date": days, "a": [1, None], "b": [2.5, 3.0]}))
    assert (wide.ids, wide.totals.tolist(), wide.time[0]) == (("b", "a"), [5.5, 1], NOON - 43200)


def test_a_late_blank_among_parquet_integers(read):
    demand = read(arrow({"key": [7, 8] * 150_000 + [None, 7]}))
    assert (demand.ids, demand.totals.tolist()) == (("7", "8"), [150_001, 150_000])


def test_parquet_without_its_extra(read, monkeypatch):
    data = FORMATS["parquet"](example())
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="pip install pyarrow"):
        read(data)


def test_the_sheets_of_a_workbook(read):
    header, days = ("date", "video", "views"), [date(2024, 3, day) for day in range(1, 7)]
    rows = [(day, name, 1.5) for day, name in zip(days, [7, "007", 7.0] * 2, strict=True)]
    notes = [("About",), ("Exported", days[0])]
    demand = read(
        workbook(about=notes, a=[("Views",), (), header, *rows], b=[header, rows[0]], c=[])
    )
    assert (demand.ids, demand.totals.tolist()) == (("7", "007"), [7.5, 3])
    assert "'a' and 'b'" in read.warnings
    with pytest.raises(InputError, match="'a', 'b' hold different tables"):
        read(workbook(a=[header, *rows], b=[("date", "film", "likes"), *rows]))


def test_a_trace_is_known_without_its_name_and_may_be_cut(read):
    demand = read(FORMATS["oracleGeneral"](example())[:-5])
    assert ids(demand) == [str(request.number) for request in example()[:-1]]
    assert demand.skipped == {"unreadable row": 1}


@pytest.mark.parametrize(
    "data",
    [
        random.Random(0).randbytes(2400),
        bytes(2400),
        struct.pack("<600i", *range(600)),
        struct.pack("<300q", *range(300)),
        struct.pack("<300d", *range(300)),
        b"".join(struct.pack("<IQII", row, row % 7, 100, 0) for row in range(120)),
        b"\x7fELF\2\1\1" + bytes(9) + b"text" * 20,
        b"%PDF-1.4\n1 0 obj\n",
    ],
    ids=range(8),
)
def test_an_unknown_binary_file_is_called_that(read, data):
    for packing in ("plain", "gzip"):
        with pytest.raises(InputError, match="binary file of an unknown format"):
            read(PACKINGS[packing](data, ""))
