"""Small agents, stated by their methods alone."""

from pathlib import Path

import pytest

import femcache
from femcache.models import Agent

CASES = Path(__file__).parent / "cases"
SCHEMES = ("lattice", "galerkin")
LATTICE_FIRST = ("lattice", pytest.param("galerkin", marks=pytest.mark.slow))
UNIT = {"range": [0.0, 1.0]}


def agent(**methods):
    """By default its one control, u, costs its square over two, and moves nothing."""
    usual = {
        "controls": lambda self: {"u": (-3.0, 3.0)},
        "drift": lambda self, x, c, z: {},
        "costs": lambda self, x, c, z: {"effort": c.u**2 / 2},
    }
    return type("Stated", (Agent,), usual | methods | {"__module__": __name__})()


def case(model, states, horizon=1.0, **keys):
    """Keys have `__` for a dot. Without a horizon the game is stationary."""
    time = {"horizon": horizon} if horizon else {"stationary": True}
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    return femcache.read_case({"model": model, "time": time, "states": states}, overrides)


def solved(*arguments, **keys):
    solution = femcache.solve(case(*arguments, **keys))
    assert solution.summary["converged"], solution.warnings
    return solution


def shared(name, **keys):
    overrides = {key.replace("__", "."): value for key, value in keys.items()}
    return femcache.solve(CASES / f"{name}.toml", overrides=overrides)


def assert_cost(solution, exact, within=2e-3):
    """Both within a bound and within twice the error that is stated."""
    bound = min(within, 2 * solution.summary["cost_error"])
    assert abs(solution.summary["cost"] / exact - 1) <= bound, (solution.summary, exact)
