"""What the error's estimate and the check of stability each add to the rest of a solve."""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

start = time.perf_counter()
import femcache  # noqa: E402
from femcache.support import launcher  # noqa: E402

launcher.world()
from femcache.solver.equilibrium import solve  # noqa: E402

spent = {"estimate_error": 0.0, "largest_eigenvalue": 0.0}


def timed(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    def call(*arguments: Any) -> Any:
        began = time.perf_counter()
        result = function(*arguments)
        spent[name] += time.perf_counter() - began
        return result

    return call


for name in spent:
    setattr(solve, name, timed(name, getattr(solve, name)))
femcache.solve(sys.argv[1])
whole = time.perf_counter() - start
print(json.dumps([each / (whole - sum(spent.values())) for each in spent.values()]))
