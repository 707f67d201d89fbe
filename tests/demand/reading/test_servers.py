"""A line of a server's log is read by what it holds, and every format follows the same rules."""

import json
from datetime import UTC, datetime
from itertools import accumulate, pairwise

import numpy as np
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
    site = "shop.example" * ("shop.example" in LINES[kind])
    assert found == [(r.time, site + r.url, r.size, r.client) for r in log]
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
    assert demand.time[1] - demand.time[0] == 2 * 86400 - 1
    demand = read("day,at,url\n2024-03-14,09:00:02,/a\n2024-03-16,09:00:01,/b\n", time="at")
    assert demand.time[1] - demand.time[0] == 2 * 86400 - 1
    text = "Mar 14 09:00:02 fetched /a\nMar 16 09:00:01 fetched /b\n"
    for options in ({}, {"time": 3, "content": 5}):
        with pytest.raises(InputError, match="spread over several columns"):
            read(text, **options)


@settings(max_examples=30, derandomize=True, suppress_health_check=[*HealthCheck])
@given(
    start=st.integers(1_700_000_000, 1_800_000_000),
    steps=st.lists(st.integers(0, 40 * 86400), min_size=1, max_size=20),
    newest_first=st.booleans(),
)
@example(start=1_703_980_800, steps=[86400] * 20, newest_first=False)
@example(start=1_709_078_400, steps=[86400] * 3, newest_first=False)
def test_dates_without_a_year_keep_their_distances(read, start, steps, newest_first):
    moments = [datetime.fromtimestamp(time, UTC) for time in accumulate([start, *steps])]
    lines = [f'{at:%b %e %T} edge proxy: "GET /a HTTP/1.1" 200 5\n' for at in moments]
    time = read("".join(lines[::-1] if newest_first else lines)).time
    # A leap day shows only if a line falls on it.
    unseen = not any((at.month, at.day) == (2, 29) for at in moments)
    leap_day = datetime(2024, 2, 29, tzinfo=UTC)
    lost = [86400 * (unseen and a < leap_day < b) for a, b in pairwise(moments)]
    assert (np.diff(time) + lost).tolist() == steps


def test_dates_without_a_year_that_jump_are_refused(read):
    with pytest.raises(InputError, match="no year"):
        read("time,url\nJan  5 06:00:00,/a\nAug 20 06:00:00,/a\n")


REQUEST = '192.0.2.1 - - [05/Mar/2024:10:00:00 +0000] "GET /a?b HTTP/1.1" 200 5 "-" "x"'
HOSTS = ["a.example", "B.example:443", "b.example"]


@pytest.mark.parametrize(
    "form",
    [
        f"HOST {REQUEST}",
        f"Mar  5 10:00:00 web.example.net nginx: HOST {REQUEST}",
        f'{REQUEST} "MISS" "HOST"',
        f"{REQUEST} rt=0.1 host=HOST",
        REQUEST.replace("- -", "HOST -"),
        REQUEST.replace("] ", "] HOST "),
        '192.0.2.1:5 [05/Mar/2024:10:00:00.000] f b/s 200 7 {HOST|x} "GET /a?b HTTP/1.1"',
        '{"ts": 1700000000, "http_host": "HOST", "request": "GET /a?b HTTP/1.1"}',
        '{"ts": 1700000000, "remote_addr": "192.0.2.1", "host": "HOST", "uri": "/a?b"}',
        "#Fields: date time cs-host cs-uri-stem cs-uri-query\n2024-03-05 12:00 HOST /a b",
    ],
)
def test_the_site_is_part_of_the_id(read, form):
    text = "".join(form.replace("HOST", host) + "\n" for host in HOSTS)
    assert ids(read(text)) == ["a.example/a?b", "b.example/a?b", "b.example/a?b"]
    assert read(text, content="path").ids == ("/a",)


@pytest.mark.parametrize(
    "form",
    [
        REQUEST.replace("192.0.2.1", "HOST"),
        REQUEST.replace('"-"', '"HOST"'),
        f"Mar  5 10:00:00 HOST nginx: {REQUEST}",
        '{"host": "HOST", "logname": "-", "time": 807256800, "url": "/a?b"}',
        '{"hostname": "web1.example.net", "time": 807256800, "url": "/a?b"}',
    ],
)
def test_a_client_a_referer_or_a_machine_is_no_site(read, form):
    assert read("".join(form.replace("HOST", host) + "\n" for host in HOSTS)).ids == ("/a?b",)


def test_the_path_of_a_whole_url(read):
    assert read("time,url\n1,http://a.org/x?y\n2,https://b.org/x\n", content="path").ids == ("/x",)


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
def test_a_host_that_may_be_the_client_is_a_question(read, write):
    log = {"time": TIMES, "url": ["/a"] * 4, "host": ["a.example", "b.example"] * 2}
    with pytest.raises(InputError, match=r"--content host\+url"):
        read(write(log))
    demand = read(write(log), content="host+url")
    assert (demand.ids, demand.reading["content"]) == (("a.example/a", "b.example/a"), "host+url")
    assert read(write(log), user="host").ids == read(write(log), content="path").ids == ("/a",)


@TABLES
@pytest.mark.parametrize("sign", [{"method": ["GET"] * 4}, {"status": [200, 200, 304, 404]}])
def test_a_log_of_single_requests_has_no_counts_unless_told(read, write, sign):
    log = {"time": TIMES, "url": ["/a", "/b", "/c", "/a"], "requests": [7, 2, 9, 1]} | sign
    with pytest.raises(InputError, match="candidates are: requests"):
        read(write(log))
    assert read(write(log | {"requests": [7, 8, 10, 11]})).requests == 4  # serial numbers
    assert read(write(log), count="requests").requests == 19
    days = {"time": ["2024-03-14", "2024-03-14", "2024-03-15", "2024-03-15"]}
    assert read(write(log | days)).requests == 19
