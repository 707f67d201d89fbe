"""Holding a draw to things that share no code with its scheme."""

from typing import NamedTuple

import numpy as np
from crosscheck.draws import case_of, features_of, mesh_keys

import femcache
from femcache.games import play
from femcache.models import Agent
from femcache.results import Catalogue

REFLECTED = "does not vanish at a constrained wall"
ROUNDING = 1e-5  # ten times the iteration's tolerance


class Verdict(NamedTuple):
    converged: bool
    misses: dict[str, float]
    """For each comparison, its largest difference over what the stated errors allow."""
    warnings: list[str]
    others: list[str]


def error_of(solution):
    cost = solution.summary["cost"]
    return abs(cost) * solution.summary["cost_error"] + ROUNDING * max(abs(cost), 1)


def solved(case, overrides, start):
    keys = overrides | {"solver.accuracy": None, "solver.check_stability": False}
    found = femcache.solve(case, overrides=keys, start=start)
    return found if found.summary["cost_error"] is not None else None


def against_scheme(solution, other):
    errors = solution.summary["aggregates_error"] + other.summary["aggregates_error"] + ROUNDING
    coarse, fine = sorted((solution, other), key=lambda each: each.summary["steps"])
    times, ends = coarse.aggregates()["time"], fine.aggregates()["time"][[0, -1]]
    times = times.clip(*ends)  # beyond its first and last middles, a curve is only held
    means, finer, apart = coarse.aggregates(times), fine.aggregates(times), 0.0
    model = solution.model
    ranges = model.controls() if isinstance(model, Agent) else {"control": model.control_range()}
    for name, ends in (ranges | {"storage": (0, 1)}).items():
        apart = max(apart, np.abs(means[name] - finer[name]).max() / np.ptp(ends))
    gap = abs(solution.summary["cost"] - other.summary["cost"])
    return {"cost": gap / (error_of(solution) + error_of(other)), "means": apart / errors}


def against_play(solution, seed):
    outcome = play(solution, nodes=2000, seed=seed)
    gap = abs(outcome.cost - solution.summary["cost"])
    return {"play": gap / (4 * outcome.stderr + error_of(solution))}


def against_nash(solution, nash):
    excess = solution.summary["cost"] - nash.summary["cost"]
    return {"nash": excess / (error_of(solution) + error_of(nash))}


def judge(seed):
    features, result = features_of(seed), femcache.solve(case_of(seed))
    misses, others = {}, []
    # Such a result is no answer to the constrained game, but the schemes and the nodes must agree.
    reflected = any(REFLECTED in each for each in result.warnings) and result.summary["cost_error"]
    if not (result.summary["converged"] or reflected):
        return Verdict(False, misses, result.warnings, others)
    scheme = "galerkin-2" if features["scheme"] == "lattice" else "lattice"
    # A planner who discounts minds the way to the steady state too, and one who pays a price, that.
    cheaper = features["social"] and not (features["stationary"] and features["discount"])
    for solution in result.values() if isinstance(result, Catalogue) else [result]:
        found = against_play(solution, seed)
        keys = mesh_keys(scheme, features["axes"]) | {"time.steps": None}
        if features["model"] != "Evicted" and (other := solved(solution.case, keys, solution)):
            found |= against_scheme(solution, other)
            others += other.warnings
        if cheaper and not solution.case.price:
            nash = solved(solution.case, {"game.objective": "nash"}, solution)
            found |= against_nash(solution, nash) if nash else {}
        misses |= {name: max(miss, misses.get(name, miss)) for name, miss in found.items()}
    return Verdict(True, misses, result.warnings, others)
