"""Systemic risk, after Carmona, Fouque and Sun: banks lend to each other and to a central bank.

A bank's log-reserve is s, the mean of all is m, and y = m − s is what it lacks. It borrows at c:

    ds       = (a y + c) dt + σ dW
    cost     = c²/2 − q c y + ε y²/2
    terminal = γ y²/2

The value is η y²/2 plus a constant, where η′ = 2 (a + q) η + η² − (ε − q²) and η(T) = γ.
"""

import femcache
from femcache import report
from femcache.models import Array, Crowd, Model, Quadratic, State, parameter


class Banks(Model):
    a: float = parameter("Rate of lending between banks.")
    q: float = parameter("Incentive to borrow when below the mean.")
    epsilon: float = parameter("Running cost of straying from the mean.")
    gamma: float = parameter("Cost of straying at the horizon.")

    def drift(self, state: State, crowd: Crowd) -> tuple[Array, Array]:
        return self.a * (crowd["storage"] - state.storage), 1.0

    def control_range(self) -> tuple[Array, Array]:
        return -8.0, 8.0

    def control_cost(self, state: State, crowd: Crowd) -> Quadratic:
        return Quadratic(-self.q * (crowd["storage"] - state.storage), 1.0)

    def state_costs(self, state: State, crowd: Crowd) -> dict[str, Array]:
        return {"straying": self.epsilon / 2 * (crowd["storage"] - state.storage) ** 2}

    def terminal_cost(self, state: State, crowd: Crowd) -> Array:
        return self.gamma / 2 * (crowd["storage"] - state.storage) ** 2


RESERVE = {"range": [-1.7, 2.3], "volatility": 0.5, "initial": {"mean": 0.3, "std": 0.3}}
CASE = {
    "model": {"name": f"{__file__}:Banks", "a": 1.0, "q": 1.0, "epsilon": 2.0, "gamma": 1.0},
    "time": {"horizon": 1.0},
    "states": {"storage": RESERVE | {"cells": 256, "label": "log-reserve"}},
}

if __name__ == "__main__":
    options = femcache.script_parser(__file__, __doc__).parse_args()
    coarse = {"states.storage.cells": 64} if options.small else {}
    solution = femcache.solve(CASE, overrides=coarse)
    print("cost {cost:.7f}, final deviation {storage_std_final:.6f}".format(**solution.summary))
    with report.figure(options.output / "systemic_risk", columns=2) as (left, right):
        report.plot_evolution(left, solution, "density")
        report.plot_profiles(right, solution, "control")
