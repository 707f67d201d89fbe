"""Write the packaged samples, to the folder given or else in place."""

import sys
from pathlib import Path

import numpy as np

from femcache.demand.generators import two_scale_requests, zipf_requests
from femcache.demand.periods import DAY
from femcache.demand.samples import FOLDER

_START = np.datetime64("2024-01-01")


def _zipf_log() -> list[str]:
    demand = zipf_requests(contents=200, periods=60, requests=80, drift=0.02, seed=1)
    seconds = (_START + (demand.time * DAY).astype("timedelta64[s]")).astype(int)
    rows = zip(seconds, demand.content, strict=True)
    return ["time,content", *(f"{time},{demand.ids[content]:0>3}" for time, content in rows)]


def _two_scale_table() -> list[str]:
    demand = two_scale_requests(contents=8, periods=45, requests=5000, concentration=5, seed=1)
    table = demand.bin(1)
    days = _START + table.start.astype("timedelta64[D]")
    rows = (",".join(map(str, [day, *row])) for day, row in zip(days, table.counts, strict=True))
    return ["date," + ",".join(f"video-{name}" for name in table.ids), *rows]


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if sys.argv[1:] else FOLDER
    for name, lines in {"zipf": _zipf_log(), "two-scale": _two_scale_table()}.items():
        (folder / f"{name}.csv").write_text("\n".join(lines) + "\n")
