"""How much does a fog network gain by expecting flash crowds, rather than planning for their mean?

A cell is calm (i = 0) or has a flash crowd (i = 1). Its cache holds s, and s̄ is the network's mean:

    ds   = (u − s/2) dt + 0.1 dW,      0 → 1 at the rate 0.8 k,   1 → 0 at the rate 2 k
    cost = u²/2 + (2 + 4 i) (0.3 + 0.6 i − 0.3 s̄ − s)²

Whatever the pace k, two cells in seven have a flash crowd. Three networks each solve their own idea
of this game, and then all play the true one, on the same random numbers:

- one expects flash crowds, and so solves the true game;
- one sees a flash crowd, and takes the present state to last;
- one plans for the mean, i = 2/7, and never looks.
"""

from typing import Any

import femcache
from femcache import report
from femcache.games import play
from femcache.models import Agent, Array, Crowd

SHARE = 2 / 7


class Averaged(Agent):
    """The game of the example flash-crowd, with the mean of i in its place."""

    def controls(self) -> dict[str, tuple[Array, Array]]:
        return {"download": (-3.0, 3.0)}

    def drift(self, state: Any, control: Any, crowd: Crowd) -> dict[str, Array]:
        return {"storage": control.download - state.storage / 2}

    def volatility(self, state: Any) -> dict[str, Array]:
        return {"storage": 0.1}

    def costs(self, state: Any, control: Any, crowd: Crowd) -> dict[str, Array]:
        gap = 0.3 + 0.6 * SHARE - 0.3 * crowd["storage"] - state.storage
        return {"backhaul": control.download**2 / 2, "misses": (2 + 4 * SHARE) * gap**2}


def policy_of(solution: femcache.Solution) -> Any:
    def policy(time: float, state: Any, _: Any) -> Any:
        return solution.control(time, clamp=True, **{x: getattr(state, x) for x in solution.axes})

    return policy


if __name__ == "__main__":
    options = femcache.script_parser(__file__, __doc__).parse_args()
    paces, nodes = ([0.25, 1, 4], 2000) if options.small else ([1 / 16, 0.25, 1, 4, 16], 20_000)
    case = femcache.read_case("flash-crowd", {"states.flash.initial": [1 - SHARE, SHARE]})
    if options.small:
        case = case.updated({"states.storage.cells": 40, "solver.estimate_error": False})
    ideas = {
        "plans for the mean": {"model": Averaged(), "states.flash": None},
        "takes the state to last": {"model.onset": 0.0, "model.ending": 0.0},
    }
    rivals = {name: policy_of(femcache.solve(case, overrides=keys)) for name, keys in ideas.items()}
    savings: dict[str, list[tuple[float, float]]] = {name: [] for name in rivals}
    for pace in paces:
        true = femcache.solve(case, overrides={"model.onset": 0.8 * pace, "model.ending": 2 * pace})
        expecting = play(true, nodes)
        for name, policy in rivals.items():
            rival = play(true, nodes, policy=policy)
            saving, error = (100 * x / rival.cost for x in rival.minus(expecting))
            savings[name].append((saving, error))
            print(f"pace {pace:g}: {saving:.1f} ± {error:.1f}% cheaper than one that {name}")

    with report.figure(options.output / "flash_crowds") as axes:
        for k, (name, rows) in enumerate(savings.items()):
            lasting = [1 / (2 * pace) for pace in paces]
            axes.errorbar(
                lasting, *zip(*rows, strict=True), marker="o", label=name, **report.line_style(k)
            )
        axes.set(xscale="log", xlabel="mean length of a flash crowd", ylabel="cost saved (%)")
        axes.legend(title="against a network that")
