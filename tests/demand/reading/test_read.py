"""Layouts, columns and what is skipped."""

import csv
import io
import sys
from collections import Counter

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from femcache.demand import fit_demand, read_demand
from femcache.support.errors import InputError

COUNTERS = """day,video,kind,views
3,a,x,25
1,a,x,10
2,a,x,30
4,a,y,29
1,b,y,100
4,b,y,107
2,c,z,50
"""


def totals(demand):
    return dict(zip(demand.ids, demand.totals.tolist(), strict=True))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("time,content\n1,007\n2,7\n3,NA\n4,007\n5,nan\n", {"007": 2, "7": 1, "NA": 1, "nan": 1}),
        ("host\ttime\turl\tbytes\nh\t1\t/a,b\t10\nh\t2\t/a,b\t20\n", {"/a,b": 2}),
        ('time\turl\n1\t"a\n2\t"b" c\n3\td\n', {'"a': 1, '"b" c': 1, "d": 1}),
        ("1::007::8::1365029107\n2::007::9::1365029100\n", {"007": 2}),
        ("1700000000 a\n1700000001   b\n 1700000002 a \n", {"a": 2, "b": 1}),
        ("Datum;Video;Views\n2024-01-01;a;3\n2024-01-02;a;4\n", {"a": 7}),
        ("id,time,url\n1,5,a\n2,6,a\n", {"a": 2}),
        (",time,item\n0,5,11\n1,6,11\n2,7,12\n", {"11": 2, "12": 1}),
        ("userId,movieId,rating,timestamp\n1,5,4.0,964982703\n2,5,3.5,964982704\n", {"5": 2}),
        ("time,ip,url\n1,fe80::1,a\n2,fe80::2,a\n", {"a": 2}),
        (",007,7,NA\n2024-01-01,1,2,0\n2024-01-02,3.0,4,0\n", {"007": 4, "7": 6, "NA": 0}),
        ("day,1,2\n1,5,6\n2,7,8\n", {"1": 12, "2": 14}),
        ("date,Video,Music\n2024-01-01,1,2\n2024-01-02,3,4\n", {"Video": 4, "Music": 6}),
        ("date,a,b,Total\n2024-01-01,1,2,3\n2024-01-02,3,4,7\n", {"a": 4, "b": 6}),
        ("date,views\n2024-01-01,1\n2024-01-02,3\n", {"views": 4}),
        ("t,id\n10:00:01,a\n10:00:02,a\n", {"a": 2}),
        ("time,content,count\n1,x|2,5\n2,x|2,6\n", {"x|2": 11}),
        ('time::content\n1::"a::b"\n', {"a::b": 1}),
        ("time,content\n1,a\xa0b\n2,a b\n3,a\u202fb\u200b\n", {"a b": 3}),
        ("url\na\nb\na\n", {"a": 2, "b": 1}),
        ("time,content\n1,caf\u00e9\n2,cafe\u0301\n", {"café": 2}),
    ],
)
def test_layouts_are_recognised(read, text, expected):
    assert totals(read(text)) == expected


def test_columns_by_name_or_number(read):
    text = "2,A,b,c\n5,x,7,3\n6,x,8,4\n"
    assert totals(read(text, time="2", content="a", count="4")) == {"x": 7}
    assert totals(read(text, time=1, content=3, count="c")) == {"8": 4, "7": 3}


def test_a_named_count_is_read_whatever_else_is_given(read):
    assert read(COUNTERS, time="day", content="video").requests == 351
    assert read(COUNTERS, count="none").requests == 7


def test_equal_times_keep_the_order_of_the_file(read):
    names = [f"c{(7 * row) % 100}" for row in range(100)]
    demand = read("time,content\n" + "".join(f"{row % 2},{n}\n" for row, n in enumerate(names)))
    assert [demand.ids[index] for index in demand.content] == names[::2] + names[1::2]


def test_sizes_users_and_nodes_stay_with_their_rows(read):
    text = "time,url,bytes,who,pop\n3,a,10,ann,n10\n1,b,-,bob,n2\n2,a,x,cy,n1\n2,a,12,ann,n2\n"
    demand = read(text, size="bytes", user="who", node=5)
    assert demand.size.tolist() == [0, 12, 10]
    assert (demand.users, demand.user.tolist()) == (("ann", "bob"), [1, 0, 0])
    assert (demand.nodes, demand.node.tolist()) == (("n2", "n10"), [0, 0, 1])
    assert demand.skipped == {"unreadable size": 1}
    assert [demand.reading[role] for role in ("size", "user", "node")] == ["bytes", "who", "pop"]
    assert read(text).size is None


def test_counters_give_their_rises(read):
    demand = read(COUNTERS, cumulative=True)
    assert totals(demand) == {"a": 24, "b": 7, "c": 0}
    assert demand.time.tolist() == [2, 3, 4, 4]
    assert demand.skipped == {"first reading of a counter": 3, "counter fell": 1}


def test_counters_are_grouped_after_their_differences(read):
    assert totals(read(COUNTERS, cumulative=True, group="kind")) == {"x": 20, "y": 11, "z": 0}


def test_a_counter_rises_across_a_blank(read):
    text = "date,a,b\n2024-01-01,1,5\n2024-01-02,,6\n2024-01-03,4,8\n"
    assert totals(read(text, cumulative=True)) == {"a": 3, "b": 3}


def test_spreadsheet_errors_for_ids(read):
    text = COUNTERS + "1,#NAME?,x,5\n2,#NAME?,x,900\n"
    assert read(text).skipped == {"spreadsheet error for an id": 2}
    assert totals(read(text, group="kind"))["x"] == 970
    assert read(text, exclude=["#NAME?"]).skipped == {"excluded": 2}
    assert not read.warnings
    assert read(text, cumulative=True).requests == 31
    assert "#NAME?" in read.warnings


def test_skipped_rows_are_counted_and_placed(read):
    good = "".join(f"2024-01-{day:02},a,1\n" for day in range(1, 11))
    bad = ["soon,a,1", "2024-02-30,a,1", "9999-12-31,a,1", "2024-01-01,,1", "2024-01-01,a,1,200"]
    bad += [f"2024-01-01,a,{count}" for count in ("", "NaN", "-1", "inf", "1e300")]
    demand = read("date,content,count\n" + good + "\n".join(bad))
    assert demand.requests == 10
    assert demand.skipped == {
        "too many cells": 1,
        "unreadable time": 3,
        "no content": 1,
        "blank count": 1,
        "unreadable count": 1,
        "negative count": 1,
        "count too large": 2,
    }
    assert "row 12, 'soon'" in read.warnings
    assert "row 19, '-1'" in read.warnings


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ("", {}, "empty"),
        ("time,content\n", {}, "no rows"),
        (b"PK\x03\x04....", {}, "damaged"),
        (b"\x1f\x8b\x08\x00", {}, "cannot read"),
        ("<html>\n", {}, "markup"),
        ("time,a,b\n1,x,y\n2,x,z\n", {}, "--content"),
        ("1700000000,a,512\n1700000001,b,100\n", {"content": 2}, "--count.*are: 3"),
        ("date,,a\n2024-01-01,7,2\n2024-01-02,3,2\n", {}, "column 2 has numbers but no name"),
        ("key\n1.2E+18\n1.2E+18\n7\n", {}, "original file"),
        (COUNTERS + "1,c,x,9\n", {"content": "kind", "cumulative": True}, "two values at one time"),
        ("date,a,a\n2024-01-01,1,2\n", {}, "named 'a'"),
        ("time,content\n1,a\n", {"cumulative": True}, "--count"),
        (COUNTERS, {"count": "view"}, "Did you mean 'views'"),
        (COUNTERS, {"count": 0}, "from 1 to 4"),
        (COUNTERS, {"count": "kind"}, "unreadable count in 7 of 7"),
        (COUNTERS, {"time": "day", "content": "day"}, "different columns"),
        (COUNTERS, {"exclude": ["a", "b", "c"]}, "no usable row"),
        (COUNTERS, {"encoding": "klingon"}, "--encoding"),
        (COUNTERS, {"decimal": ";"}, "--decimal"),
        (COUNTERS, {"time_format": "soon"}, "--time-format"),
        (COUNTERS, {"time_format": "%Q"}, "--time-format"),
    ],
)
def test_refusals_name_the_file_and_the_fix(read, data, options, message):
    with pytest.raises(InputError, match=rf"demand\.csv: .*{message}"):
        read(data, **options)


def test_paths_that_are_not_files(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv", "sample:absent"):
        with pytest.raises(InputError, match=str(path)):
            read_demand(path)


def test_importing_loads_nothing_heavy(launch):
    code = "import sys, femcache.demand; print({'pandas', 'scipy', 'mpi4py'} & set(sys.modules))"
    assert launch(sys.executable, "-c", code).stdout == "set()\n"


IDS = st.text('ab07,;"\n\t|:é =', min_size=1, max_size=6).filter(lambda name: name == name.strip())
SHARED = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])


@SHARED
@given(
    rows=st.lists(st.tuples(st.integers(0, 99), IDS, st.integers(0, 10**12)), min_size=1),
    separator=st.sampled_from(",;\t|"),
)
def test_whatever_csv_writes_adds_up(read, rows, separator):
    text = io.StringIO()
    csv.writer(text, delimiter=separator).writerows([("time", "content", "count"), *rows])
    expected = Counter()
    for _, name, count in rows:
        expected[name] += count
    assert totals(read(text.getvalue())) == dict(expected)


CELLS = ["", "a", "1", "0", "-2", "1,5", '"', "1e308", "2024-01-02", "1/2/24", "time", "content"]


@SHARED
@given(st.lists(st.lists(st.sampled_from(CELLS), max_size=4), max_size=6), st.booleans())
def test_any_table_is_read_or_refused(read, rows, cumulative):
    try:
        demand = read("\n".join(map(",".join, rows)), cumulative=cumulative)
    except InputError as error:
        assert "demand.csv" in str(error)
    else:
        assert fit_demand(demand).binned.totals.sum() == pytest.approx(demand.requests)
