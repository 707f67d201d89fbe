"""What the demos of Kim et al. share.

The densities, power, noise, radius and discard rate are the paper's. It gives no path loss,
antennas, storage weight or reversion: here they are 4, 1, 0.5 and 1. Every demo runs the game as
printed, without a terminal cost, and with the terminal weight of 2 that the examples have.
"""

import math

import femcache
from femcache.games import Outcome, Policy, baselines, exported, play
from femcache.models import Radio

SETTINGS = {"as printed": 0.0, "with terminal cost": 2.0}
STATION_DENSITIES = (0.005, 0.02, 0.035, 0.05)
USER_DENSITIES = (1e-4, 2.5e-4)
POLICIES = ("mean field", "popularity-based", "random")


def radio(stations: float = 0.03, users: float = 1e-4) -> Radio:
    return Radio(
        station_density=stations,
        user_density=users,
        power_dbm=23.0,
        noise_dbm=-70.0,
        antennas=1,
        path_loss=4.0,
        radius=10 / math.sqrt(math.pi),
    )


def static_case(
    small: bool, weight: float, network: Radio, popularity: float, remaining: float = 0.7
) -> femcache.Case:
    """One content whose popularity stays as it is."""
    overrides = {
        "model.sinr": None,
        "model.radio": network.model_dump(),
        "model.neighbours": network.stations_in_reach,
        "model.terminal_weight": weight,
        "states.popularity.value": popularity,
        "states.storage.initial.mean": 1 - remaining,
        "states.storage.cells": 32 if small else 128,
        "solver.estimate_error": not small,
    }
    return femcache.read_case("udcn-1d", overrides)


def moving_case(
    small: bool, weight: float, network: Radio, popularity: float = 0.3
) -> femcache.Case:
    """One content whose popularity starts at its mean and fluctuates about it."""
    axis = {
        "range": [0.01, 1.0],
        "mean": popularity,
        "reversion": 1.0,
        "volatility": 0.1,
        "initial": {"mean": popularity, "std": 0.08 if small else 0.02},
        "cells": 16 if small else 96,
    }
    return static_case(small, weight, network, popularity).updated({"states.popularity": axis})


def policies(solution: femcache.Solution) -> dict[str, Policy]:
    others = baselines(solution.model)
    chosen = (exported(solution), others["popularity"], others["random"])
    return dict(zip(POLICIES, chosen, strict=True))


def run(small: bool, solution: femcache.Solution, policy: Policy) -> Outcome:
    """Play with the one seed that all policies share."""
    return play(solution, 200 if small else 5000, policy=policy, steps=25 if small else None)


def cut(ours: float, baseline: float) -> str:
    """The mean-field figure against the baseline's, in words."""
    return f"{100 * abs(1 - ours / baseline):.1f}% {'less' if ours <= baseline else 'more'}"
