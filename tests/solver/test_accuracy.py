"""The solver against exact solutions."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
from conftest import UNCHECKED
from evidence import row
from fields.stating import agent, solved
from scipy.integrate import quad
from scipy.optimize import brentq

import femcache
from femcache.runs.content import CheckedCase

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")


def fitted_order(cells, errors):
    return -np.polyfit(np.log(cells), np.log(np.abs(errors)), 1)[0]


@pytest.mark.parametrize(
    ("name", "cells", "grading"),
    [
        ("lq-1d", [64, 128, 256, 512], None),
        ("lq-1d", [48, 96, 192], {"at": [0.4], "ratio": 3, "width": 0.15}),
        pytest.param("lq-1d", [192, 384, 768], {"adaptive": True}, marks=pytest.mark.slow),
        ("lq-2d", [48, 96, 192], None),
        ("lq-3d", [36, 54, 81], None),
    ],
)
def test_lq_converges_at_second_order(riccati, name, cells, grading):
    case = femcache.read_case(
        name,
        {"states.storage.grading": grading, "output.snapshots": 2},
    )
    exact, errors = riccati(case), []
    for count in cells:
        sizes = {f"states.{axis}.cells": count // 3 for axis in case.states.meshed}
        if grading and "adaptive" in grading:  # or the steps' error would cancel that of its cells
            sizes |= {"time.steps": 8 * count, "solver.tolerance": 1e-9}
        summary = femcache.solve(
            case, overrides=UNCHECKED | sizes | {"states.storage.cells": count}
        ).summary
        errors.append([summary[key] - exact[key] for key in ("cost", "storage_mean_final")])
    assert min(fitted_order(cells, column) for column in np.transpose(errors)) >= 1.8
    if grading is None:
        assert fitted_order(cells, np.transpose(errors)[0]) == row("lattice-orders", name)["order"]


def test_channel_and_storage_with_graded_channel(riccati):
    grading = {"at": [0.95], "width": 0.2}
    overrides = {"states.popularity.value": 0.45, "states.channel.grading": grading}
    solution = femcache.solve("lq-3d", overrides=UNCHECKED | overrides)
    assert solution.axes == ("channel", "storage")
    assert solution.summary["cost"] == pytest.approx(riccati(solution.case)["cost"], rel=1e-3)


def udcn_control(model, time, popularity, backhaul):
    """Away from the walls the value is linear in storage, so c̄ solves one equation at each time."""
    slope = model["storage_weight"] * (1 - time) - model["terminal_weight"]
    crowding = model["neighbours"] / (model["capacity"] * model["similar_contents"])
    weight = 1 / (np.log1p(model["sinr"]) * popularity)
    size = model["file_size"]

    def answer(mean):
        return max(
            backhaul / size + weight * (1 + crowding * mean) * model["capacity"] / (size * slope), 0
        )

    return brentq(lambda mean: answer(mean) - mean, 0, backhaul / size)


@pytest.mark.parametrize(
    ("overrides", "backhaul"),
    [
        ({}, lambda t: 1.0),
        ({"model.file_size": 0.7, "model.capacity": 1.3, "model.backhaul": 1.1}, lambda t: 1.1),
        ({"model.backhaul": {"times": [0, 1], "values": [1.2, 0.8]}}, lambda t: 1.2 - 0.4 * t),
    ],
)
def test_udcn_matches_its_closed_form(overrides, backhaul):
    solution = femcache.solve("udcn-1d", overrides=UNCHECKED | overrides)
    model = solution.case.model

    def control(time):
        return udcn_control(model, time, 0.4, backhaul(time))

    times = np.array([0.1, 0.5, 0.9])
    expected = [control(time) for time in times]
    assert min(expected) > 0.05
    assert solution.control(times, storage=0.35) == pytest.approx(expected, abs=1e-5)
    moved = (model["file_size"] * quad(control, 0, 1)[0] - model["discard_rate"]) / model[
        "capacity"
    ]
    assert solution.summary["storage_mean_final"] == pytest.approx(0.3 + moved, abs=2e-5)
    assert solution.summary["storage_std_final"] == pytest.approx(0.05, abs=2e-5)


def test_udcn_as_printed_caches_nothing():
    solution = femcache.solve("udcn-1d", overrides=UNCHECKED | {"model.terminal_weight": 0})
    assert np.all(solution.field("control") == 0)


def test_popularity_follows_its_ornstein_uhlenbeck_law():
    solution = femcache.solve("udcn-2d", overrides=UNCHECKED | {"states.storage.cells": 32})
    decay = np.exp(-solution.times)
    std = np.sqrt(0.08**2 * decay**2 + 0.1**2 / 2 * (1 - decay**2))
    assert solution.mean("popularity") == pytest.approx(0.5 - 0.2 * decay, abs=5e-4)
    assert solution.std("popularity") == pytest.approx(std, abs=5e-4)


def test_drained_caches_pile_up_at_the_wall():
    overrides = {"model.terminal_weight": 0, "model.discard_rate": 0.3, "states.storage.cells": 400}
    summary = femcache.solve("udcn-1d", overrides=UNCHECKED | overrides).summary
    # Half the population has reached 0, so the mean is that of a normal's positive part.
    assert summary["storage_mean_final"] == pytest.approx(0.05 / np.sqrt(2 * np.pi), abs=1e-4)


@pytest.mark.slow
def test_a_crowd_that_leaves_the_wall_bit_by_bit_is_an_equilibrium():
    overrides = {
        "model.backhaul": 2.0,
        "model.discard_rate": 0.8,
        "model.storage_weight": 1.4,
        "model.terminal_weight": 7.0,
        "model.neighbours": 2,
        "time.horizon": 5.0,
    }
    coarse, solution = (
        femcache.solve("udcn-1d", overrides=UNCHECKED | overrides | {"states.storage.cells": cells})
        for cells in (64, 256)
    )
    assert solution.mean("storage", 2.0) < 1e-6 and solution.mean("storage", 5.0) > 0.9
    assert coarse.summary["converged"] and solution.summary["converged"]
    # The control jumps, so the order is only first; with an unmixed wall the gain does not fall.
    assert 0 < solution.summary["exploitability"] < coarse.summary["exploitability"] / 2 < 5e-3


@pytest.mark.parametrize("volatility", [0.3, 5.0])
def test_strong_noise_keeps_a_narrow_density_positive(volatility):
    overrides = {"states.storage.volatility": volatility, "states.storage.initial.std": 1e-4}
    summary = femcache.solve(
        "pricing-1d", overrides=UNCHECKED | overrides | {"states.storage.cells": 96}
    ).summary
    assert summary["density_min"] >= 0 and summary["mass_error"] < 1e-9


def test_exploitability_of_a_wrong_policy_is_its_exact_loss():
    """Without tracking, the best control is −c̄ / 2. Any other loses half its distance squared."""
    keys = {"tracking_cost": 0.0, "congestion_cost": 0.5, "control_cost": 1.0}
    case = femcache.read_case("lq-1d", {f"model.{key}": x for key, x in keys.items()})
    with closing(CheckedCase.checked(case, 1, 1e9).plan.discretise(MPI.COMM_SELF)) as game:
        realised = game.respond({"control": np.full(game.steps, 0.4)}).flow.aggregates
        assert realised["control"] == pytest.approx(-0.2)
        obeying, best = game.costs(realised)
    assert (obeying - best, best) == pytest.approx((0.3**2 / 2, -(0.1**2) / 2), rel=1e-6)


def test_an_accuracy_refines_for_a_deviation_only_along_an_axis_without_cells():
    """Agents gather as exp(−3t), which the cost and the mean do not feel."""
    model, start = agent(drift=lambda self, x, c, z: {"x": -3 * x.x}), {"mean": 0.0, "std": 0.2}
    axis = {"range": [-1.0, 1.0], "initial": start}
    free, given = (
        solved(model, {"x": axis | more}, solver__accuracy=1e-4).summary
        for more in ({}, {"cells": 32})
    )
    assert free["x_std_final"] == pytest.approx(0.2 * np.exp(-3), rel=0.02)
    assert given["x_cells"] < free["x_cells"] / 4
