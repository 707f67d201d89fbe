"""What a model may state beyond its costs."""

import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp
from scipy.stats import rayleigh, truncnorm

import femcache
from femcache import InputError, report
from femcache.games import play
from femcache.models.lq import LinearQuadratic

pytestmark = pytest.mark.filterwarnings("ignore:.*(oscillates|too coarse)")

SOCIAL = {"game.objective": "social"}


def riccati(carry, weight):
    """P(0) and ∫ P dt for ∫ c²/2 + weight y²/2 dt + weight y(1)², with dy = (carry y + c) dt."""
    back = solve_ivp(
        lambda _, y: [y[0] ** 2 - 2 * carry * y[0] - weight, -y[0]],
        (1, 0),
        [2 * weight, 0],
        rtol=1e-10,
    )
    return back.y[:, -1]


def carried_cost(social):
    """Deviations from the mean pay the same either way. Only the mean is planned, or is not."""
    curvature, integral = riccati(0, 1)
    spread = (curvature * 0.1**2 + integral * 0.2**2) / 2
    if social:
        return spread + riccati(0.8, 0.6**2)[0] * 0.3**2 / 2
    means = solve_bvp(
        lambda _, y: [0.8 * y[0] - y[1], -0.6 * y[0], (y[1] ** 2 + (0.6 * y[0]) ** 2) / 2],
        lambda start, end: [start[0] - 0.3, end[1] - 2 * 0.6 * end[0], start[2]],
        np.linspace(0, 1, 20),
        np.zeros((3, 20)),
        tol=1e-8,
    ).y[:, -1]
    return spread + means[2] + (0.6 * means[0]) ** 2


@pytest.mark.parametrize("social", [False, True])
def test_the_crowd_in_the_drift_and_the_terminal_cost(own, scheme, social):
    solution = own("Carried", scheme | (SOCIAL if social else {}), bare=True)
    assert carried_cost(True) < 0.99 * carried_cost(False)
    assert solution.summary["cost"] == pytest.approx(carried_cost(social), rel=3e-4)
    outcome = play(solution, 3000)
    assert abs(outcome.cost - carried_cost(social)) < 3 * outcome.stderr


def test_tolls_follow_the_chain_rule_through_a_models_own_means(own, scheme):
    keys = scheme | SOCIAL | {"model.congestion_cost": 0.5}
    direct, roundabout = own("LinearQuadratic", keys), own("Roundabout", keys)
    for key in ("cost", "storage_mean_final", "control_mean"):
        assert roundabout.summary[key] == pytest.approx(direct.summary[key], rel=2e-5)


def test_a_gain_may_be_negative(own, scheme):
    plain, mirrored = own("LinearQuadratic", scheme), own("Mirrored", scheme)
    assert mirrored.summary["cost"] == pytest.approx(plain.summary["cost"], rel=1e-6)
    assert mirrored.field("control") == pytest.approx(-plain.field("control"), abs=1e-4)


def test_the_time_is_a_schedule_that_rises_with_it(own, scheme):
    rising = {"model.target": {"times": [0.0, 1.0], "values": [0.0, 1.0]}}
    scheduled, timed = own("LinearQuadratic", scheme | rising), own("Timed", scheme)
    assert timed.summary["cost"] == pytest.approx(scheduled.summary["cost"], rel=1e-9)
    assert play(timed, 200).cost == pytest.approx(play(scheduled, 200).cost, rel=1e-6)


@pytest.mark.parametrize("name", ["Toll", "Flat"])
def test_a_linear_cost_gives_all_or_nothing(own, scheme, name):
    solution = own(name, scheme | {"states.storage.volatility": 0.0}, bare=True)
    # A node fetches until 0.3 before the end.
    assert solution.summary["cost"] == pytest.approx(0.7 - 0.7**2 / 2, rel=1e-3)
    assert solution.control([0.6, 0.8], storage=0.9) == pytest.approx([1, 0], abs=1e-6)


def test_log_normal_popularity(own, scheme):
    axis = {"range": [0.05, 2.5], "mean": 0.5, "reversion": 1.0, "volatility": 0.4, "cells": 40}
    keys = {"states.popularity": axis | {"initial": {"mean": 0.5, "std": 0.1}}}
    keys |= {"time.stationary": True, "states.storage.cells": 24}
    solution = own("LogNormal", scheme | keys, "lq-2d")
    variance = 0.4**2 / 2
    mean = 0.5 * np.exp(variance / 2)
    assert solution.mean("popularity", 0) == pytest.approx(mean, rel=3e-3)
    assert solution.std("popularity", 0) == pytest.approx(
        mean * np.expm1(variance) ** 0.5, rel=0.03
    )


@pytest.mark.parametrize("method", ["lattice", "galerkin"])
def test_a_rayleigh_channel_in_every_scheme_and_in_play(own, method):
    axis = {"range": [0.05, 3.5], "mean": 1.0, "reversion": 3.0, "volatility": 1.0, "cells": 48}
    keys = {
        "states.channel": axis | {"initial": {"mean": 1.0, "std": 0.3}},
        "solver.method": method,
    }
    keys |= {"states.storage.cells": 8}
    solution, law = own("Rayleigh", keys), rayleigh(scale=0.5**0.5)
    assert solution.mean("channel", 1) == pytest.approx(law.mean(), rel=0.01)
    assert solution.std("channel", 1) == pytest.approx(law.std(), rel=0.01)
    if method == "lattice":
        assert play(solution, 2000).final.channel.mean() == pytest.approx(law.mean(), abs=0.03)


def test_storage_noise_of_a_models_own_is_itos(own, scheme):
    solution = own("Shaky", scheme | {"states.storage.range": [0.0, 2.0]}, bare=True)
    square = truncnorm(-3, np.inf, 0.3, 0.1).moment(2)
    assert solution.summary["cost"] == pytest.approx(square * np.expm1(0.04) / 0.04, rel=1e-3)


def test_a_constraint_stops_paying_for_drift_that_is_lost(own, scheme):
    # The control earns, so at a reflecting wall a node would go on pushing.
    keys = scheme | {"states.storage.range": [0.0, 1.0], "states.storage.volatility": 0.0}
    keys |= {"model.tracking_cost": 0, "model.congestion_cost": 0, "model.max_control": 1}
    solution = own("Earning", keys | {"states.storage.walls": "constrain"})
    start = truncnorm(-3, 7, 0.3, 0.1)
    exact = start.expect(lambda s: (1 - s) ** 2 / 2 - (1 - s))
    assert solution.summary["cost"] == pytest.approx(exact, rel=5e-3)
    assert 0 < play(solution, 2000).cost - exact < 0.005  # a node that cheated would pay less
    assert own("Earning", keys).summary["cost"] == pytest.approx(-0.5, rel=1e-6)


def test_a_motion_may_vary_in_time(own, scheme):
    """With dx = (t − x) dt + 0.1 dW, the mean is t − 1 + (its start + 1) e^(−t)."""
    solution = own("Restless", scheme | {"states.storage.cells": 16}, "lq-2d")
    times = np.array([0.5, 1.0])
    assert solution.mean("popularity", times) == pytest.approx(
        times - 1 + 1.5 * np.exp(-times), rel=1e-3
    )


class Squared(LinearQuadratic):
    def extra_aggregates(self, state, control, crowd, mean):
        return {"power": mean(control**2)}

    def state_costs(self, state, crowd):
        return {"noise": crowd["power"] * state.storage}

    def terminal_cost(self, state, crowd):
        return 2 * (1 - crowd["storage"]) ** 2


def test_a_planner_prices_an_aggregate_that_is_not_linear_in_the_control(own, scheme):
    """All nodes act alike, so with the mean storage s they pay ∫ c² (1/2 + s) dt + 2 (1 − s)²."""
    solution = own("Squared", scheme | SOCIAL | {"model.name": f"{__file__}:Squared"})
    # A planner keeps c √(1/2 + s) constant, so the running cost is the square of this length.
    ends = np.linspace(0.3, 1, 1001)
    lengths = 2 / 3 * ((0.5 + ends) ** 1.5 - 0.8**1.5)
    assert solution.summary["cost"] == pytest.approx(
        min(lengths**2 + 2 * (1 - ends) ** 2), rel=1e-3
    )


@pytest.mark.parametrize(
    ("name", "keys", "message"),
    [
        ("Restless", {"time.stationary": True}, "stays the same, and it reads the time"),
        ("LogNormal", {}, r"popularity_motion overflows or is NaN at popularity = -0\.3"),
        ("Timed", {"time.stationary": True}, "stays the same, and it reads the time"),
        ("Mirrored", {"time.stationary": True, "output.times": [0.0]}, "has no times"),
        (
            "Mirrored",
            {"time.stationary": True, "model.target": {"times": [0.0], "values": [0.0]}},
            "model.target is a schedule",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(own, name, keys, message):
    with pytest.raises(InputError, match=message):
        own(name, keys, "lq-2d")


def test_a_parameter_called_time_is_still_a_parameter(tmp_path, recwarn):
    (tmp_path / "old.py").write_text(
        "from femcache.models.lq import LinearQuadratic\n"
        "class Old(LinearQuadratic):\n"
        "    time: float\n"
        "    def drift(self, state, scale=1.0):\n"
        "        return self.time * scale, 1.0\n"
    )
    keys = {"model.name": f"{tmp_path}/old.py:Old", "model.time": 0.0, "time.stationary": True}
    assert femcache.solve("lq-1d", overrides=keys).summary["cost"] == pytest.approx(0.04)
    assert not recwarn


def test_figures_take_the_cases_labels_as_text(own, tmp_path):
    labels = {"states.storage.label": "$charge", "states.storage.unit": "kWh"}
    solution = own("Mirrored", labels | {"states.storage.cells": 32})
    with report.figure(tmp_path / "labelled") as axes:
        report.plot_profiles(axes, solution)
    assert axes.get_xlabel() == r"\$charge (kWh)"
    assert solution.case.digest() == solution.case.updated(dict.fromkeys(labels)).digest()
