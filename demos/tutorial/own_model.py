"""A new model in one small class, solved in 3-D. Try: mpirun -n 2 python own_model.py

Cached data goes stale at a rate that grows with the request rate n(t), downloads congest a shared
link, and a miss costs more on a poor channel:

    ds   = (c − staleness · n x s) dt
    cost = (1 + congestion · c̄) c⁴ / 4 + n x (1 − s)² / ln(1 + 10 h²)
"""

from mpi4py import MPI

import numpy as np

import femcache
from femcache.models import Array, ControlCost, Crowd, Model, State, parameter


class Quartic(ControlCost):
    @staticmethod
    def cost(control: Array, weight: Array) -> Array:
        return weight * control**4 / 4

    @staticmethod
    def minimiser(slope: Array, weight: Array) -> Array:
        return np.cbrt(-slope / weight)


class Freshness(Model):
    requests: float = parameter("Requests to a node.", "1/time", ge=0)
    staleness: float = parameter("Share of the cache that a request outdates.", ge=0)
    congestion: float = parameter("How much the crowd's downloads add to their cost.", ge=0)

    def drift(self, state: State) -> tuple[Array, Array]:
        return -self.staleness * self.requests * state.popularity * state.storage, 1.0

    def control_cost(self, state: State, crowd: Crowd) -> ControlCost:
        return Quartic(1 + self.congestion * crowd["control"])

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        demand = self.requests * state.popularity / np.log1p(10 * state.channel**2)
        return {"misses": demand * (1 - state.storage) ** 2}


if __name__ == "__main__":
    options = femcache.script_parser(__file__, __doc__).parse_args()

    rush_hour = {"times": [0.0, 0.5, 1.0], "values": [2.0, 8.0, 2.0]}
    model = {
        "name": f"{__file__}:Freshness",
        "requests": rush_hour,
        "staleness": 0.1,
        "congestion": 3.0,
    }
    cells = {f"states.{axis}.cells": 16 for axis in ("channel", "popularity", "storage")}
    small = cells | {"solver.estimate_error": False} if options.small else {}
    case = femcache.read_case("fran-3d", {"model": model} | small)
    summary = femcache.solve(case, options.output, force=True, progress=True).summary

    if MPI.COMM_WORLD.rank == 0:
        print(
            "cost {cost:.5f}, exploitability {exploitability:.1e}, {ranks} ranks".format(**summary)
        )
