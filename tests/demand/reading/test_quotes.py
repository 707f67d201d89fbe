"""A stray quote is a character of its own cell, and a quoted cell may hold anything."""

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from femcache.demand.reading import packing

STRAYS = ['"', '"x', 'x"', '5" disk', '"x" y', '"one"|"two"', '"a "b" c"', r'"a \"b\""', "x", ""]


def rows(demand):
    return [(demand.ids[i], n) for i, n in zip(demand.content, demand.count, strict=True)]


@settings(max_examples=80, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    notes=st.lists(st.sampled_from(STRAYS), min_size=1, max_size=8),
    place=st.integers(0, 3),
    separator=st.sampled_from(",;\t"),
)
def test_quotes_in_an_unused_column_change_nothing(read, notes, place, separator):
    table = [["time", "content", "count"], *([f"{i}", f"f{i}", f"{i}"] for i in range(len(notes)))]
    for row, note in zip(table, ["tags", *notes], strict=True):
        row.insert(place, note)
    demand = read("".join(separator.join(row) + "\n" for row in table))
    assert rows(demand) == [(f"f{i}", i) for i in range(len(notes))]
    assert not demand.skipped


def test_an_unclosed_quote_is_text_and_is_named(read):
    assert rows(read('time,content\n1,a\n2,"b\n3,c\n')) == [("a", 1), ('"b', 1), ("c", 1)]
    assert """'2,"b'""" in read.warnings


def test_broken_tags_beside_a_description_of_several_lines(read):
    text = (
        "video_id,trending_date,title,publish_time,tags,views,comment_count,description\r\n"
        'a,17.14.11,"A, ""live""",2017-11-10T17:00:03.000Z,"x"|"y, z"|"2017",100,1,"One\r\n\r\n'
        'two, three"\r\n'
        "b,17.14.11,B,2017-11-11T17:00:03.000Z,[none],7,2,\r\n"
        'a,17.15.11,"A, ""live""",2017-11-10T17:00:03.000Z,"x"|"y, z"|"2017",130,3,"One"\r\n'
    )
    demand = read(text, cumulative=True)
    assert (rows(demand), demand.reading["time"]) == ([("a", 30)], "trending_date")
    assert demand.skipped == {"first reading of a counter": 2}


def test_a_log_that_never_quotes_keeps_its_quotes(read):
    text = 'en "A" 1 0\nen A 2 0\nen "B"_(song) 3 0\nen C 4 0\n'
    expected = [('"A"', 1), ("A", 2), ('"B"_(song)', 3), ("C", 4)]
    assert rows(read(text, content=2, count=3)) == expected


@pytest.mark.parametrize("separator", ",\t")
def test_the_blocks_in_which_a_file_is_read_do_not_show(read, monkeypatch, separator):
    notes = ['"é\r\n\r\nb"', '"stray', "c", 'd"', '"e"']
    table = [("time", "content", "note"), *((f"{i}", f'"é{i}"', notes[i % 5]) for i in range(60))]
    for size in (3, 50, 333):
        monkeypatch.setattr(packing, "_BLOCK", size)
        demand = read("".join(separator.join(row) + "\r\n" for row in table))
        assert rows(demand) == [(f"é{i}", 1) for i in range(60)]
