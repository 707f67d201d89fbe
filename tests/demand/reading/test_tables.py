"""Tables as sites export them: with totals, ranks, withheld counts and running totals."""

import random

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from femcache.support.errors import InputError


def totals(demand):
    return dict(zip(demand.ids, demand.totals.tolist(), strict=True))


@settings(max_examples=40, derandomize=True, suppress_health_check=[*HealthCheck])
@given(
    days=st.lists(st.tuples(*[st.integers(1, 999)] * 3), min_size=1, max_size=5),
    word=st.sampled_from(["Total", "TOTAL:", "Grand total", "All videos", "Sum", "Gesamt"]),
    order=st.randoms(use_true_random=False),
)
def test_a_total_is_no_content_wherever_it_stands(read, days, word, order):
    names = ["Total Eclipse", "All of Me", "Summer", word]
    rows = [
        f"{name},2024-03-1{day},{count}\n"
        for day, counts in enumerate(days)
        for name, count in zip(names, [*counts, sum(counts)], strict=True)
    ]
    order.shuffle(rows)
    demand = read("title,date,views\n" + "".join(rows))
    assert totals(demand) == dict(zip(names, map(sum, zip(*days, strict=True)), strict=False))
    assert demand.skipped == {"row of totals": len(days)}


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Content,Video title,Views\nTotal,,9\na,One,3\nb,Two,2\n", {}),  # more than is listed
        ("title,views\na,3\nSubtotal,3\nb,2\nSubtotal,2\nGrand Total,5\n", {}),
        ("rank,title,views\n1,a,3\nTotal,2 titles,5\n2,b,2\n", {}),
        ("country,title,views\nDE,a,1\nTotal,a,3\nFR,a,2\nFR,b,2\nTotal,b,2\n", {}),
        ("pop,title,views\nx,a,1\nAll,a,3\ny,a,2\ny,b,2\nAll,b,2\n", {"node": "pop"}),
        ("date,a,Total,b\nTotal,3,9,2\n2024-01-01,1,4,1\n2024-01-02,2,5,1\n", {}),
        ('{"video":"Total","views":5}\n{"video":"a","views":3}\n{"video":"b","views":2}\n', {}),
    ],
)
def test_the_totals_of_exports(read, text, options):
    assert totals(read(text, **options)) == {"a": 3, "b": 2}


def test_a_content_may_be_called_total(read):
    assert totals(read("title,views\na,30\nb,20\nTotal,5\n"))["Total"] == 5
    assert totals(read("title,views\nAll,40\na,30\nb,20\n"))["All"] == 40
    text = "title,views\nTotal,40\na,30\nb,20\n"
    with pytest.raises(InputError, match=r"80% of the others.*--exclude 'Total'"):
        read(text)
    assert read(text, exclude=["Total"]).requests == 50


def chart(**columns):
    """Three titles on two days, with a value for each title in each column."""
    rows = [["week", "title", *columns]]
    for day in ("2024-01-07", "2024-01-14"):
        rows += [[day, *row] for row in zip("abc", *columns.values(), strict=True)]
    return "".join(",".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize("name", ["weekly_views", "Views per day", "Streams", "totalPlays"])
def test_a_count_is_known_by_its_name(read, name):
    text = chart(weekly_rank=[1, 2, 3], **{name: [90, 9, 1]}, weeks_in_chart=[2, 5, 9])
    assert totals(read(text)) == {"a": 180, "b": 18, "c": 2}


@pytest.mark.parametrize("options", [{}, {"time": "week", "content": "title"}])
@pytest.mark.parametrize("name", ["position", "weekly_rank", "views_rank"])
def test_a_rank_is_never_a_count(read, name, options):
    with pytest.raises(InputError, match="a rank is no count"):
        read(chart(**{name: [1, 2, 3]}), **options)
    with pytest.raises(InputError, match=r"--count.*candidates are: hours \S+$"):
        read(chart(**{name: [1, 2, 3]}, hours=[90, 9, 1]), **options)


def test_a_withheld_count_is_half_its_bound(read):
    weeks = "".join(f"2024-01-{day:02},50,<1\n" for day in (7, 14, 21, 28))
    demand = read(f"Category: All categories\n\nWeek,alpha,beta\n{weeks}")
    assert (totals(demand), demand.skipped) == ({"alpha": 200, "beta": 2}, {})
    assert totals(read(chart(views=[7, "< 10", "<5"]))) == {"a": 14, "b": 10, "c": 5}


def test_counts_that_never_fall_are_a_question(read):
    counters = sorted(random.Random(0).sample(range(10**6), 40))
    text = "day,video,views\n" + "".join(f"{day},a,{n}\n" for day, n in enumerate(counters))
    with pytest.raises(InputError, match=r"--cumulative.*--count 'views'"):
        read(text)
    assert read(text, cumulative=True).requests == counters[-1] - counters[0]
    assert read(text, count="views").requests == sum(counters)
    with pytest.raises(InputError, match="--cumulative"):
        read(chart(cumulative_views=[3, 2, 1]))


def test_ids_that_look_alike_stay_apart_but_not_in_silence(read):
    assert totals(read("title,views\nNews,3\nnews.,2\n")) == {"News": 3, "news.": 2}
    assert "'News' and 'news.'" in read.warnings


def test_a_wide_table_with_a_spreadsheet_s_dates_may_have_a_content_called_film(read):
    demand = read("date,film,music\n45292,10,20\n45293,12,22\n45294,15,21\n")
    assert totals(demand) == {"film": 37, "music": 63}


def test_weeks_that_a_spreadsheet_has_numbered_are_dates(read):
    serials = chart(views=[3, 2, 1]).replace("2024-01-07", "45298").replace("2024-01-14", "45305")
    assert read(serials).time.tolist() == read(chart(views=[3, 2, 1])).time.tolist()
