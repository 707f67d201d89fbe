"""What does it cost a city's stations to take the global mean for their neighbours' storage?

Stations stand evenly in a square. The one at (x, y) holds s of a content that is wanted there to
the extent d(x, y), most of all in the centre and in one suburb. It leans on ŝ, the mean storage of
the stations within its radio range:

    ds   = (u − s/2) dt + 0.1 dW
    cost = u²/2 + 6 (d − s − 0.8 ŝ)²

Kim et al. put the mean of the whole city in place of ŝ. Here every station follows the policy of
that simpler game, and pays the costs of the true one. That is compared with the true equilibrium.
"""

from typing import Any

import numpy as np

import femcache
from femcache import report
from femcache.models import Agent, Array, Crowd, Nonlocal, parameter


class Global(Agent):
    """The game with the global mean."""

    def controls(self) -> dict[str, tuple[Array, Array]]:
        return {"download": (-3.0, 3.0)}

    def drift(self, state: Any, control: Any, crowd: Crowd) -> dict[str, Array]:
        return {"storage": control.download - state.storage / 2}

    def volatility(self, state: Any) -> dict[str, Array]:
        return {"storage": 0.1}

    def costs(self, state: Any, control: Any, crowd: Crowd) -> dict[str, Array]:
        centre = np.exp(-((state.x - 0.4) ** 2 + (state.y - 0.4) ** 2) / 0.06)
        suburb = np.exp(-((state.x - 0.8) ** 2 + (state.y - 0.75) ** 2) / 0.03)
        gap = 0.4 + centre + 0.6 * suburb - state.storage - 0.8 * self.neighbours(crowd)
        return {"backhaul": control.download**2 / 2, "misses": 6 * gap**2}

    def neighbours(self, crowd: Crowd) -> Array:
        return crowd["storage"]


class Local(Global):
    """The game with the neighbours in range."""

    reach: float = parameter("Range of the radio.", "side of the city", default=0.15)

    def aggregates(self, state: Any, control: Any) -> dict[str, Array]:
        def heard(here: Any, there: Any) -> Array:
            return np.hypot(here.x - there.x, here.y - there.y) < self.reach

        held, stations = (Nonlocal(each, "x", "y", kernel=heard) for each in (state.storage, 1.0))
        return {"held": held, "stations": stations}

    def neighbours(self, crowd: Crowd) -> Array:
        return crowd["held"] / crowd["stations"]


if __name__ == "__main__":
    options = femcache.script_parser(__file__, __doc__).parse_args()
    cells, reaches = (10, [0.15, 0.6]) if options.small else (24, [0.05, 0.15, 0.3, 0.45, 0.6, 0.9])
    side = {"range": [0, 1], "cells": cells, "unit": "side of the city"}
    storage = {"range": [-0.4, 1.4], "cells": 36, "initial": {"mean": 0.3, "std": 0.1}}
    tables = {"time": {"horizon": 2.0}, "states": {"x": side, "y": side, "storage": storage}}
    plan = femcache.solve(tables | {"model": Global()})

    class Planned(Local):
        def policies(self, state: Any, crowd: Crowd) -> dict[str, dict[str, Array]]:
            return {"global": {"download": plan.control(self.time, clamp=True, **vars(state))}}

    excess, errors, shown = [], [], {}
    for reach in reaches:
        true = femcache.solve(tables | {"model": Local(reach=reach)})
        kim = femcache.solve(tables | {"model": Planned(reach=reach), "game": {"policy": "global"}})
        excess.append(100 * (ratio := kim.summary["cost"] / true.summary["cost"]) - 100)
        errors.append(100 * ratio * (kim.summary["cost_error"] + true.summary["cost_error"]))
        print(f"range {reach:g}: the global mean costs {excess[-1]:.1f} ± {errors[-1]:.1f}% more")
        shown = (
            {"planned for the neighbours": true, "for the global mean": kim}
            if reach == 0.15
            else shown
        )

    with report.figure(options.output / "city", columns=3) as (*maps, curve):
        places = np.linspace(0, 1, 101)
        for axes, (title, solution) in zip(maps, shown.items(), strict=True):
            held, stations = (
                solution.crowd(name, 1.0, x=places, y=places[:, None])
                for name in ("held", "stations")
            )
            image = axes.imshow(
                held / stations, origin="lower", extent=(0, 1, 0, 1), vmin=0, vmax=1
            )
            axes.set(title=title, xlabel="x", ylabel="y")
        maps[-1].figure.colorbar(image, ax=maps[-1], label="storage within 0.15, at time 1")
        curve.errorbar(reaches, excess, errors, marker="o")
        curve.set(xlabel="radio range (side of the city)", ylabel="cost of the global mean (%)")
