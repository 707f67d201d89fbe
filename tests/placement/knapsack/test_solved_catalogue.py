import numpy as np
import pytest
from conftest import ROOT, UNCHECKED
from scipy.optimize import linprog

import femcache
from femcache.models import State
from femcache.placement import Knapsack

COARSE = {"states.storage.cells": 24, "states.storage.initial.std": 0.15, "solver.tolerance": 1e-3}
COARSE |= UNCHECKED
UNEQUAL = [
    {"id": "a", "popularity": {"value": 0.5}, "size": 1e8},
    {"id": "b", "popularity": {"value": 0.3}, "size": 2e8},
    {"id": "twin", "popularity": {"value": 0.5}, "size": 1e8},
    {"id": "c", "popularity": {"value": 0.2}, "size": 5e7},
]
CASES = {
    "fran-1d": {"catalogue.contents": UNEQUAL},
    "udcn-1d": {"catalogue.zipf": {"contents": 3, "exponent": 1.0}},
    "pricing-1d": {"catalogue.zipf": {"contents": 3, "exponent": 1.0}, "model.popularity_gain": 2},
    "lq-1d": {"catalogue.zipf": {"contents": 3, "exponent": 1.0}, "states.storage.cells": 64},
    "fran-2d": {
        "catalogue.contents": [{"id": "a"}, {"id": "b", "size": 2e8}, {"id": "twin"}],
        "states.popularity.cells": 16,
    },
}


@pytest.fixture(scope="module", params=CASES)
def catalogue(request):
    return femcache.solve(request.param, overrides=COARSE | CASES[request.param])


def test_every_slot_is_the_optimum_and_fits(catalogue):
    """The problem is set up again, content by content, and given to SciPy."""
    rng = np.random.default_rng(1)
    sizes = Knapsack(catalogue, 1.0).sizes
    storage = rng.uniform(0.1, 0.4, (4, len(sizes)))
    capacity = storage @ sizes * [1.0, 1.1, 1.4, 20]
    knapsack = Knapsack(catalogue, capacity, slots=8)
    flat = all(solution.axes == ("storage",) for solution in catalogue.values())
    compared = full = 0
    for slot, (time, step) in enumerate(zip(knapsack.times, np.diff(knapsack.times), strict=False)):
        popularity = rng.uniform(0.2, 0.8, storage.shape)
        after, _ = knapsack.step(slot, storage, **({} if flat else {"popularity": popularity}))
        low, high, worth = np.empty((3, *storage.shape))
        for k, solution in enumerate(catalogue.values()):
            own = {} if flat else {"popularity": popularity[:, k]}
            state = State(**solution.case.states.frozen, **own, storage=storage[:, k])
            base, gain = solution.model.drift(state)
            control = solution.control(time, storage=state.storage, **own)
            low[:, k] = np.clip(state.storage + step * base, 0, 1)
            high[:, k] = np.clip(state.storage + step * (base + gain * control), 0, 1)
            values = solution.value(time + step, storage=np.array([low[:, k], high[:, k]]), **own)
            worth[:, k] = values[0] - values[1]
        for node, free in enumerate(capacity - low @ sizes):
            change = high[node] - low[node]
            if free >= 0:
                bounds = [(0, int(positive)) for positive in worth[node] > 0]
                best = linprog(
                    -worth[node], [sizes * change / sizes[0]], [free / sizes[0]], bounds=bounds
                )
                share = np.divide(
                    after[node] - low[node], change, out=0 * change, where=change != 0
                )
                assert share @ worth[node] == pytest.approx(-best.fun, rel=1e-6, abs=1e-9)
                compared += best.fun < 0
        assert np.all(after @ sizes <= capacity * (1 + 1e-12))
        full += np.isclose(after @ sizes, capacity).sum()
        storage = after
    assert compared > 2
    assert full > 0


@pytest.fixture(scope="module")
def alone():
    return femcache.solve("fran-1d", overrides={"states.storage.cells": 96})


def test_with_room_the_nodes_follow_the_density(alone):
    points, density = alone.marginal("storage", 0.0)
    knapsack = Knapsack({"only": alone}, 1e8, slots=200)
    storage = points[:, None]
    for slot in range(200):
        storage = knapsack.step(slot, storage).storage
    mean = np.average(storage[:, 0], weights=density)
    assert mean == pytest.approx(alone.summary["storage_mean_final"], abs=0.01)


def test_a_drift_may_vary_with_storage_and_time(tmp_path):
    (tmp_path / "leaky.py").write_text(
        "from femcache.models.fran import Fran\n"
        "class Leaky(Fran):\n"
        "    def drift(self, state):\n"
        "        return -self.discard_base * state.storage, 1.0\n"
    )
    model = {"model.name": f"{tmp_path}/leaky.py:Leaky", "model.requests": 0.0}
    model["model.discard_base"] = {"times": [0, 1], "values": [0.2, 0.6]}
    solution = femcache.solve("fran-1d", overrides=COARSE | model)
    after = Knapsack({"only": solution}, 1e8, slots=4).step(2, [[0.5], [1.0]]).storage
    assert after.ravel() == pytest.approx([0.45, 0.9])


def own_drift(folder, drift):
    (folder / "own.py").write_text(
        "from femcache.models.fran import Fran\n"
        "class Own(Fran):\n"
        "    def drift(self, state, crowd):\n"
        f"        return {drift}\n"
    )
    model = {"model.name": f"{folder}/own.py:Own", "model.requests": 0.0}
    return femcache.solve("fran-1d", overrides=COARSE | model)


def test_a_drift_may_read_the_crowd(tmp_path):
    solution = own_drift(tmp_path, "-0.4 * crowd['storage'], 1.0")
    for evict in (False, True):
        after = Knapsack({"only": solution}, 1e8, slots=4, evict=evict).step(2, [0.5]).storage
        assert after == pytest.approx(0.5 - 0.1 * solution.mean("storage", 0.5), abs=1e-4)


def test_a_control_that_empties_storage_is_refused(tmp_path):
    with pytest.raises(femcache.InputError, match="gain"):
        Knapsack({"only": own_drift(tmp_path, "0.0, -1.0")}, 1e8).step(0, [0.5])


def test_a_game_without_storage_is_refused():
    queue = femcache.solve(ROOT / "tests/fields/cases/offload.toml", overrides=UNCHECKED)
    with pytest.raises(femcache.InputError, match="'only' has no storage"):
        Knapsack({"only": queue}, 1.0)


def test_a_stationary_game_is_the_same_in_every_slot():
    steady = {"time.stationary": True, "time.discount": 1.0}
    solution = femcache.solve("fran-1d", overrides=COARSE | steady)
    knapsack, storage = Knapsack({"only": solution}, 1e8), np.linspace(0.1, 0.9, 5)[:, None]
    for slot in (0, 19):
        control = knapsack.step(slot, storage).control
        assert control == pytest.approx(solution.control(0.0, storage=storage)) and control.any()


@pytest.mark.parametrize(
    ("options", "slot", "storage", "message"),
    [
        ({"capacity": np.nan}, 0, [[0.0]], "capacity"),
        ({"capacity": [1e8, 1e8]}, 0, [[0.0]], "one for each node"),
        ({"capacity": 1e7}, 0, [[0.5]], "more than its capacity"),
        ({"sizes": [1, 2]}, 0, [[0.0]], "sizes"),
        ({"slots": 0}, 0, [[0.0]], "slots"),
        ({}, 20, [[0.0]], "from 0 to 19"),
        ({}, 0, [[np.nan]], "fractions"),
        ({}, 0, [[0.0, 0.0]], "fractions"),
    ],
)
def test_bad_input(alone, options, slot, storage, message):
    with pytest.raises(femcache.InputError, match=message):
        Knapsack({"only": alone}, **{"capacity": 1e8} | options).step(slot, storage)
