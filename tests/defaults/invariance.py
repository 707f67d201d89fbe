"""Drawn games, each stated twice in ways that may not change its answer."""

import numpy as np

import femcache
from femcache.models import Agent, Density, Jump, Nonlocal, parameter

CHANGES = ("axis", "cost", "aggregate", "time", "box", "idle axis", "idle mode", "penalty", "order")
EXTRAS = ("density", "kernel", "jump", "exit")
COUNT, WITH_EXTRAS = 200, 36
"""The plain draws, and those after them, in which each extra meets each change."""


class Drawn(Agent):
    """Agents steer x towards a target, which a noisy y may move, against the crowd's effort.

    The last six parameters are the units of the statement, and what it adds in vain.
    """

    effort: str = parameter("The shape of the control's cost.")
    target: float = parameter("Where x should be.")
    weight: float = parameter("Of the distance from there.")
    congestion: float = parameter("Price of the crowd's effort.")
    noise: float = parameter("Volatility of x.")
    pulse: float = parameter("When the distance costs ten times as much for a while; or -1.")
    extra: str = parameter("One of EXTRAS, or none.", default="")
    length: float = parameter("Of x.", default=1.0)
    money: float = parameter("Of the cost.", default=1.0)
    watt: float = parameter("Of the aggregate.", default=1.0)
    hour: float = parameter("Of the time.", default=1.0)
    box: float = parameter("By which a box that does not bind is widened.", default=1.0)
    penalty: float = parameter("Steepness of a cost where nobody goes.", default=0.0)

    def controls(self):
        reach = 6 * self.box if self.effort in ("quadratic", "curved") else 1.0
        return {"u": (0.0 if self.effort == "linear" else -reach, reach)}

    def drift(self, state, control, crowd):
        drifts = {"x": self.length * control.u - 0.5 * state.x}
        drifts |= {"y": -state.y} if hasattr(state, "y") else {}
        return {name: drift / self.hour for name, drift in drifts.items()}

    def volatility(self, state):
        noises = {"x": self.noise * self.length} | ({"y": 0.3} if hasattr(state, "y") else {})
        return {name: noise / self.hour**0.5 for name, noise in noises.items()}

    def aggregates(self, state, control):
        def near(here, there):
            return np.exp(-(((here.x - there.x) / self.length) ** 2) / 0.1)

        fields = {
            "density": Density("x", weight=self.watt * self.length / 10),
            "kernel": Nonlocal(self.watt / 2, "x", kernel=near),
        }
        return {"load": self.watt * control.u} | (
            {"near": fields[self.extra]} if self.extra in fields else {}
        )

    def jumps(self, state, control, crowd):
        return {"loss": Jump(1 / self.hour, x=state.x / 3)} if self.extra == "jump" else {}

    def exit_cost(self, state, crowd):
        return self.money / 2

    def costs(self, state, control, crowd):
        u, x, time = control.u, state.x / self.length, self.time / self.hour
        effort = {
            "quadratic": lambda: u**2 / 2,
            "curved": lambda: u**2 / 4 + u**4 / 4,
            "linear": lambda: 0.3 * u,
            "wells": lambda: u**2 / 2 + 0.2 * (1 - np.exp(-50 * u**2)),
        }[self.effort]()
        rush = 1 + 9 * ((time > self.pulse) & (time < self.pulse + 0.04)) if self.pulse > 0 else 1
        parts = {
            "effort": 0.2 + effort + self.congestion * u * crowd["load"] / self.watt,
            "distance": self.weight * rush * (x - self.target - getattr(state, "y", 0.0) / 2) ** 2,
            "crowding": crowd.get("near", 0.0) / self.watt,
            "penalty": self.penalty * np.maximum(x - 2.6, 0) ** 2,
        }
        return {name: self.money / self.hour * part for name, part in parts.items()}


def draw(seed):
    """The change, and the two cases."""
    random, change = np.random.default_rng(seed), CHANGES[seed % len(CHANGES)]
    efforts = ["quadratic", "curved"] + ["linear", "wells"] * (change != "box")
    stationary, galerkin = random.random() < 0.3, random.random() < 0.15
    game = {
        "effort": str(random.choice(efforts)),
        "target": random.uniform(0.4, 1.0),
        "weight": random.uniform(0.5, 3.0),
        "congestion": random.uniform(0.0, 1.0),
        "noise": float(random.choice([0.0, 0.1, 0.25], p=[0.2, 0.3, 0.5])) or 0.1 * galerkin,
        "pulse": random.uniform(0.1, 0.9) if random.random() < 0.3 and not stationary else -1.0,
    }
    if seed >= COUNT:
        game["extra"] = extra = EXTRAS[seed % len(EXTRAS)]
        game |= {"effort": efforts[seed % 5 % 2], "noise": game["noise"] or 0.25}
        stationary, galerkin = stationary and extra != "exit", galerkin and extra != "jump"
    mean, horizon, discount = random.uniform(0, 0.4), random.uniform(1, 2), random.choice([0, 0.5])
    moving = change == "order" or (random.random() < 0.2 and not galerkin)
    factor = 10 ** (random.choice([-1, 1]) * random.uniform(1, 6))

    def stated(length=1.0, hour=1.0, **units):
        initial = {"mean": mean * length, "std": 0.15 * length}
        y = {"range": [-1, 1], "cells": 10, "initial": {"mean": 0, "std": 0.25}}
        states = {"y": y} if moving else {}
        states["x"] = {"range": [-length, 3 * length], "initial": initial}
        if game.get("extra") == "exit":
            states["x"] |= {"range": [-0.3 * length, 3 * length], "walls": ["absorb", "reflect"]}
        time = {"stationary": True} if stationary else {"horizon": horizon * hour}
        return {
            "model": Drawn(**game, length=length, hour=hour, **units),
            "time": time | {"discount": float(discount) / hour},
            "states": states,
            "solver": {"method": "galerkin" if galerkin else "lattice"},
        }

    unit = {"axis": "length", "cost": "money", "aggregate": "watt", "time": "hour"}.get(change)
    vain = {"box": {"box": 10 ** random.uniform(1, 4)}, "penalty": {"penalty": 1e6}}
    other = stated(**({unit: factor} if unit else vain.get(change, {})))
    if change == "order":
        other["states"] = dict(reversed(other["states"].items()))
    elif change == "idle axis":
        idle = {"range": [0, factor], "cells": 4, "initial": {"mean": factor / 2, "std": factor}}
        other["states"]["z"] = idle
    elif change == "idle mode":
        other["states"]["kind"] = {"values": [0, 1], "initial": [0.3, 0.7]}
    return change, stated(), other


def figures(case):
    """Whether a case converges, and some figures in the plain units, each with its error bar."""
    solution, game = femcache.solve(case), case["model"]
    summary, errors = solution.summary, solution._aggregate_errors
    if not summary["converged"]:
        return None
    cost = summary["cost"] / game.money * (game.hour if "stationary" in case["time"] else 1)
    times = solution.aggregates()["time"]
    weights = np.gradient(times) if len(times) > 1 else None
    place = np.average(solution.aggregates()["x"], weights=weights)
    return {
        "cost": (cost, abs(cost) * summary["cost_error"]),
        "u": (summary["u_mean"], errors["u"]),
        "x": (place / game.length, errors["x"] / game.length),
    }


def misses(seed):
    """How far the two answers are apart, in their error bars; None unless both converge."""
    first, second = map(figures, draw(seed)[1:])
    if not (first and second):
        return None
    return {
        name: abs(one - second[name][0]) / (error + second[name][1])
        for name, (one, error) in first.items()
    }
