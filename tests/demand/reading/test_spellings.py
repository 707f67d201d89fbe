"""A file as people save it gives the clean file's result, or names its ambiguity."""

import bz2
import gzip
import lzma
from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from femcache.demand import AmbiguousDates
from femcache.support.errors import InputError
from femcache.support.text import encoding_of

WORDS = ["abc", "café", "ÉTÉ", "n°1", "€uro", "µs", "“ß”", "½", "Ærø", "l’été"]
ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
CLEAN = "date,content,count\n2024-01-02,café,1200\n2024-01-13,007,3.5\n2024-01-14,NA,12\n"
HEADER, *ROWS = CLEAN.splitlines(keepends=True)
GERMAN = CLEAN.replace(",", ";").replace("3.5", "3,5")

VARIANTS = {
    "mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "windows-1252": CLEAN.encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "colons": CLEAN.replace(",", "::"),
    "padding": CLEAN.replace(",", " , "),
    "decimal comma": GERMAN,
    "quoted decimal comma": CLEAN.replace("3.5", '"3,5"'),
    "thousands point": GERMAN.replace("1200", "1.200"),
    "thousands space": GERMAN.replace("1200", "1\u00a0200"),
    "thousands comma": CLEAN.replace("1200", '"1,200"'),
    "exponent": CLEAN.replace("1200", "1.2E+03"),
    "titles": "Views, January 2024\nExported,2024-02-01,\n,,\n" + CLEAN,
    "separator line": "sep=;\n" + GERMAN,
    "units and total": HEADER + ",,views\n" + "".join(ROWS) + "Total,,1215.5\n",
    "repeated header": HEADER + ROWS[0] + HEADER + "".join(ROWS[1:]),
    "empty rows": "\n" + CLEAN.replace("\n", "\n\n,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": HEADER + "".join(ROWS).replace("\n", ",,\n"),
    "line breaks": CLEAN.replace("\n", ',"two\n2024-01-05,lines,1"\n'),
    "unsorted": HEADER + "".join(reversed(ROWS)),
}


def rows(demand):
    return demand.ids, demand.time.tolist(), demand.content.tolist(), demand.count.tolist()


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_clean_result(read, name):
    days = [datetime(2024, 1, day, tzinfo=UTC).timestamp() for day in (2, 13, 14)]
    assert rows(read(VARIANTS[name])) == (("café", "NA", "007"), days, [0, 2, 1], [1200, 3.5, 12])


def test_a_table_without_a_header_needs_its_columns_named(read):
    with pytest.raises(InputError, match="--content"):
        read("".join(ROWS))
    assert rows(read("".join(ROWS), content=2, count=3)) == rows(read(CLEAN))


def test_a_code_page_is_never_assumed_silently(read):
    data = CLEAN.replace("café", "кино").encode("cp1251")
    assert read(data).requests == 1215.5
    assert "--encoding" in read.warnings
    assert read(data, encoding="cp1251").ids[0] == "кино"


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16", "utf-16-le"])
@pytest.mark.parametrize("short", [0, 1, 2])
def test_a_letter_beyond_ascii_may_first_come_late_and_at_the_end_of_a_block(read, encoding, short):
    plain = "time,url\n" + f"1,{'a' * 997}\n" * 1048 + "2,"
    late = "b" * (2**20 - len(plain) - short) + "€é"
    assert read(f"{plain}{late}\n".encode(encoding)).ids[-1] == late


@given(st.lists(st.sampled_from(WORDS), min_size=1, max_size=30), st.sampled_from(ENCODINGS))
def test_any_short_table_is_decoded_rightly(words, encoding):
    text = "time,id\n" + "".join(f"{time},{word}\n" for time, word in enumerate(words))
    data = text.encode(encoding)
    assert data.decode(encoding_of(data, "cp1252")) == text


def test_a_doubtful_decimal_mark_is_named(read):
    text = "date;content;count\n2024-01-01;a;1.200\n2024-01-02;a;5\n"
    with pytest.raises(InputError, match=r"'1\.200' is ambiguous.*--decimal"):
        read(text)
    assert read(text, decimal=",").requests == 1205
    assert read(text, decimal=".").requests == 6.2
    with pytest.raises(InputError, match="decimal mark is unclear"):
        read(text + "2024-01-03;a;1,5\n2024-01-04;a;1.5\n")
    assert read('date,content,count\n2024-01-01,a,"1,200"\n').requests == 1200
    with pytest.raises(InputError, match=r"'1\.200' is ambiguous"):
        read(text.replace(";", ","))


def log(*times):
    return "time\tcontent\n" + "".join(f"{time}\ta\n" for time in times)


@pytest.mark.parametrize(
    "time",
    [
        "2024-01-31 14:30",
        "2024-01-31T14:30:00.000Z",
        "2024-01-31T20:00:00+05:30",
        "2024-01-31 14:30:00 UTC",
        "2024/01/31 14:30",
        "31/01/2024 14:30",
        "31.01.2024 14:30:00",
        "1/31/2024 2:30 PM",
        "2024.31.01 14:30",
        "31 Jan 2024 14:30",
        "31-Jan-24 14:30",
        "January 31st, 2024 2:30 pm",
        "Wed, 31 Jan 2024 14:30:00 GMT",
        "[31/Jan/2024:11:00:00 -0330]",
        "20240131T143000Z",
        "202401311430",
        "1706711400",
        "1706711400000",
        "1706711400000000000",
    ],
)
def test_spellings_of_one_moment(read, time):
    assert read(log(time)).time[0] == datetime(2024, 1, 31, 14, 30, tzinfo=UTC).timestamp()


def test_a_clock_column_completes_the_date(read):
    demand = read("date,time,url\n1970-01-02,00:01:00,a\n1970-01-02,00:00:30,b\n")
    assert demand.time.tolist() == [86430, 86460]


def test_numbers_are_plain_unless_a_format_says_otherwise(read):
    assert not read(log(25570.5)).dated
    assert read(log(25570.5), time_format="excel").time[0] == 1.5 * 86400
    assert read(log(25570.5), time_format="unix").dated
    assert read("date,url\n45301,a\n").time[0] == datetime(2024, 1, 10, tzinfo=UTC).timestamp()


def test_the_only_order_that_fits_is_used_and_named(read):
    demand = read(log("17.14.11", "17.01.12"))
    assert demand.time[1] == datetime(2017, 12, 1, tzinfo=UTC).timestamp()
    assert demand.reading["time_format"] == "year-day-month"


def test_a_late_row_decides_the_order(read):
    demand = read(log(*["01/02/2024"] * 40_000, "13/02/2024"))
    assert demand.time[0] == datetime(2024, 2, 1, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(("form", "month"), [("dmy", 2), ("mm/dd/yyyy", 1), ("%d/%m/%Y", 2)])
def test_ambiguous_dates_need_a_format(read, form, month):
    with pytest.raises(AmbiguousDates, match=r"2024-02-01 \(--time-format dmy\) or 2024-01-02"):
        read(log("01/02/2024"))
    expected = datetime(2024, month, 3 - month, tzinfo=UTC).timestamp()
    assert read(log("01/02/2024"), time_format=form).time[0] == expected


def test_mixed_orders_are_refused(read):
    with pytest.raises(InputError, match="'01/15/2024' fits only another order"):
        read(log("13/01/2024", "14/01/2024", "01/15/2024"))


@pytest.mark.parametrize("unset", [[0], [-1], [0] * 9, [17_000_000]])
@pytest.mark.parametrize("scale", [1, 1000])
def test_an_unset_clock_is_a_bad_row(read, unset, scale):
    times = [1_700_000_000 + 20 * row for row in range(60)]
    demand = read(log(*unset, *(scale * time for time in times)))
    assert (demand.time.tolist(), demand.skipped) == (times, {"unreadable time": len(unset)})


def test_an_unset_clock_among_written_dates(read):
    assert read(log("1970-01-01", "2024-01-01", "2024-01-02")).skipped == {"unreadable time": 1}
    assert not read(log("1970-01-01", "1975-01-01", "2024-01-02")).skipped


@pytest.mark.parametrize("stray", [946_684_800, 2**31 - 1])
def test_a_stray_time_does_not_choose_the_period(read, stray):
    demand = read(log(stray, *range(1_700_000_000, 1_700_006_000, 20)))
    with pytest.raises(InputError, match=r"demand\.csv: the time .* lies far.*--period"):
        demand.bin()
    assert demand.bin("1d").totals.sum() == 301
