"""Trade crowding, after Cardaliaguet and Lehalle: everyone sells, and so drives the price down.

A trader holds s shares and trades at the rate c. The mean rate c̄ moves the price for good:

    ds       = c dt
    cost     = κ c² − α c̄ s + φ s²
    terminal = A s²

The value is quadratic in s, and the mean holding E solves 2 κ E″ + α E′ − 2 φ E = 0.
"""

import femcache
from femcache import report
from femcache.models import Array, Crowd, Model, Quadratic, State, parameter


class Traders(Model):
    alpha: float = parameter("Lasting effect of the mean rate on the price.")
    kappa: float = parameter("Cost of trading fast.", gt=0)
    phi: float = parameter("Aversion to holding shares.")
    penalty: float = parameter("A: the cost of shares left at the horizon.")

    def drift(self, state: State) -> tuple[Array, Array]:
        return 0.0, 1.0

    def control_range(self) -> tuple[Array, Array]:
        return -20.0, 20.0

    def control_cost(self, state: State, crowd: Crowd) -> Quadratic:
        return Quadratic(0.0, 2 * self.kappa)

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        impact = -self.alpha * crowd["control"] * state.storage
        return {"impact": impact, "risk": self.phi * state.storage**2}

    def terminal_cost(self, state: State) -> Array:
        return self.penalty * state.storage**2


HOLDING = {"range": [-4.0, 16.0], "initial": {"mean": 10.0, "std": 1.0}}
CASE = {
    "model": {
        "name": f"{__file__}:Traders",
        "alpha": 0.4,
        "kappa": 0.2,
        "phi": 0.1,
        "penalty": 2.5,
    },
    "time": {"horizon": 5.0},
    "states": {"storage": HOLDING | {"cells": 256, "label": "holding", "unit": "shares"}},
}

if __name__ == "__main__":
    options = femcache.script_parser(__file__, __doc__).parse_args()
    coarse = {"states.storage.cells": 64} if options.small else {}
    solution = femcache.solve(CASE, overrides=coarse)
    print("cost {cost:.5f}".format(**solution.summary))
    with report.figure(options.output / "trade_crowding", columns=2) as (left, right):
        report.plot_evolution(left, solution, "density")
        report.plot_aggregate(right, solution, "control")
