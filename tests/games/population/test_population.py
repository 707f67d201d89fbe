import functools

import numpy as np
import pytest
from conftest import UNCHECKED
from evidence import figure
from scipy import stats

import femcache
from femcache import FemcacheWarning, InputError
from femcache.games import baselines, nash_gap, play
from femcache.games.population.playing import density_distance
from femcache.models import State
from femcache.runs.response import deviation_gains

MODELS = ("udcn", "fran", "pricing", "lq")

OWN_MODEL = """
import numpy as np
from femcache.models import Model, Quadratic

class Own(Model):
    weight: float

    def drift(self, state):
        return -0.5 * state.storage, 1 + state.popularity

    def control_cost(self, state, crowd):
        return Quadratic(crowd["effort"], 1.0)

    def state_costs(self, state, crowd):
        return {"miss": self.weight * (1 - state.storage) ** 2, "rent": 0.1}

    def terminal_cost(self, state):
        return -state.storage

    def extra_aggregates(self, state, control, crowd, mean):
        return {"effort": mean(control**2 * state.popularity)}
"""


@functools.cache
def solved(name):
    cells = {"storage": 128} if "1d" in name else {"storage": 64, "channel": 20, "popularity": 20}
    if name == "lq-3d":
        cells = {"storage": 72, "channel": 20, "popularity": 24}
    return femcache.solve(
        name, overrides=UNCHECKED | {f"states.{a}.cells": n for a, n in cells.items()}
    )


def assert_agrees(solution, **options):
    outcome, cost = play(solution, 20_000, **options), solution.summary["cost"]
    assert outcome.stderr < 0.02 * abs(cost)
    assert abs(outcome.cost - cost) <= 4 * outcome.stderr + 0.01 * abs(cost)
    assert sum(outcome.parts.values()) == pytest.approx(outcome.cost)
    assert outcome.paid[-1] == pytest.approx(outcome.cost)
    return outcome


def assert_agrees_and_approaches(solution, **options):
    many = assert_agrees(solution, **options)
    few, some = (play(solution, nodes, runs=8, **options) for nodes in (25, 500))
    for axis in solution.axes:
        assert few.distances[axis] > 2 * some.distances[axis] > 2 * many.distances[axis]


@pytest.mark.parametrize("model", MODELS)
def test_nodes_reproduce_the_solve_in_one_dimension(model):
    assert_agrees_and_approaches(solved(f"{model}-1d"), steps=50)


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
def test_nodes_reproduce_the_solve_in_three_dimensions(model):
    assert_agrees(solved(f"{model}-3d"), steps=50)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize("model", MODELS)
def test_nodes_reproduce_the_examples(model, dimension):
    assert_agrees_and_approaches(femcache.solve(f"{model}-{dimension}d", overrides=UNCHECKED))


def test_a_barrier_that_jumps_between_two_stored_times():
    backhaul = {"times": [0.0, 0.333], "values": [2.0, 0.3], "between": "hold"}
    overrides = {"model.backhaul": backhaul, "model.terminal_weight": 6.0}
    assert_agrees(
        femcache.solve("udcn-1d", overrides=UNCHECKED | overrides | {"output.snapshots": 41})
    )


@pytest.mark.parametrize(
    ("name", "mesh"),
    [
        pytest.param("udcn-2d", {"mesh.simplices": True}, marks=pytest.mark.slow),
        ("fran-2d", {"states.storage.grading": {"at": [0.5]}}),
    ],
)
def test_other_meshes(name, mesh):
    cells = {"states.storage.cells": 48, "states.popularity.cells": 20}
    assert_agrees(femcache.solve(name, overrides=UNCHECKED | cells | mesh), steps=50)


def test_a_users_model_with_its_own_aggregate_and_a_schedule(tmp_path):
    (tmp_path / "own.py").write_text(OWN_MODEL)
    model = {"name": f"{tmp_path}/own.py:Own", "weight": {"times": [0, 1], "values": [0.5, 6.0]}}
    solution = femcache.solve(
        "fran-1d", overrides=UNCHECKED | {"model": model, "states.storage.cells": 64}
    )
    assert assert_agrees(solution, steps=50).parts["rent"] == pytest.approx(0.1)


def test_the_standard_error_counts_the_noise_in_the_aggregates():
    solution = solved("fran-1d")
    outcomes = [play(solution, 2000, seed, steps=10) for seed in range(10)]
    spread = play(solution, 2000, 99, runs=200, steps=10).stderr * np.sqrt(200)
    assert np.mean([outcome.stderr for outcome in outcomes]) == pytest.approx(spread, rel=0.25)
    # Taking nodes as independent would be far out here.
    assert outcomes[0]._costs[0].std() / np.sqrt(2000) < spread / 4


def test_one_node_is_its_own_crowd():
    alone = play(solved("pricing-1d"), 1, steps=20)
    assert np.isnan(alone.stderr)
    assert alone.aggregates["storage"][0, -1] == alone.final.storage[0, 0]
    assert alone.parts["sharing"] == 0
    assert play(solved("pricing-1d"), 1, runs=50, steps=20).stderr > 0


@pytest.mark.parametrize("degree", [1, 2])
def test_the_distance_is_wassersteins(degree):
    keys = {"solver.method": "galerkin", "solver.degree": 2, "states.storage.cells": 64}
    solution = (
        femcache.solve("udcn-1d", overrides=UNCHECKED | keys) if degree > 1 else solved("udcn-1d")
    )
    initial = stats.norm(0.3, 0.05)
    nodes = np.random.default_rng(0).uniform(0.2, 0.7, (1, 30))
    exact = stats.wasserstein_distance(nodes[0], initial.ppf((np.arange(9999) + 0.5) / 9999))
    assert density_distance(solution, "storage", 0.0, nodes) == pytest.approx(exact, rel=2e-3)


def test_the_density_distance_is_small_for_nodes_at_the_quantiles_of_degree_two():
    keys = {"solver.method": "galerkin", "solver.degree": 2, "states.storage.cells": 16}
    solution = femcache.solve("fran-1d", overrides=UNCHECKED | keys)
    nodes = solution.quantile("storage", (np.arange(4000) + 0.5) / 4000, 1.0)
    assert density_distance(solution, "storage", 1.0, nodes[None]) < 2e-4


@pytest.mark.slow
def test_few_stored_times_blur_a_jump_of_the_control():
    # Nodes at the quantiles of a game without noise leave no sampling error.
    shares = (np.arange(20_000) + 0.5) / 20_000
    start = State(1.0, 0.4, stats.truncnorm.ppf(shares, -3, 7, 0.3, 0.1)[None])

    def excess(snapshots):
        keys = {"states.storage.cells": 1024, "output.snapshots": snapshots}
        solution = femcache.solve("fran-1d", overrides=UNCHECKED | keys)
        return play(solution, len(shares), start=start).cost / solution.summary["cost"] - 1

    assert excess(101) == figure("blur.101") and abs(excess(801)) <= figure("blur.801")


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_policies_meet_the_same_noise():
    cells = {f"states.{axis}.cells": 12 for axis in State._fields}
    solution = femcache.solve("pricing-3d", overrides=UNCHECKED | cells)
    ours, again, other = (play(solution, 500, seed, steps=20) for seed in (1, 1, 2))
    random = play(solution, 500, 1, policy=baselines(solution.model)["random"], steps=20)
    assert ours.cost == again.cost != other.cost
    assert np.array_equal(ours.final.channel, random.final.channel)
    assert random.minus(ours).mean == pytest.approx(random.cost - ours.cost)
    assert random.minus(ours).stderr < random.minus(other).stderr


def test_the_deviators_gain_is_that_of_the_riccati_equation():
    """Raising the mean control by d adds k d c to the cost, for a gain of (k d)² tanh ω / 2rω."""
    solution = femcache.solve("lq-1d", overrides=UNCHECKED | {"model.congestion_cost": 0.5})
    model, crowd, shift = solution.model, solution.aggregates(), 0.4
    rate = np.sqrt(model.tracking_cost / model.control_cost_)
    exact = (model.congestion_cost * shift) ** 2 * np.tanh(rate) / (2 * model.control_cost_ * rate)
    none, some = deviation_gains(solution, [crowd, crowd | {"control": crowd["control"] + shift}])
    assert abs(none) < 1e-3 * exact
    assert some == pytest.approx(exact, rel=0.02)


def test_the_gap_falls_like_one_over_the_nodes():
    gaps = nash_gap(solved("lq-1d"), deviation_gains, (4, 256), runs=24, steps=50)
    assert np.log(gaps[4].mean / gaps[256].mean) / np.log(64) == pytest.approx(1, abs=0.25)


def test_stored_times_must_span_the_horizon_and_should_be_many():
    def stored(times):
        return femcache.solve(
            "lq-1d", overrides=UNCHECKED | {"output.times": times, "states.storage.cells": 48}
        )

    for times in ([0.0, 0.5], [0.5, 1.0], [0.0]):
        with pytest.raises(InputError, match=r"output\.times.*output\.snapshots"):
            play(stored(times))
    with pytest.warns(FemcacheWarning, match="up to 0.5 apart"):
        play(stored([0.0, 0.5, 1.0]), 10, steps=5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"nodes": 0}, "nodes = 0"),
        ({"nodes": 2.5}, "nodes = 2.5"),
        ({"nodes": 10**30}, "memory"),
        ({"steps": 10**15}, "memory"),
        ({"runs": -1}, "runs = -1"),
        ({"seed": -1}, "seed = -1"),
        ({"policy": lambda *_: np.nan, "steps": 2}, "cost is nan"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(InputError, match=message):
        play(solved("lq-1d"), **options)
