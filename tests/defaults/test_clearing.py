"""A price that rises by the excess demand is an aggregate that reads itself."""

import numpy as np
import pytest
from fields.stating import agent, case, solved

import femcache
from femcache.models import Conditional

LINE = {"x": {"range": [-1.5, 2.0], "initial": {"mean": 0.0, "std": 0.2}}}


def supply(time):
    return 0.5 * np.sin(2 * np.pi * time)


def market(price):
    return agent(
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": 0.2},
        costs=lambda self, x, c, z: {"all": c.u * (c.u / 2 + z["p"]) + (x.x - 0.5) ** 2 / 2},
        aggregates=lambda self, x, c, z: {"p": price(z["p"], c.u - supply(self.time))},
    )


@pytest.mark.parametrize("speed", [1e-5, 1.0, 100.0])
def test_the_market_clears_at_any_speed_of_the_price(speed):
    means = solved(market(lambda p, excess: p + speed * excess), LINE).aggregates()
    time = means["time"]
    assert means["u"] == pytest.approx(supply(time), abs=1e-3)
    # The mean agent obeys p + u = −∫ (x − 1/2) dt from now to the horizon.
    ahead = (1 - time + np.sin(2 * np.pi * time) / 2 / np.pi) / 4 / np.pi - (1 - time) / 2
    assert means["p"] == pytest.approx(-supply(time) - ahead, abs=2e-3)


def test_a_market_that_cannot_clear_is_not_converged():
    beyond = case(market(lambda p, excess: p + 100 * (excess - 4)), LINE, solver__max_iterations=60)
    assert not femcache.solve(beyond).summary["converged"]


def test_a_solve_starts_from_a_cleared_market():
    first = solved(market(np.add), LINE)
    again = femcache.solve(first.case, start=first).summary
    assert again["converged"] and again["iterations"] <= 3
    assert again["cost"] == pytest.approx(first.summary["cost"], rel=1e-5)


def test_a_price_for_each_place_clears_each():
    model = agent(
        costs=lambda self, x, c, z: {"all": c.u * (c.u / 2 + z["p"])},
        aggregates=lambda self, x, c, z: {"p": Conditional(z["p"] + 100 * (c.u - x.k), "k")},
    )
    solution = solved(model, {"k": {"values": [1, 2]}})
    assert solution.summary["cost"] == pytest.approx(-(1 + 4) / 4, rel=1e-4)


def test_huggetts_interest_rate_clears_the_bonds_and_is_below_the_discount():
    model = agent(
        controls=lambda self: {"c": (1e-3, 1.0)},
        drift=lambda self, x, c, z: {"a": x.y + z["r"] * x.a - c.c},
        switches=lambda self, x, c, z: {(0.1, 0.2): 1.2, (0.2, 0.1): 1.2},
        costs=lambda self, x, c, z: {"all": 1 / c.c},
        aggregates=lambda self, x, c, z: {"r": z["r"] - 0.1 * x.a},
    )
    wealth = {"range": [-0.15, 2.0], "initial": {"mean": 0.0, "std": 0.05}, "walls": "constrain"}
    states = {"y": {"values": [0.1, 0.2]}, "a": wealth}
    solution = solved(model, states, None, time__discount=0.05)
    means = {name: row[0] for name, row in solution.aggregates().items()}
    assert abs(means["a"]) < 1e-4 and 0 < means["r"] < 0.05
    assert abs(means["c"] - 0.15) < solution.summary["aggregates_error"]  # the mean income
