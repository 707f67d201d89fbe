"""Herding, after Bardi and Fischer: it pays to be where the crowd is going, whichever way that is.

An opinion s moves at a bounded rate c, and m is the mean opinion:

    ds   = c dt + σ dW,   |c| ≤ 1
    cost = c²/2 − k s m

All nodes take the control k ∫ m dt over the time that is left, clipped to its range. There are
three equilibria: up, down, and an unstable one in between.
"""

import femcache
from femcache import report
from femcache.models import Array, Crowd, Model, Quadratic, State, parameter


class Herd(Model):
    pull: float = parameter("k: the reward for siding with the mean.")

    def drift(self, state: State) -> tuple[Array, Array]:
        return 0.0, 1.0

    def control_range(self) -> tuple[Array, Array]:
        return -1.0, 1.0

    def control_cost(self, state: State, crowd: Crowd) -> Quadratic:
        return Quadratic(0.0, 1.0)

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        return {"herding": -self.pull * state.storage * crowd["storage"]}


OPINION = {"range": [-2.5, 2.5], "volatility": 0.2, "initial": {"mean": 0.05, "std": 0.2}}
CASE = {
    "model": {"name": f"{__file__}:Herd", "pull": 4.0},
    "time": {"horizon": 1.0},
    "states": {"storage": OPINION | {"cells": 256, "label": "opinion"}},
}

if __name__ == "__main__":
    options = femcache.script_parser(__file__, __doc__).parse_args()
    coarse = {"states.storage.cells": 64} if options.small else {}
    with report.figure(options.output / "herding") as axes:
        for solution in femcache.equilibria(CASE, overrides=coarse):
            summary, crowd = solution.summary, solution.aggregates()
            line = "cost {cost:.6f}, final mean {storage_mean_final:.6f}, stable: {stable}"
            print(line.format(**summary))
            axes.plot(crowd["time"], crowd["storage"], "-" if summary["stable"] else "--")
        axes.set(xlabel="time", ylabel="mean opinion", title="dashed: unstable")
