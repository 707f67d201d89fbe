"""Each kind of field, jump, wall and start, in a game with an exact answer."""

import numpy as np
import pytest
from fields.stating import LATTICE_FIRST, SCHEMES, UNIT, agent, assert_cost, shared, solved
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import femcache
from femcache.games import play
from femcache.models import Conditional, Density, Jump, Nonlocal
from meshes import shaken_file

pytestmark = pytest.mark.filterwarnings("ignore:.*oscillates")


def assert_played(solution, exact, nodes=8000):
    outcome = play(solution, nodes)
    assert outcome.cost == pytest.approx(exact, abs=4 * outcome.stderr + 2e-3 * abs(exact))


@pytest.mark.parametrize("method", LATTICE_FIRST)
def test_noise_takes_agents_out_through_both_walls(method):
    model = agent(
        volatility=lambda self, x: {"x": 0.5},
        costs=lambda self, x, c, z: {"waiting": 1 + c.u**2},
        aggregates=lambda self, x, c: {"staying": 1.0},
        exit_cost=lambda self, x, z: 2.0,
    )
    states = {"x": UNIT | {"walls": "absorb", "initial": {"mean": 0.3, "std": 0}}}
    solution = solved(model, states, time__discount=0.7, solver__method=method)
    odd = np.pi * np.arange(1, 200_000, 2)
    shares, rates = 4 / odd * np.sin(0.3 * odd), odd**2 / 8
    spent = (shares / (rates + 0.7)) @ -np.expm1(-rates - 0.7)
    remaining = shares @ np.exp(-rates)
    paid = 2 * (1 - remaining * np.exp(-0.7) - 0.7 * spent)
    assert_cost(solution, spent + paid)
    assert solution.cost_parts["exit"] == pytest.approx(paid, rel=5e-3)
    assert solution.summary["mass_final"] == pytest.approx(remaining, rel=0.01)
    assert solution.aggregates(0.5)["staying"] == pytest.approx(
        shares @ np.exp(-rates / 2), rel=0.01
    )
    assert solution.summary["x_mean_final"] == pytest.approx(solution.mean("x", 1.0), rel=1e-3)
    assert abs(solution.summary["exploitability"]) < 1e-6
    assert_played(solution, spent + paid)


@pytest.mark.parametrize("method", LATTICE_FIRST)
@pytest.mark.parametrize(("fine", "cost", "mass"), [(0.5, 0.875, 0.5), (1.5, 1.0, 1.0)])
def test_without_noise_only_those_leave_who_choose_to(method, fine, cost, mass):
    # Leaving takes the speed 1 and costs the fine plus the distance. Staying costs 1.
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u},
        costs=lambda self, x, c, z: {"all": 0.5 + c.u**2 / 2},
        exit_cost=lambda self, x, z: fine,
    )
    states = {"x": UNIT | {"walls": ["reflect", "absorb"]}}
    solution = solved(model, states, 2.0, solver__method=method)
    assert solution.summary["cost"] == pytest.approx(cost, rel=2e-3)
    assert solution.summary["mass_final"] == pytest.approx(mass, rel=0.02)
    assert_played(solution, cost)


@pytest.mark.parametrize("noise", [0.02, 0.2, lambda x: 0.2 + 0 * x.y])
def test_a_population_goes_round_a_ring(noise):
    model = agent(
        drift=lambda self, x, c, z: {"x": 1.3},
        volatility=lambda self, x: {"x": noise(x) if callable(noise) else noise},
        costs=lambda self, x, c, z: {"all": 1 + np.cos(2 * np.pi * x.x) + c.u**2},
    )
    ring = UNIT | {"walls": "periodic", "initial": {"mean": 0.95, "std": 0.1}}
    solution = solved(model, {"x": ring} | ({"y": UNIT | {"cells": 2}} if callable(noise) else {}))
    sigma = 0.2 if callable(noise) else noise

    def mean(t):
        return np.exp(-2 * np.pi**2 * (0.01 + sigma**2 * t)) * np.cos(2 * np.pi * (0.95 + 1.3 * t))

    assert_cost(solution, exact := 1 + quad(mean, 0, 1)[0])
    assert solution.summary["x_mean_final"] == pytest.approx(0.25, abs=0.01)
    assert solution.summary["x_std_final"] == pytest.approx(np.hypot(0.1, sigma), rel=0.02)
    assert_played(solution, exact)


def test_a_controlled_jump_between_the_vertices():
    model = agent(
        controls=lambda self: {"u": (0.0, 3.0)},
        jumps=lambda self, x, c, z: {"step": Jump(c.u, x=x.x + 0.37, y=0.25)},
        terminal_cost=lambda self, x, z: 5 - 3 * x.x,
    )
    start = {"initial": {"mean": 0.5, "std": 0.1}}
    solution = solved(model, {"x": {"range": [0, 5]} | start, "y": UNIT | {"cells": 6}})
    assert_cost(solution, exact := 5 - 1.5 - 1.11**2 / 2)
    assert solution.summary["x_std_final"] == pytest.approx(
        (0.01 + 1.11 * 0.37**2) ** 0.5, rel=0.02
    )
    assert solution.summary["y_mean_final"] == pytest.approx(0.25 + np.exp(-1.11) / 4, rel=0.01)
    assert_played(solution, exact)


@pytest.mark.parametrize("horizon", [pytest.param(1.0, marks=pytest.mark.slow), None])
def test_a_jump_to_where_the_crowd_is(horizon):
    model = agent(
        drift=lambda self, x, c, z: {"x": 1 - x.x},
        volatility=lambda self, x: {"x": 0.4},
        jumps=lambda self, x, c, z: {"gossip": Jump(2.0, x=z["x"])},
        costs=lambda self, x, c, z: {"apart": (x.x - z["x"]) ** 2 + c.u**2},
    )
    solution = solved(
        model, {"x": {"range": [-1, 2.5], "initial": {"mean": 0.2, "std": 0}}}, horizon
    )
    exact = 0.04 * (1 + np.expm1(-4) / 4) if horizon else 0.04  # the variance relaxes at the rate 4
    assert_cost(solution, exact)
    assert_played(solution, exact)


@pytest.mark.parametrize("horizon", [0.5, None])
@pytest.mark.parametrize("as_jumps", [pytest.param(False, marks=pytest.mark.slow), True])
def test_a_queue_of_a_thousand_lengths(as_jumps, horizon):
    def switches(self, x, c, z):
        rising = {(n, n + 1): 0.9 * (1 + c.u**2) for n in range(999)}
        return rising | {(n + 1, n): 1.0 for n in range(999)}

    def jumps(self, x, c, z):
        return {"in": Jump(0.9 * (1 + c.u**2), n=x.n + 1), "out": Jump(1.0, n=x.n - 1)}

    moves = {"jumps": jumps} if as_jumps else {"switches": switches}
    model = agent(costs=lambda self, x, c, z: {"waiting": x.n + c.u**2}, **moves)
    steady = 0.9 ** np.arange(1000)
    modes = {
        "values": list(range(1000)),
        "initial": (steady / steady.sum()).tolist() if horizon else None,
    }
    solution = solved(model, {"n": {key: x for key, x in modes.items() if x is not None}}, horizon)
    assert solution.summary["cost"] == pytest.approx(9 * (horizon or 1), rel=1e-3)
    assert len(solution._formulas.moves) == 2 and solution.marginal("n", 0)[1].shape == (1000,)


DISC = np.pi * 0.3**2 - 8 * 0.3**3 / 3 + 0.3**4 / 2  # of the pairs in a square, those within 0.3


@pytest.mark.parametrize(
    ("kernel", "cells", "within"),
    [
        (lambda a, b: np.hypot(a.x - b.x, b.y - a.y) < 0.3, 128, 5e-4),
        (lambda a, b: np.hypot(a.x / 0.3 - b.x / 0.3, a.y / 0.3 - b.y / 0.3) < 1, 20, 2e-3),
        (lambda a, b: np.asarray(np.hypot(a.x - b.x, a.y - b.y)) < 0.3, 20, 2e-3),
    ],
    ids=["convolution", "matrix", "unrecorded"],
)
def test_the_neighbours_within_a_range(kernel, cells, within):
    model = agent(
        aggregates=lambda self, x, c: {"near": Nonlocal(1.0, "y", "x", kernel=kernel)},
        costs=lambda self, x, c, z: {"all": z["near"] + c.u**2},
    )
    states = dict.fromkeys("xy", UNIT | {"cells": cells})
    solution = solved(model, states, solver__estimate_error=False, output__snapshots=2)
    assert solution.summary["cost"] == pytest.approx(DISC, rel=within)
    assert solution.crowd("near", 0, x=0.5, y=0.5) == pytest.approx(np.pi * 0.09, rel=within)


@pytest.mark.parametrize("method", LATTICE_FIRST)
def test_fields_over_the_modes_too(method):
    # Kind 1 lies at x with the density 2x, and kind 3 evenly. Only the other kind is heard.
    def aggregates(self, x, c):
        def heard(a, b):
            return (a.kind != b.kind) * (a.x - b.x) ** 2 * a.kind

        return {
            "own": Density("x", "kind"),
            "share": Density("kind", weight=x.x),
            "mix": Conditional(x.kind, "x"),
            "others": Nonlocal(x.x, "kind", "x", kernel=heard),
        }

    model = agent(
        aggregates=aggregates, initial_density=lambda self, x: np.where(x.kind == 1, 2 * x.x, 3.0)
    )
    states = {"kind": {"values": [1, 3]}, "x": UNIT | {"cells": 32}}
    solution, x = solved(model, states, solver__method=method), np.linspace(0.1, 0.9, 5)
    assert solution.crowd("own", 0.5, kind=1, x=x) == pytest.approx(x / 2, rel=1e-3)
    assert solution.crowd("share", 0.5, kind=[1, 3]) == pytest.approx([1 / 6, 3 / 8], rel=1e-3)
    assert solution.crowd("mix", 0.5, x=x) == pytest.approx((2 * x + 9) / (2 * x + 3), rel=1e-3)
    others = 3 * (x**2 / 6 - x / 4 + 1 / 10)
    assert solution.crowd("others", 0.5, kind=3, x=x) == pytest.approx(others, rel=0.02)
    assert solution.mean("x", 0.5, kind=1) == pytest.approx(2 / 3, rel=1e-3)
    assert solution.std("x", 0.5, kind=3) == pytest.approx(12**-0.5, rel=2e-3)
    assert solution.marginal("x", 0.5, kind=3)[1] == pytest.approx(0.75)
    played = play(solution, 20_000, steps=2).aggregates
    for name, means in solution.aggregates().items():
        assert name in ("time", "u") or played[name][0, 1] == pytest.approx(means[0], rel=0.03)


def roaming(costs, **fields):
    return agent(
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": 0.3},
        initial_density=lambda self, x: 1.2 + np.cos(np.pi * x.x),
        aggregates=lambda self, x, c: {name: field(x, c) for name, field in fields.items()},
        costs=lambda self, x, c, z: {"all": c.u**2 / 2 + 4 * (x.x - 0.7) ** 2 + costs(x, c, z)},
    )


def lopsided(a, b):
    return np.exp(-20 * (a.x - b.x - 0.1) ** 2)


PLANNED = {
    "density": (
        roaming(lambda x, c, z: 0.2 * z["m"] ** 2, m=lambda x, c: Density("x")),
        roaming(lambda x, c, z: 0.6 * z["m"] ** 2, m=lambda x, c: Density("x")),
    ),
    "unrecorded": (
        roaming(
            lambda x, c, z: CubicSpline([0, 1, 2, 3], [0, 0.2, 0.8, 1.8])(z["m"]),
            m=lambda x, c: Density("x"),
        ),
        roaming(lambda x, c, z: 0.6 * z["m"] ** 2, m=lambda x, c: Density("x")),
    ),
    "kernel": (
        roaming(lambda x, c, z: z["k"], k=lambda x, c: Nonlocal(1.0, "x", kernel=lopsided)),
        roaming(
            lambda x, c, z: z["k"],
            k=lambda x, c: Nonlocal(1.0, "x", kernel=lambda a, b: lopsided(a, b) + lopsided(b, a)),
        ),
    ),
    "conditional": (  # the toll on the mean speed c is c, for each unit above it
        roaming(lambda x, c, z: 0.2 * c.u * z["c"], c=lambda x, c: Conditional(c.u, "x")),
        roaming(lambda x, c, z: 0.2 * c.u**2),
    ),
}


@pytest.mark.parametrize(
    ("name", "horizon", "method"),
    [
        *((name, 1.0, "lattice") for name in PLANNED),
        pytest.param("density", 1.0, "galerkin", marks=pytest.mark.slow),
        pytest.param("density", None, "lattice", marks=pytest.mark.slow),
        pytest.param("density", None, "galerkin", marks=pytest.mark.slow),
    ],
)
def test_the_social_optimum_is_the_equilibrium_of_the_marginal_cost(name, horizon, method):
    states = {"x": UNIT | {"cells": 64 if method == "lattice" else 32}}
    keys = {"solver__method": method, "solver__estimate_error": False}
    social = solved(PLANNED[name][0], states, horizon, game__objective="social", **keys)
    marginal = solved(PLANNED[name][1], states, horizon, **keys)
    gaps = np.abs(social.field("u") - marginal.field("u"))  # the controls reach 1.4
    assert gaps.mean() < 1e-3 and gaps.max() < 0.02
    assert social.summary["cost"] == pytest.approx(sum(social.cost_parts.values()), rel=1e-3)
    assert (
        social.summary["cost"] < solved(PLANNED[name][0], states, horizon, **keys).summary["cost"]
    )


@pytest.mark.parametrize("method", LATTICE_FIRST)
def test_a_planner_of_agents_who_leave_pays_no_toll_in_the_end(method):
    # The income is u (1 − u − 0.8 ū), so the planner acts as agents who met 1.6 ū would.
    social = shared("depletion", game__objective="social", solver__method=method)
    nash = type(social.model)

    class Marginal(nash):
        def costs(self, state, control, crowd):
            return super().costs(state, control, {"sell": 2 * crowd["sell"]})

    states = social.case.tables()["states"]
    marginal = solved(Marginal(), states, 2.0, solver__method=method)
    assert social.summary["sell_mean"] == pytest.approx(marginal.summary["sell_mean"], rel=1e-4)
    assert social.summary["cost"] == pytest.approx(sum(social.cost_parts.values()), rel=2e-3)


def regulator(**methods):
    return agent(
        drift=lambda self, x, c, z: {"x": c.u},
        volatility=lambda self, x: {"x": 0.4},
        costs=lambda self, x, c, z: {"all": (c.u**2 + x.x**2) / 2},
        **methods,
    )


@pytest.mark.parametrize("method", SCHEMES)
@pytest.mark.parametrize("horizon", [1.0, None])
def test_the_cost_and_the_exploitability_of_a_rule(method, horizon):
    # The gain 2 keeps the variance at 0.04. The best is 1 for ever, or else tanh of the time left.
    model = regulator(policies=lambda self, x, z: {"hard": {"u": -2 * x.x + z["u"] / 2}})
    states = {"x": {"range": [-1.4, 1.4], "initial": {"mean": 0, "std": 0.2}}}
    solution = solved(model, states, horizon, game__policy="hard", solver__method=method)
    best = 0.02 * np.tanh(1) + 0.08 * np.log(np.cosh(1)) if horizon else 0.08
    assert_cost(solution, 0.1)
    assert solution.summary["exploitability"] == pytest.approx(0.1 / best - 1, rel=0.02)
    assert solution.control(0, x=0.5) == pytest.approx(-1, abs=1e-4)
    assert_played(solution, 0.1)


def test_a_rule_gives_way_at_a_constrained_wall():
    model = agent(
        drift=lambda self, x, c, z: {"x": c.u - 1},
        policies=lambda self, x, z: {"fill": {"u": 2.0}},
    )
    states = {"x": UNIT | {"walls": ["reflect", "constrain"]}}
    solution = solved(model, states, game__policy="fill")
    assert solution.summary["cost"] == pytest.approx(2 * 0.5 + 0.5 * 0.5, rel=2e-3)
    assert_played(solution, 1.25)


@pytest.mark.parametrize("policy", ["idle", "hold", "popularity"])
def test_a_model_s_baselines_are_policies_too(policy):
    solution = femcache.solve("udcn-1d", overrides={"game.policy": policy})
    assert solution.summary["exploitability"] > 1e-3
    assert_played(solution, solution.summary["cost"])


@pytest.mark.parametrize("method", SCHEMES)
def test_a_transition_from_a_steady_state_stays_there(method):
    states = {"x": {"range": [-1.4, 1.4], "cells": 64}}
    steady = solved(regulator(), states, None, solver__method=method)
    model = regulator(
        initial_density=lambda self, x: steady.density(0, x=x.x),
        terminal_cost=lambda self, x, z: steady.value(0, x=x.x),
    )
    onward = solved(model, states, solver__method=method)
    assert onward.summary["cost"] == pytest.approx(0.08, rel=5e-3)
    assert onward.std("x") == pytest.approx(0.08**0.5, rel=5e-3)


def test_an_aggregate_that_reads_itself():
    def aggregates(self, x, c, z):
        return {"a": 1 - 3 * z["a"] * x.x, "b": 2 * z["a"], "c": z["b"] + z["x"], "d": z["c"] ** 2}

    model = agent(aggregates=aggregates, costs=lambda self, x, c, z: {"all": z["d"] + c.u**2})
    solution = solved(model, {"x": UNIT}, solver__tolerance=1e-8)
    assert solution.summary["cost"] == pytest.approx(1.3**2, rel=1e-5)
    assert play(solution, 20_000, steps=2).cost == pytest.approx(1.3**2, rel=0.01)


@pytest.mark.parametrize(
    ("refine", "within"), [(0, 0.02), pytest.param(1, 0.005, marks=pytest.mark.slow)]
)
def test_fields_exits_and_a_start_on_an_irregular_mesh(tmp_path, refine, within):
    def aggregates(self, x, c):
        near = Nonlocal(
            x.y, "x", "y", kernel=lambda a, b: np.exp(-8 * (a.x - b.x) ** 2 - a.y * b.y)
        )
        return {"m": Density("x", "y"), "along": Conditional(c.u, "y"), "near": near}

    model = agent(
        drift=lambda self, x, c, z: {"x": c.u, "y": 0.3 - x.y},
        volatility=lambda self, x: {"x": 0.3, "y": 0.3},
        initial_density=lambda self, x: x.y * (1 - x.x**2),
        aggregates=aggregates,
        costs=lambda self, x, c, z: {"all": c.u * (c.u + z["along"]) / 2 + z["m"] / 4 + z["near"]},
        exit_cost=lambda self, x, z: 0.2 * x.y + z["x"] / 4,
        terminal_cost=lambda self, x, z: 0.2 * x.y + z["x"] / 4,
    )
    states = {"x": UNIT | {"cells": 32, "walls": ["reflect", "absorb"]}, "y": UNIT | {"cells": 32}}
    keys = {"solver__estimate_error": False, "solver__check_stability": False}
    box = solved(model, states, 0.5, **keys).summary
    keys |= {"mesh__refine": refine}
    own = solved(model, states, 0.5, mesh__file=shaken_file(tmp_path, "triangle", [12, 12]), **keys)
    for key in ("cost", "mass_final", "x_mean_final", "y_std_final"):
        assert own.summary[key] == pytest.approx(box[key], rel=within), key


@pytest.mark.parametrize("axes", [("k",), ("k", "x")])
def test_a_rare_mode_has_its_own_conditional_mean(axes):
    model = agent(
        aggregates=lambda self, x, c: {"own": Conditional(c.u, *axes)},
        costs=lambda self, x, c, z: {"all": (c.u - x.k) ** 2 + 1e6 * x.k * z["own"]},
    )
    states = {"k": {"values": [0, 1], "initial": [1 - 1e-6, 1e-6]}, "x": UNIT}
    assert_cost(solved(model, states), 1.0)
