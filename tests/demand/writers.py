"""One log in every format and packing, written without femcache."""

import bz2
import csv
import gzip
import io
import json
import lzma
import struct
import tarfile
import zipfile
from datetime import UTC, datetime, timedelta, timezone
from functools import partial
from typing import NamedTuple

import pytest

ZONE = timezone(-timedelta(hours=3, minutes=30))


class Request(NamedTuple):
    time: int
    number: int
    size: int
    client: str

    @property
    def url(self):
        return f"/files/{self.number // 2}.html" + "?page=2" * (self.number % 2)

    def moment(self, zone=UTC):
        return datetime.fromtimestamp(self.time, zone)


def _lines(lines):
    return "".join(f"{line}\n" for line in lines).encode()


def delimited(log, separator=","):
    text = io.StringIO()
    rows = [(r.time, r.client, r.url, r.size, 'Agent, "1"\nof two lines') for r in log]
    header = ("time", "client", "url", "size", "agent")
    csv.writer(text, delimiter=separator).writerows([header, *rows])
    return text.getvalue().encode()


def common(log, more=""):
    return _lines(
        f'{r.client} - - [{r.moment(ZONE):%d/%b/%Y:%H:%M:%S %z}] "GET {r.url} HTTP/1.{r.size % 2}" '
        f"200 {r.size or '-'}{more}"
        for r in log
    )


def _stem_and_query(request):
    stem, _, query = request.url.partition("?")
    return stem, query or "-"


def iis(log):
    fields = "#Fields: date time cs-method cs-uri-stem cs-uri-query c-ip sc-bytes time-taken"
    rows = (
        f"{r.moment():%F %T} GET {' '.join(_stem_and_query(r))} {r.client} {r.size} 15" for r in log
    )
    return _lines(["#Software: IIS", "#Version: 1.0", fields, *rows])


def cloudfront(log):
    fields = "#Fields: date time x-edge-location sc-bytes c-ip cs-uri-stem cs-uri-query cs(Cookie)"
    rows = (
        "\t".join([f"{r.moment():%F\t%T}", "FRA2", str(r.size), r.client, *_stem_and_query(r), ""])
        for r in log
    )
    return _lines(["#Version: 1.0", fields, *rows])


def squid(log):
    return _lines(
        f"{r.time}.000 {r.number % 999:6} {r.client} TCP_MISS/200 {r.size} GET {r.url} - "
        "HIER_DIRECT/203.0.113.1 text/html"
        for r in log
    )


def json_lines(log):
    return _lines(
        json.dumps(
            {
                "@timestamp": r.moment(ZONE).isoformat(),
                "request": {"method": "GET", "uri": r.url},
                "client": r.client,
                "size": r.size,
            }
        )
        for r in log
    )


def parquet(log):
    pa = pytest.importorskip("pyarrow")
    columns = {
        "time": pa.array([r.moment() for r in log], pa.timestamp("ms", "-03:30")),
        "url": pa.array([r.url for r in log]).dictionary_encode(),
        "size": [r.size for r in log],
        "client": [r.client for r in log],
    }
    return arrow(columns, row_group_size=7)


def arrow(columns, **options):
    pa, pq = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    pq.write_table(pa.table(columns), data := io.BytesIO(), **options)
    return data.getvalue()


def xlsx(log):
    rows = [(r.moment().replace(tzinfo=None), r.url, r.size, r.client) for r in log]
    return workbook(log=[("time", "url", "size", "client"), *rows])


def workbook(**sheets):
    import openpyxl

    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def oracle(log):
    numbers = [r.number for r in log]
    later = (
        numbers.index(n, i + 1) + 1 if n in numbers[i + 1 :] else -1 for i, n in enumerate(numbers)
    )
    return b"".join(struct.pack("<IQIq", *r[:3], at) for r, at in zip(log, later, strict=True))


FORMATS = {
    "csv": delimited,
    "tsv": partial(delimited, separator="\t"),
    "common": common,
    "combined": partial(common, more=r' "http://example.org/" "Agent \"x\" (a; b)"'),
    "iis": iis,
    "cloudfront": cloudfront,
    "squid": squid,
    "jsonl": json_lines,
    "parquet": parquet,
    "xlsx": xlsx,
    "oracleGeneral": oracle,
}


def zstd(data):
    try:
        from compression.zstd import compress
    except ImportError:
        from backports.zstd import compress
    return compress(data)


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def tarred(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))
    return data.getvalue()


# Each takes the bytes of a file and its name.
PACKINGS = {
    "plain": lambda data, name: data,
    "gzip": lambda data, name: gzip.compress(data[:9], mtime=0) + gzip.compress(data[9:], mtime=0),
    "bzip2": lambda data, name: bz2.compress(data, 1 + len(data) % 9),
    "xz": lambda data, name: lzma.compress(data, preset=0),
    "zstd": lambda data, name: zstd(data[:9]) + zstd(data[9:]),
    "zip": lambda data, name: zipped({f"logs/{name}": data, f"__MACOSX/._{name}": b"\0\5"}),
    "tar": lambda data, name: tarred({"README": b"A log.", name: data}),
    "tar.gz": lambda data, name: gzip.compress(tarred({name: data}), mtime=0),
    "zip of zstd": lambda data, name: zipped({f"{name}.zst": zstd(data)}),
}


def example(rows=40):
    return [
        Request(1_700_000_000 + 7 * row, row * row % 11, 100 + row % 5, f"192.0.2.{row % 3}")
        for row in range(rows)
    ]
