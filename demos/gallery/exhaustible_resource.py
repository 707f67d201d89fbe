"""Cournot competition for an exhaustible resource: producers sell from reserves that run out.

A producer has the reserve s ≥ 0 and sells at the rate c ≥ 0. The price falls with its own rate and
with the mean rate c̄, and its cost is minus its revenue:

    ds   = −c dt
    cost = −c (1 − c − c̄/2)

It sells evenly, at c = min(s₀/T, (1 − c̄/2)/2). With an empty reserve it may not sell.
"""

import femcache
from femcache import report
from femcache.models import Array, Crowd, Model, Quadratic, State, parameter


class Producers(Model):
    rivalry: float = parameter("Fall of the price per unit of the mean rate.")

    def drift(self, state: State) -> tuple[Array, Array]:
        return 0.0, -1.0

    def control_cost(self, state: State, crowd: Crowd) -> Quadratic:
        return Quadratic(self.rivalry * crowd["control"] - 1, 2.0)

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        return {}


RESERVE = {"walls": "constrain", "initial": {"mean": 0.3, "std": 0.1}}
CASE = {
    "model": {"name": f"{__file__}:Producers", "rivalry": 0.5},
    "time": {"horizon": 2.0},
    "states": {"storage": RESERVE | {"cells": 256, "label": "reserve"}},
}

if __name__ == "__main__":
    options = femcache.script_parser(__file__, __doc__).parse_args()
    coarse = {"states.storage.cells": 64} if options.small else {}
    solution = femcache.solve(CASE, overrides=coarse)
    print("cost {cost:.6f}".format(**solution.summary))
    with report.figure(options.output / "exhaustible_resource", columns=2) as (left, right):
        report.plot_evolution(left, solution, "density")
        report.plot_profiles(right, solution, "control")
