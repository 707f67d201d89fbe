"""The time and memory of `femcache demand` on a log, and on one ten times as long.

The logs have 100,000 contents and rows out of time order. Each is read by a process of its own.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from femcache.demand import zipf_requests

STAMPS = ("unix", "iso")


def write_log(path: Path, rows: int, stamps: str) -> None:
    demand = zipf_requests(contents=100_000, periods=100, requests=rows // 100, drift=0.01)
    milliseconds = (1.7e12 + 8.64e7 * demand.time).astype(np.int64)
    with path.open("w") as file:
        file.write("time,user,url,bytes\n")
        for part in np.array_split(np.random.default_rng(0).permutation(rows), 100):
            moments = milliseconds[part]
            times = moments.astype("datetime64[ms]").astype(str) if stamps == "iso" else moments
            pairs = zip(times.tolist(), demand.content[part].tolist(), strict=True)
            file.writelines(
                f"{when},u{what % 997},/videos/{what}.mp4,1024\n" for when, what in pairs
            )


def measure(path: Path, rows: int) -> tuple[float, float]:
    """Processor seconds, which other jobs hardly disturb, and peak memory in GB."""
    command = [Path(sys.executable).with_name("femcache"), "demand", path, "--json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        assert process.stdout
        assert json.load(process.stdout)["requests"] == rows
        usage = os.wait4(process.pid, 0)[2]
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=1, help="rows of the shorter log")
    short = parser.parse_args().millions * 1_000_000
    for stamps in STAMPS:
        seconds = []
        for rows in (short, 10 * short):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, "log.csv")
                # A child's peak memory starts from its parent's, so this process stays small.
                with ProcessPoolExecutor(1) as pool:
                    pool.submit(write_log, path, rows, stamps).result()
                spent, memory = measure(path, rows)
            seconds.append(spent)
            print(
                f"{stamps:>4} times, {rows:>11,} rows: {spent:5.1f} s, {memory:.2f} GB", flush=True
            )
        print(f"ratio of times: {seconds[1] / seconds[0]:.1f}")


if __name__ == "__main__":
    main()
