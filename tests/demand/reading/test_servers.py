"""A line of a server's log is read by what it holds, and every format follows the same rules."""

import json
from datetime import UTC, datetime

import pytest
from demand.writers import ZONE, Request, arrow
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from femcache.support.errors import InputError

AGENT = "Mozilla/5.0 (X11; rv:9) Kit/537.36 (KHTML, like Gecko) Chrome/120.0.0.0"
# Each has the client c, the URL u, the size n, and the time in UTC (t) or in a zone (z).
LINES = {
    "combined": '{c} - - [{z:%d/%b/%Y:%T %z}] "GET {u} HTTP/1.1" 200 {n} "-" "{a}"',
    "nginx": '{c} - - [{z:%d/%b/%Y:%T %z}] HIT "GET {u} HTTP/1.1" 200 {n} "-" "{a}"',
    "lancache": '[steam] {c} / - - - [{z:%d/%b/%Y:%T %z}] "GET {u} HTTP/1.1" 200 {n} "-" "{a}"',
    "proxy manager": '[{z:%d/%b/%Y:%T %z}] - 200 200 - GET https shop.example "{u}" [Client {c}] '
    '[Length {n}] [Gzip -] [Sent-to 10.0.0.5] "{a}" "-"',
    "haproxy": "{c}:40000 [{t:%d/%b/%Y:%T}.000] web~ pool/s1 0/0/1/50/51 200 {n} - - ---- "
    '2/1/0/0/0 0/0 {{{a}|Thu, 14 Mar 2024 09:00:00 GMT}} "GET {u} HTTP/1.1"',
    "uwsgi": "[pid: 501|app: 0|req: 1/1] {c} () {{38 vars in 690 bytes}} [{t:%c}] GET {u} => "
    "generated {n} bytes in 250 msecs (HTTP/1.1 200) 4 headers in 120 bytes",
    "elb": "{t:%FT%T}.000000Z lb {c}:40000 10.0.0.5:80 0.00004 0.050 0.00007 200 200 0 {n} "
    '"GET {u} HTTP/1.1" "{a}" - -',
    "logfmt": '{z:%FT%T%z} router: at=info method=GET path="{u}" host=shop.example fwd="{c}" '
    "service=18ms status=200 bytes={n}",
    "request first": '"GET {u} HTTP/2.0" 200 {n} from {c} at {z:%F %T %z}',
    "json": '{{"ts": {s}, "request": {{"method": "GET", "uri": "{u}"}}, "client": "{c}", '
    '"size": {n}, "status": 200}}',
    "console": '{t:%Y/%m/%d %T}\tinfo\thandled\t{{"uri":"{u}","client":"{c}","size":{n},'
    '"status":200}}',
}
PREFIXES = [
    "",
    "web_1  | ",
    "Mar  4 09:00:02 edge1 server[71]: ",
    "Mar 14 09:00:02 10.1.1.1 server: ",
    "<134>1 2024-03-14T09:00:02Z edge1 server 71 - - ",
    "2024-03-14T09:00:02.071Z stdout F ",
    "/var/log/access.log:12: ",
]
EXTRAS = ["0.004", "rt=0.004", '"a b, c"', "MISS", "-", "[pool 3]", "TLSv1.3", '"/other"']
REQUESTS = st.builds(
    Request,
    time=st.integers(10**9, 2 * 10**9),
    number=st.integers(0, 9),
    size=st.integers(0, 10**7),
    client=st.sampled_from(["192.0.2.1", "198.51.100.23", "2001:db8::7"]),
)


def line(kind, r):
    times = {"t": r.moment(), "z": r.moment(ZONE), "s": r.time}
    return LINES[kind].format(c=r.client, u=r.url, n=r.size, a=AGENT, **times)


def ids(demand):
    return [demand.ids[content] for content in demand.content]


@pytest.mark.parametrize("kind", LINES)
@settings(max_examples=8, derandomize=True, deadline=None, suppress_health_check=[*HealthCheck])
@given(
    rows=st.lists(st.tuples(REQUESTS, st.lists(st.sampled_from(EXTRAS))), min_size=1, max_size=8),
    prefix=st.sampled_from(PREFIXES),
)
@example(rows=[(Request(10**9, 1, 5, "2001:db8::7"), ["0.004"])], prefix=PREFIXES[4])
def test_prefixes_and_extra_fields_change_nothing(read, kind, rows, prefix):
    if kind == "request first" and "2024" in prefix:  # a time before the request comes first
        prefix = ""
    text = "".join(f"{prefix}{' '.join([line(kind, r), *more])}\n" for r, more in rows)
    demand = read(text, size="size", user="client")
    users = [demand.users[user] for user in demand.user]
    log = sorted((r for r, _ in rows), key=lambda r: r.time)
    found = list(zip(demand.time, ids(demand), demand.size, users, strict=True))
    assert found == [(r.time, r.url, r.size, r.client) for r in log]
    assert not read.warnings
    assert read(text, group="status").ids == ("200",)


@pytest.mark.parametrize(
    "text",
    [
        '[GIN] 2024/03/14 - 09:00:02 | 200 |   1.2ms |  192.0.2.1 | GET      "/a?b=1"',
        '[14/Mar/2024 09:00:02] "GET /a?b=1 HTTP/1.1" 200 774',
        'Started GET "/a?b=1" for 192.0.2.1 at 2024-03-14 10:00:02 +0100',
        'INFO 2024-03-14 09:00:02,000 192.0.2.1:5000 - "GET /a?b=1 HTTP/1.1" 200 OK',
        '1710406802.000 192.0.2.1 "GET /a?b=1 HTTP/1.1" 200 {"url": "/posted"}',
        '192.0.2.1 - - [14/Mar/2024 09:00:02] "\x1b[36mGET /a?b=1 HTTP/1.1\x1b[0m" 304 -',
        "Thu Mar 14 09:00:02 UTC 2024 GET /a?b=1 304",
    ],
)
def test_other_servers(read, text):
    demand = read(f"{text}\n")
    moment = datetime(2024, 3, 14, 9, 0, 2, tzinfo=UTC).timestamp()
    assert (ids(demand), demand.time.tolist()) == (["/a?b=1"], [moment])


@pytest.mark.parametrize("kind", ["combined", "haproxy", "json"])
def test_docker_wraps_each_line(read, kind):
    request = Request(10**9, 1, 5, "::ffff:192.0.2.1")
    record = {"log": line(kind, request) + "\n", "stream": "stdout", "time": "2024-03-14T09:00:02Z"}
    demand = read(json.dumps(record, separators=(",", ":")), user="client")
    assert (demand.ids, demand.time.tolist()) == ((request.url,), [request.time])
    assert demand.users[0].endswith("192.0.2.1")


def test_a_size_that_is_in_doubt_is_not_guessed(read):
    with pytest.raises(InputError, match="unreadable size"):
        read('[2024-03-14T09:00:02Z] "GET /a HTTP/1.1" 200 - 0 774 5 4 "-"\n', size="bytes")


def test_a_number_still_names_a_column_between_spaces(read):
    text = "2024-03-14T09:00:02Z GET /a alpha 3\n2024-03-14T09:00:03Z GET /b beta 4\n"
    assert ids(read(text)) == ["/a", "/b"]
    assert ids(read(text, content=4)) == ["alpha", "beta"]


def test_a_date_is_never_dropped(read):
    demand = read("Mar 14 09:00:02 web app: GET /a\nMar 16 09:00:01 web app: GET /b\n")
    assert (demand.time[1] - demand.time[0], "no year" in read.warnings) == (2 * 86400 - 1, True)
    demand = read("day,at,url\n2024-03-14,09:00:02,/a\n2024-03-16,09:00:01,/b\n", time="at")
    assert demand.time[1] - demand.time[0] == 2 * 86400 - 1
    text = "Mar 14 09:00:02 fetched /a\nMar 16 09:00:01 fetched /b\n"
    with pytest.raises(InputError, match="spread over several columns"):
        read(text)
    read(text, time=3, content=5)
    assert "spread over several columns" in read.warnings


def as_csv(columns):
    rows = [columns, *zip(*columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


def as_json(columns):
    rows = zip(*columns.values(), strict=True)
    return "".join(json.dumps(dict(zip(columns, row, strict=True))) + "\n" for row in rows)


TABLES = pytest.mark.parametrize("write", [as_csv, as_json, arrow])
TIMES = [1710406802, 1710406805, 1710406811, 1710406812]


@TABLES
def test_the_query_is_part_of_the_id(read, write):
    log = {"time": TIMES, "path": ["/a", "/a", "/a", "-"], "query": ["b=1", "?b=2", "-", "c=1"]}
    demand = read(write(log))
    assert (ids(demand), demand.skipped) == (["/a?b=1", "/a?b=2", "/a"], {"no content": 1})
    assert demand.reading["content"] == "path?query"
    assert read(write(log), content="path").ids == ("/a",)
    assert read(write(log | {"query": ["red shoes", "hats", "gloves", "hats"]})).ids == ("/a",)


def test_a_whole_url_is_preferred_to_its_path(read):
    assert read("#Fields: time cs-uri-stem cs-uri\n12:00:00 /a /a?b=1\n").ids == ("/a?b=1",)


@TABLES
def test_several_sites_draw_a_warning_and_several_clients_do_not(read, write):
    log = {"time": TIMES, "url": ["/a", "/b"] * 2, "host": ["a.example", "b.example"] * 2}
    read(write(log))
    assert not read.warnings
    read(write(log | {"client_ip": ["192.0.2.1"] * 4}))
    assert "several sites" in read.warnings


@TABLES
@pytest.mark.parametrize("sign", [{"method": ["GET"] * 4}, {"status": [200, 200, 304, 404]}])
def test_a_log_of_single_requests_has_no_counts_unless_asked(read, write, sign):
    log = {"time": TIMES, "url": ["/a", "/b", "/c", "/a"], "requests": [7, 2, 9, 1]} | sign
    assert (read(write(log)).requests, "--count requests" in read.warnings) == (4, True)
    assert read(write(log), count="requests").requests == 19
    days = {"time": ["2024-03-14", "2024-03-14", "2024-03-15", "2024-03-15"]}
    assert read(write(log | days)).requests == 19
    assert read(write(log | {"time": TIMES[:1] * 4, "url": ["/a", "/b"] * 2})).requests == 4
