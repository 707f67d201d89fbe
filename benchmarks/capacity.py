"""The processor time of a `fran` catalogue under a binding capacity, over its time without one.

The requests grow with the contents, and the caches start nearly empty. The capacity lies a quarter
of the way from what they then hold to the most that they take without it.
"""

import argparse
import time
from typing import Any

import numpy as np
from timing import publish

import femcache
from femcache.cli.common import print_json


def timed(case: femcache.Case) -> tuple[Any, float]:
    began = time.process_time()
    return femcache.solve(case), time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--contents", type=int, default=200)
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    options = parser.parse_args()
    busy = {
        "model.requests": 1.5 * options.contents,
        "states.storage.initial": {"mean": 0.05, "std": 0.05},
    }
    case = femcache.read_case(
        "fran-catalogue", busy | {"catalogue.zipf.contents": options.contents}
    )
    timed(case.updated({"catalogue.zipf.contents": 1}))  # loads the kernels

    free, without = timed(case)
    total = case.model["file_size"] * sum(each.mean("storage") for each in free.values())
    capacity = total[0] + (np.max(total) - total[0]) / 4
    shared, under = timed(case.updated({"catalogue.capacity": capacity}))
    keys = ("converged", "price_mean", "price_iterations", "capacity_excess")
    figures = {"capacity": float(capacity)} | {key: shared.summary[key] for key in keys}
    figures |= {"seconds_without": without, "seconds": under, "ratio": under / without}
    if options.json:
        print_json(figures)
    else:
        print(f"{under:.0f} s with a capacity of {capacity:.3g}, and {without:.0f} s without")
        if not figures["converged"]:
            raise SystemExit("no price was found, so these times are no measure")
        row = (options.contents, figures["price_iterations"], f"{under / without:.1f}")
        publish("capacity-speed", ("contents", "prices tried", "times the processor time"), [row])


if __name__ == "__main__":
    main()
