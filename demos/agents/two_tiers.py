"""How do two tiers divide the work over time, in equilibrium and at the social optimum?

Small cells (i = 0) are 70% of the caches, and macro cells (i = 1) fill twice as fast. Each tier
leans on what the other holds in all, z = E[s; other tier], and all share a backhaul:

    ds   = ((1 + i) u − s/2) dt + (0.1 + 0.05 i) dW
    cost = u (u/2 + 0.3 ū) + 3 (0.8 − 0.8 z − s)²

A selfish cache does not count what its storage saves the other tier. A planner does.
"""

import numpy as np

import femcache
from femcache import report

TIERS = {0: "small cells", 1: "macro cells"}

if __name__ == "__main__":
    options = femcache.script_parser(__file__, __doc__).parse_args()
    coarse = {"states.storage.cells": 48, "solver.estimate_error": False} if options.small else {}
    with report.figure(options.output / "two_tiers", columns=2) as (held, fetched):
        for objective, name, dash in (("nash", "equilibrium", "-"), ("social", "optimum", "--")):
            solution = femcache.solve("two-tiers", overrides=coarse | {"game.objective": objective})
            times, places, held_at_last = solution.times, np.linspace(-0.4, 1.4, 361), []
            for tier, label in TIERS.items():
                where = {"time": times[:, None], "tier": tier, "storage": places}
                density = solution.density(**where)
                storage, download = (
                    (density * x).sum(axis=1) / density.sum(axis=1)
                    for x in (places, solution.control(**where))
                )
                look = {"color": report.COLOURS[tier], "linestyle": dash}
                held.plot(times, storage, label=f"{label}, {name}", **look)
                fetched.plot(times, download, **look)
                held_at_last.append(storage[-1])
            small, macro = held_at_last
            cost = solution.summary["cost"]
            print(f"{name}: cost {cost:.4f}; small cells end at {small:.2f}, macro at {macro:.2f}")
        held.set(xlabel="time", ylabel="mean storage")
        fetched.set(xlabel="time", ylabel="mean download")
        held.legend()
