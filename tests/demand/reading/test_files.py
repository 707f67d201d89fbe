"""Several files as one log, and the limits of unpacking."""

import bz2
import gzip
import io
import lzma
import tarfile
import zipfile

import pytest
from demand.writers import FORMATS, PACKINGS, arrow, example, tarred, zipped, zstd

from femcache.demand import AmbiguousDates, read_demand
from femcache.demand.reading import files, packing
from femcache.support import memory
from femcache.support.errors import InputError

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def folder(tmp_path):
    def write(contents):
        for name, data in contents.items():
            (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return tmp_path / "*"

    return write


def ids(demand):
    return [demand.ids[index] for index in demand.content]


def test_rotated_logs_read_as_the_whole(folder, tmp_path):
    log = [request._replace(time=request.time // 100 * 100) for request in example()]
    write = FORMATS["combined"]
    parts = {
        "access.log": "",
        "access.log.1": write(log[30:]),
        "access.log.2.gz": gzip.compress(write(log[10:30])),
        "access.log.10.zst": zstd(write(log[:10])),
    }
    pattern = folder(parts)
    for source in (pattern, str(pattern), [tmp_path / name for name in parts]):
        demand = read_demand(source)
        assert ids(demand) == [request.url for request in log]
        assert demand.reading["files"] == "3"


def test_formats_may_differ_between_files(folder):
    log, names = example(), ["common", "iis", "squid", "jsonl", "parquet"]
    pattern = folder({name: FORMATS[name](log[index::5]) for index, name in enumerate(names)})
    assert ids(read_demand(pattern)) == [request.url for request in log]


def test_columns_are_matched_by_name(folder):
    pattern = folder({"a": "time,url,size\n1,x,5\n", "b": "size;url;time;op\n6;y;2;GET\n"})
    demand = read_demand(pattern, size="size")
    assert (ids(demand), demand.size.tolist()) == (["x", "y"], [5, 6])


def test_wide_tables_may_have_different_contents(folder):
    demand = read_demand(
        folder({"a": "date,x,y\n2024-01-01,1,2\n", "b": "date,z,x\n2024-01-02,4,8\n"})
    )
    assert (demand.ids, demand.totals.tolist()) == (("x", "z", "y"), [9, 4, 2])


@pytest.mark.parametrize("pack", [None, tarred, zipped])
def test_pieces_without_times_go_by_their_numbers(folder, pack):
    pieces = {
        "part10": b"key,size\nc,1\n",
        "part1": b"key,size\na,1\n",
        "part2": b"key,size\nb,1\n",
    }
    demand = read_demand(folder({"all": pack(pieces)} if pack else pieces), time="none")
    assert (ids(demand), demand.time.tolist()) == (["a", "b", "c"], [0, 1, 2])


def test_only_the_first_piece_needs_the_header(folder):
    pattern = folder({"xaa": "time,op,lbn\n1,r,50\n2,w,51\n", "xab": "3,r,50\n4,r,52\n"})
    assert ids(read_demand(pattern)) == ["50", "51", "50", "52"]


def test_counters_and_dates_run_on_across_files(folder):
    days = {"a": "date,id,views\n01/02/2024,x,10\n", "b": "date,id,views\n02/03/2024,x,15\n"}
    with pytest.raises(AmbiguousDates):
        read_demand(folder(days), cumulative=True)
    days = {"c": "date,id,views\n13/03/2024,x,22\n"}
    demand = read_demand(folder(days), cumulative=True, time_format="dmy")
    assert (demand.count.tolist(), demand.time[1] - demand.time[0]) == ([5, 7], 11 * 86400)


def dated(*dates):
    return "date,video,views\n" + "".join(f"{date},a,1\n" for date in dates)


@pytest.mark.parametrize("later", [("04/01/2024", "04/02/2024"), ("01/04/2024", "02/04/2024")])
def test_a_file_in_doubt_takes_the_order_in_which_it_adjoins_the_others(folder, later):
    demand = read_demand(folder({"a": dated("30/03/2024", "31/03/2024"), "b": dated(*later)}))
    days = demand.time.astype("M8[s]").astype("M8[D]").astype(str).tolist()
    assert days == ["2024-03-30", "2024-03-31", "2024-04-01", "2024-04-02"]


def test_the_order_of_one_file_is_not_forced_on_a_distant_one(folder):
    with pytest.raises(InputError, match=r"b: the dates are ambiguous.*--time-format"):
        read_demand(folder({"a": dated("13/01/2024"), "b": dated("01/06/2024")}))


def test_rotated_syslogs_pass_new_year(folder):
    line = '{} 06:00:00 edge proxy: "GET {} HTTP/1.1" 200 5\n'.format
    demand = read_demand(folder({"log": line("Jan  1", "/new"), "log.1": line("Dec 31", "/old")}))
    assert (ids(demand), demand.time[1] - demand.time[0]) == (["/old", "/new"], 86400)


def test_each_file_has_its_own_sites(folder):
    line = '192.0.2.1 - - [05/Mar/2024:10:00:00 +0000] "GET /a HTTP/1.1" 200 5\n'
    pattern = folder({"0": line, "1": f"a.org {line}", "2": f"b.org {line}"})
    assert ids(read_demand(pattern)) == ["/a", "a.org/a", "b.org/a"]


def test_nothing_is_counted_twice(folder, tmp_path):
    data = FORMATS["squid"](example())
    assert read_demand([tmp_path / "log", folder({"log": data})]).requests == 40
    with pytest.raises(InputError, match=r"log\.gz: it has the same rows as"):
        read_demand(folder({"log.gz": gzip.compress(data)}))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("userId,movieId,tag,timestamp\n1,5,fun,964982703\n", "b: its columns .* differ"),
        ("userId,movieId,rating\n1,5,4\n", "b: its columns .* differ"),
        ("userId,movieId,rating,timestamp\n1,5,4,12\n", "b: its times .* do not compare"),
        ("userId,movieId,rating,timestamp\n1,,4,964982703\n", "b: no content in 1 of 1"),
    ],
)
def test_files_of_another_kind_are_refused_by_name(folder, second, message):
    with pytest.raises(InputError, match=message):
        read_demand(
            folder({"a": "userId,movieId,rating,timestamp\n1,5,4,964982703\n", "b": second})
        )


def test_names_and_patterns(folder, tmp_path):
    folder({"log[1].csv": "time,url\n1,a\n", "log1.csv": "time,url\n1,b\n"})
    assert read_demand(tmp_path / "log[1].csv").ids == ("a",)
    for source, message in {tmp_path / "*.log": "no file matches", tmp_path: "folder"}.items():
        with pytest.raises(InputError, match=message):
            read_demand(source)


@pytest.mark.parametrize("level", range(1, 10))
def test_bzip2_at_every_level(read, level):
    assert read(bz2.compress(b"time,url\n1,a\n", level)).ids == ("a",)


@pytest.mark.parametrize("name", sorted(set(PACKINGS) - {"plain", "tar"}))
def test_a_cut_archive_is_refused(read, name):
    with pytest.raises(InputError, match="cut short"):
        read(PACKINGS[name](FORMATS["common"](example()), "log")[:-12])


@pytest.mark.parametrize("length", [600, 1024, 1100, 1540])
def test_a_cut_tar_file_is_refused(read, length):
    with pytest.raises(InputError, match="cut short"):
        read(tarred(dict.fromkeys("ab", b"time,url\n" + b"1,a\n" * 50))[:length])


def sparse_tar():
    member = tarfile.TarInfo("log")
    member.pax_headers = {"GNU.sparse.map": "0,0", "GNU.sparse.size": str(10**12)}
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        archive.addfile(member)
    return data.getvalue()


ROWS = b"1,a\n" * 1_000_000
BOMBS = {
    "gzip": lambda: gzip.compress(ROWS) * 200,
    "bzip2": lambda: bz2.compress(ROWS[:40_000]) * 20_000,
    "xz": lambda: lzma.compress(ROWS, preset=0) * 200,
    "zip": lambda: zipped({"log": ROWS * 2}),
    "nested": lambda: tarred({"log": zstd(ROWS) * 200}),
    "sparse": sparse_tar,
}


@pytest.mark.parametrize("name", [*BOMBS, "at the real limit"])
def test_a_bomb_is_refused_before_any_row_is_parsed(read, monkeypatch, name):
    monkeypatch.delattr(files, "open_tables")
    if name in BOMBS:
        monkeypatch.setattr(packing, "FREE_BYTES", 1_000_000)
    with pytest.raises(InputError, match=r"unpacks past the limit of \d+ MB.*unpack it yourself"):
        read(BOMBS.get(name, lambda: zstd(ROWS) * 10_000)())


def test_the_limit_grows_with_the_packed_size(read, monkeypatch):
    monkeypatch.setattr(packing, "FREE_BYTES", 0)
    assert read(gzip.compress(FORMATS["squid"](example()))).requests == 40


def test_a_locked_or_endlessly_packed_file_is_refused(read):
    locked = bytearray(zipped({"log": b"time,url\n1,a\n"}))
    locked[locked.index(zipfile.stringCentralDir) + 8] |= 1
    with pytest.raises(InputError, match="locked"):
        read(bytes(locked))
    data = b"time,url\n1,a\n"
    for _ in range(9):
        data = gzip.compress(data)
    with pytest.raises(InputError, match="packed more than"):
        read(data)


def test_a_log_too_long_for_the_memory_is_refused(read, monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 10**6)
    for data in (arrow({"key": [1] * 100_000}), FORMATS["oracleGeneral"](example()) * 30_000):
        with pytest.raises(InputError, match="Read a part of the log"):
            read(data)
