"""How the results in tests/results/format-2 and format-3 were written, apart from `galerkin`.

    PYTHONPATH=CHECKOUT python tests/release/write_stored.py FOLDER NAME...

CHECKOUT held commit 6f0b720 for `agent`, `upwind` and `script`, and 6e35461 for the others of
format 2. For those of format 3 it held the commit that added them. The results must never be
written again.
"""

import itertools
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

import femcache
from femcache import InputError
from femcache.models import Agent


class Cache(Agent):
    """Its stored copy imports `InputError` from `femcache.errors`, as that of any script does."""

    rate: float = 1.0

    def controls(self):
        if self.rate <= 0:
            raise InputError("the rate must be positive")
        return {"download": (0.0, self.rate)}

    def drift(self, state, control, crowd):
        return {"storage": control.download - 0.5 * state.storage}

    def costs(self, state, control, crowd):
        link = control.download**2 * (1 + crowd["download"])
        return {"link": link, "misses": 6 * (1 - state.storage) ** 2}


MODEL = """\
import numpy as np

from femcache.models import Model, Quadratic, parameter


class Stale(Model):
    weight: float = parameter("Cost of a miss.", default=4.0)

    def drift(self, state):
        return -0.5 * state.storage, 1.0

    def control_cost(self, state, crowd):
        return Quadratic(crowd["control"], 1.0)

    def state_costs(self, state, crowd):
        return {"misses": self.weight * state.popularity * (1 - state.storage) ** 2}


class LogNormal(Stale):
    def popularity_motion(self, x, axis):
        pull = axis.reversion * np.log(axis.mean / x) + axis.volatility**2 / 2
        return pull * x, axis.volatility * x
"""

AGENTS = """\
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import expit

from femcache.models import Agent


class Recorded(Agent):
    weight: float = 6.0

    def controls(self):
        return {"download": (0.0, 1.0)}

    def drift(self, state, control, crowd):
        return {"storage": control.download - 0.5 * state.storage}

    def volatility(self, state):
        return {"storage": 0.1}

    def switches(self, state, control, crowd):
        return {(0, 1): 0.5, (1, 0): 1.0}

    def aggregates(self, state, control):
        return {"held": expit(4 * state.storage - 2)}

    def costs(self, state, control, crowd):
        link = control.download**2 * (1 + crowd["held"])
        return {"link": link, "misses": np.where(state.flash, 2, 1) * self._misses(state.storage)}

    def _misses(self, storage):
        return self.weight * np.interp(storage, [0, 0.5, 1], [1, 0.25, 0])


class Unrecorded(Recorded):
    def _misses(self, storage):
        return self.weight * CubicSpline([0, 0.5, 1], [1, 0.25, 0])(storage)
"""

SMALL = {"states.storage.cells": 12, "states.storage.initial.std": 0.2, "output.snapshots": 3}
POPULARITY = {"range": [0.1, 0.9], "mean": 0.4, "reversion": 1.0, "volatility": 0.3, "cells": 4}
MOVING = {"states.popularity": POPULARITY | {"initial": {"mean": 0.4, "std": 0.25}}}
STORAGE = {"range": [0, 1], "initial": {"mean": 0.3}}
ZIPF = {"catalogue.zipf": {"contents": 2, "exponent": 1.0}}


def own(name):
    # A module's name, unlike a file's, leaves no absolute path in the result.
    return {"model": {"name": f"released_model:{name}"}} | MOVING


def own_agent(name, **keys):
    states = {"flash": {"values": [0, 1], "initial": [0.8, 0.2]}, "storage": STORAGE}
    model = {"name": f"released_agents:{name}", **keys}
    return {"model": model, "time": {"horizon": 1.0}, "states": states}


RAMP = {"times": [0.0, 0.5], "values": [3.0, 6.0]}
FORMAT_3 = {"output.snapshots": 11, "states.storage.cells": 24}
CASES = {
    "walls": ("udcn-1d", {"states.storage.initial": {"mean": 0.0, "std": 1e-4}}),
    "stationary": ("lq-1d", {"time.stationary": True, "time.discount": 0.5}),
    "social": ("fran-1d", {"game.objective": "social"}),
    "own": ("fran-1d", own("LogNormal")),
    "own-zipf": ("fran-1d", own("Stale") | ZIPF),
    "capacity": ("lq-capacity", {"states.storage.cells": 20}),
    "agent": ("flash-crowd", {}),
    "upwind": ("udcn-2d", MOVING | {"mesh.simplices": True, "solver.method": "upwind"}),
    "script": ({"model": Cache(), "time": {"horizon": 2.0}, "states": {"storage": STORAGE}}, {}),
    "mixtures": ("udcn-1d", FORMAT_3 | {"states.storage.initial": {"mean": 0.0, "std": 1e-4}}),
    "recorded": (own_agent("Recorded", weight=RAMP), FORMAT_3),
    "unrecorded": (own_agent("Unrecorded"), FORMAT_3),
}
UNFINISHED = {"unfinished": ("social", 4), "unfinished-capacity": ("capacity", 14)}
"""The case of each, and how often a checkpoint had been saved when it was interrupted."""


def solve(name, folder, **options):
    example, keys = CASES[name]
    return femcache.solve(example, folder, overrides=SMALL | keys, **options)


def interrupt(name, saves, folder):
    count, save = itertools.count(1), np.savez

    def counted(*arguments, **arrays):
        if next(count) > saves:
            raise KeyboardInterrupt
        save(*arguments, **arrays)

    with mock.patch("numpy.savez", counted), suppress(KeyboardInterrupt):
        solve(name, folder)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as code:
        Path(code, "released_model.py").write_text(MODEL)
        Path(code, "released_agents.py").write_text(AGENTS)
        sys.path.append(code)
        for name in sys.argv[2:]:
            if name in UNFINISHED:
                interrupt(*UNFINISHED[name], Path(sys.argv[1], name))
            else:
                solve(name, Path(sys.argv[1], name))
