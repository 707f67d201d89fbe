"""The time and memory of `femcache demand` on a log, and on one ten times as long.

The requests follow Zipf's law, and each has a second of its own. They are out of order in the CSV
files. Each file is read by a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from timing import publish

from femcache.demand import zipf_shares

MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


def rows_of(time: np.ndarray, content: np.ndarray) -> Iterator[tuple]:
    for part in np.array_split(np.arange(len(time)), 100):
        stamps = time[part].astype("datetime64[s]").astype(str)
        yield from zip(time[part].tolist(), stamps.tolist(), content[part].tolist(), strict=True)


def write_csv(path: Path, time: np.ndarray, content: np.ndarray) -> None:
    with path.open("w") as file:
        file.write("time,user,url,bytes\n")
        file.writelines(
            f"{stamp},u{item % 997},/videos/{item}.mp4,1024\n"
            for _, stamp, item in rows_of(np.random.default_rng(0).permutation(time), content)
        )


def write_web_log(path: Path, time: np.ndarray, content: np.ndarray) -> None:
    with path.open("w") as file:
        file.writelines(
            f"192.0.2.{unix % 250} - - [{at[8:10]}/{MONTHS[int(at[5:7]) - 1]}/{at[:4]}:{at[11:]} "
            f'+0100] "GET /videos/{item}.mp4 HTTP/1.1" 200 {item % 9973} "https://example.org/" '
            '"Mozilla/5.0 (X11; Linux x86_64; rv:128.0) Gecko/20100101 Firefox/128.0"\n'
            for unix, at, item in rows_of(time, content)
        )


def write_parquet(path: Path, time: np.ndarray, content: np.ndarray) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    urls = pa.array(f"/videos/{item}.mp4" for item in range(content.max() + 1)).take(content)
    columns = {"time": time.astype("datetime64[s]"), "url": urls, "bytes": content % 9973}
    parquet.write_table(pa.table(columns), path)


def write_oracle(path: Path, time: np.ndarray, content: np.ndarray) -> None:
    hashed = content.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    columns = [time, hashed, 1 + content % 9973, np.full(len(time), -1)]
    np.rec.fromarrays(columns, formats="<u4,<u8,<u4,<i8").tofile(path)


WRITERS: dict[str, Callable[[Path, np.ndarray, np.ndarray], None]] = {
    "csv": write_csv,
    "web": write_web_log,
    "parquet": write_parquet,
    "oracleGeneral": write_oracle,
}


def write(name: str, path: Path, rows: int, contents: int) -> int:
    """Write a log, and count its contents."""
    content = np.random.default_rng(0).choice(contents, rows, p=zipf_shares(contents, 0.8))
    WRITERS[name](path, 1_700_000_000 + np.arange(rows), content)
    return np.count_nonzero(np.bincount(content))


def measure(path: Path, expected: tuple[int, int]) -> tuple[float, float]:
    """Processor seconds, which other jobs hardly disturb, and peak memory in GB."""
    command = [Path(sys.executable).with_name("femcache"), "demand", path, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        summary = json.load(process.stdout)
        usage = os.wait4(process.pid, 0)[2]
    assert (summary["requests"], summary["contents"]) == expected
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--format", action="append", choices=WRITERS, help="default: all")
    parser.add_argument("--rows", type=int, default=1_000_000, help="of the shorter log")
    parser.add_argument("--contents", type=int, default=1_000_000, help="of the library")
    options = parser.parse_args()
    table = []
    for name in options.format or WRITERS:
        for rows in (options.rows, 10 * options.rows):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "log")
                # A child's peak memory starts from its parent's, so this process stays small.
                with ProcessPoolExecutor(1) as pool:
                    contents = pool.submit(write, name, path, rows, options.contents).result()
                spent, memory = measure(path, (rows, contents))
            table.append((name, rows, f"{spent:.1f}", f"{memory:.2f}"))
            print(f"{name}: {rows:,} rows of {contents:,} contents", flush=True)
    publish("reading-speed", ("format", "rows", "seconds", "GB"), table, partly=True)


if __name__ == "__main__":
    main()
