"""The columns of traces as the field writes them: a guess is right, or it is a question."""

import random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from femcache.support.errors import InputError

ROWS, COLUMNS = 80, {"content": 2, "count": 3}
_rng = random.Random(0)
ITEMS = [int(40 ** _rng.random()) for _ in range(ROWS)]


def drawn(*choices):
    return [_rng.choice(choices) for _ in range(ROWS)]


CELLS = {
    "number": [5000 + 8 * item for item in ITEMS],
    "small": ITEMS,
    "key": [1_665_490_000 + item for item in ITEMS],
    "hash": [f"{item * 2654435761 % 2**32:08x}" for item in ITEMS],
    "url": [f"/files/{item}" for item in ITEMS],
    "request": [f"GET /files/{item} HTTP/1.{row % 2}" for row, item in enumerate(ITEMS)],
    "row": range(ROWS),
    "seconds": [100 + row // 3 for row in range(ROWS)],
    "unix": [1_700_000_000 + row for row in range(ROWS)],
    "iso": [f"2023-11-14T22:{(800 + row) // 60}:{(20 + row) % 60:02}Z" for row in range(ROWS)],
    "day": ["2023-11-14"] * ROWS,
    "uneven": [row * row for row in range(ROWS)],
    "date": [f"2024-03-05T10:{row // 2:02}:{row % 2}0Z" for row in range(ROWS)],
    "old": drawn(*range(1_500_000_000, 1_600_000_000, 10**6)),
    "olddate": drawn("2020-01-02", "2021-03-04", "2022-05-06"),
    "size": [1000 + item * 7919 % 5000 for item in ITEMS],
    "big": drawn(*range(10**8, 4 * 10**9, 10**7)),
    "latency": drawn(*(step / 1000 for step in range(99))),
    "op": drawn("GET", "SET"),
    "code": drawn("2a", "28"),
    "kind": drawn("alpha", "beta", "gamma"),
    "mime": drawn("text/html", "image/png"),
    "ip": drawn(*(f"192.0.2.{host}" for host in range(50))),
    "who": drawn(*range(60)),
    "page": drawn("/", "/about"),
    "eight": drawn(*"abcdefgh"),
    "one": [1] * ROWS,
    "few": drawn(1, 2, 3),
    "same": ["web"] * ROWS,
}


def table(columns, separator=","):
    """From "name:cells ...", or "cells ..." for a file without a header."""
    names, _, kinds = zip(*(column.rpartition(":") for column in columns.split()), strict=True)
    rows = [names] * any(names) + list(zip(*map(CELLS.get, kinds), strict=True))
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


def is_the_log(demand):
    """Whether the rows have the same contents, in the same order, whatever their ids."""
    pairs = set(zip(demand.content.tolist(), ITEMS, strict=False))
    return demand.requests == ROWS and len(pairs) == len(set(ITEMS)) == len(demand.ids)


@pytest.mark.parametrize(
    ("columns", "time"),
    [
        ("version:one time:seconds op:code size:size lbn:number", "time"),
        (
            "relative_unix:seconds hashed_path_query:hash image_type:kind response_size:size "
            "time_firstbyte:latency",
            "relative_unix",
        ),
        ("key:key op:op size:size op_count:one key_size:one", None),
        ("op_time:unix key:key key_size:few op:op op_count:one ttl:who cache_hits:few", "op_time"),
        ("timestamp:unix lba:number length:size", "timestamp"),
        ("time:row object:small size:size next_access_vtime:who", "time"),
        ("timestamp:uneven userId:who itemId:small", "timestamp"),
        ("ts:date blob_id:hash tier:same", None),
        ("id:row created_at:date path:url referrer_url:page", "created_at"),
        ("time:latency start:date url:url", "start"),
        ("request_time:latency remote_addr:ip request:request status:few", None),
        ("msec:unix request_time:latency request_uri:url uri:page host:same", "msec"),
        ("last_modified:old key:hash expires:old", None),
        ("published:olddate video_id:hash watch_time:who", None),
        ("EdgeStartTimestamp:date ClientIP:ip ClientRequestURI:url EdgeResponseBytes:big", "Edge"),
        ("timestamp:date content:mime file:same url:url", "timestamp"),
        ("time:seconds id:small size:size extra:few", "time"),
        ("time:seconds name:same target:url", "time"),
        ("vtime:seconds obj_id:key obj_size:big", "vtime"),
        ("day:day timestamp:unix datetime:iso key:hash", "timestamp"),
        ("request:row time:unix thing:url", "time"),
        ("relative_unix:one key:hash", "relative_unix"),
        ("bytes:big url:url", None),
        ("Zeit:unix Datei:url", "Zeit"),
        ("unix url", "1"),
        ("unix op url size ip", "1"),
        ("number", None),
        ("key", None),
        ("hash", None),
        ("url", None),
    ],
)
def test_usual_columns_need_no_options(read, columns, time):
    for separator in ",\t":
        demand = read(table(columns, separator))
        assert is_the_log(demand), demand.reading
        assert time is None or demand.reading["time"].startswith(time)


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ("time:seconds foo:kind bar:number", {"content": "bar"}),
        ("time:row foo:small bar:size", {"content": "foo"}),
        ("time:unix foo:small bar:who", {"content": "foo", "count": "none"}),
        ("time:uneven foo:small bar:who", {"time": "time", "content": "foo"}),
        ("time:row foo:number bar:one", {"content": "foo"}),
        ("time:row foo:small", {"content": "foo"}),
        ("time:unix user:hash size:size flavour:kind", {"content": "user"}),
        ("time:unix id:row thing:hash", {"content": "thing"}),
        ("time:unix product:kind url:url", {"content": "url"}),
        ("time:unix key:who path:url", {"content": "path"}),
        ("device_id:few opcode:op offset:number length:size timestamp:unix", {"content": "offset"}),
        ("key:key op:op op_count:few", {"count": "none"}),
        ("time:date url:url status:few hits:who", {"count": "none"}),
        ("fetched:old stored:old key:hash", {"time": "none"}),
        ("my_time:latency key:hash", {"time": "none"}),
        ("time:unix product_id:one url:url", {"content": "url"}),
        ("time:unix timestamp:old key:hash", {"time": "time"}),
        ("key:hash time_ms:who size:size", {"time": "none"}),
        ("time:unix country:eight product_code:hash", {"content": "product_code"}),
        ("date page hash", {"content": 3}),
        ("one seconds code size number", {"content": 5}),
        ("seconds number size", {"content": 2}),
        ("key size", {"content": 1}),
        ("key op size", {"content": 1}),
        ("unix op number", {"content": 3, "count": "none"}),
        ("seconds hash few size who op one", {"content": 2}),
    ],
)
def test_doubtful_columns_are_asked_for_or_right(read, columns, options):
    try:
        demand = read(table(columns))
    except InputError as error:
        assert any(f"--{option}" in str(error) for option in options)
    else:
        assert is_the_log(demand), demand.reading
    assert is_the_log(read(table(columns), **options))


NOISE = [
    *["op:op", "method:op", "image_type:kind", "size:big", "response_time:latency", "ttl:who"],
    *["client:ip", "user_id:who", "request_id:row", "last_modified:old", "status:few"],
    *["foo:kind", "bar:who", "baz:latency", "content_type:mime", "referer:page", "version:one"],
]


@settings(max_examples=60, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    time=st.sampled_from([[], ["time:seconds"], ["timestamp:unix"], ["x:date"], ["t:uneven"]]),
    name=st.sampled_from(["key", "id", "object_id", "lba", "qux", "hashed_url"]),
    cells=st.sampled_from(["number", "small", "key", "hash", "url"]),
    noise=st.lists(st.sampled_from(NOISE), unique=True, max_size=5),
    order=st.randoms(use_true_random=False),
)
def test_other_columns_never_mislead(read, time, name, cells, noise, order):
    columns = [*time, f"{name}:{cells}", *noise]
    order.shuffle(columns)
    try:
        demand = read(table(" ".join(columns)))
    except InputError as error:
        assert "Give --" in str(error)
    else:
        assert is_the_log(demand), demand.reading


@pytest.mark.parametrize(
    ("columns", "question"),
    [
        ("time:unix thing:hash size:size", "--content"),
        ("time:unix country:eight", "--content"),
        ("time:date country:eight views:few", "--content"),
        ("time:unix foo:hash bar:kind size:size", r"candidates are: foo \S+ bar \S+$"),
        ("time:unix url:url quantity:few", "candidates are: quantity"),
        ("time:latency url:url", "--time"),
        ("old url", "--time"),
    ],
)
def test_no_column_gets_a_role_for_being_the_last_one_left(read, columns, question):
    with pytest.raises(InputError, match=question):
        read(table(columns))


def test_plain_times_may_be_in_any_order(read):
    times = random.Random(0).sample(range(ROWS), ROWS)
    demand = read("time,key\n" + "".join(f"{time},k{time}\n" for time in times))
    assert [demand.ids[index] for index in demand.content] == [f"k{t}" for t in range(ROWS)]


def test_a_wide_table_in_doubt_can_be_named(read):
    text = "time,a,b\n1700000000,1,2\n1700000001,3,4\n"
    with pytest.raises(InputError, match="--content header"):
        read(text)
    assert read(text, content="header").totals.tolist() == [6, 4]
    assert read(text.replace("0001,", "3600,")).totals.tolist() == [6, 4]


@pytest.mark.parametrize("separator", ", ")
def test_a_header_may_be_a_comment(read, separator):
    assert is_the_log(read("# " + table("time:seconds object:small size:size", separator)))


def test_joined_files_do_not_request_their_header(read):
    demand = read("key,op\na,GET\nb,GET\n" * 2)
    assert (demand.ids, demand.skipped) == (("a", "b"), {"repeated header": 1})


@pytest.mark.parametrize(
    ("ending", "requests", "warning"),
    [
        ("Total,12\n", 2, "row of totals"),
        ("End of file", 2, "unreadable row"),
        ("1.23457E+18,5\n", 2, "a spreadsheet has replaced"),
        ("12", 3, "may be cut short"),
    ],
)
def test_what_is_no_request_is_not_one_in_silence(read, ending, requests, warning):
    assert read("key,size\na,5\nb,7\n" + ending).requests == requests
    assert warning in read.warnings


@pytest.mark.parametrize(
    ("text", "options", "requests"),
    [
        ("1,2a,50\n2,28,51\n3,28,50\n4,2b,50\n5,28,52\n6,2c,1\n7,28,1\n", {"content": 3}, 7),
        ("a1\nb2\nname\nc3\n", {}, 4),
        ("Date,2024-02-01\nTag,Inhalt,Zahl\n2024-01-01,a,3\n2024-01-02,a,4\n", COLUMNS, 7),
        ("A note\n" * 30 + "day,a,b\n1,5,6\n2,7,8\n", {}, 26),
        ("tail\n#Fields: date time cs-uri-stem\n" + "2024-01-01 10:00:00 /a\n" * 2, {}, 2),
        ("#Fields: see below, as of May\ntime,url\n1,a\n", {}, 1),
    ],
)
def test_the_first_row_of_data_is_found(read, text, options, requests):
    assert read(text, **options).requests == requests


@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (["23:59:58", "23:59:59", "00:00:01"], [86398, 86399, 86401]),
        (["23:59:00", "23:50:00", "00:00:01"], [85800, 86340, 86401]),
        ([128166372000000000, 128166372010000000], [1172163600, 1172163601]),
        ([5, 10**8, 2 * 10**8, 3 * 10**8], [5, 10**8, 2 * 10**8, 3 * 10**8]),
    ],
)
def test_the_clocks_of_traces(read, times, expected):
    demand = read("time,key\n" + "".join(f"{time},a\n" for time in times))
    assert demand.time.tolist() == expected
