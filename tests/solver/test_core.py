"""The core alone: a problem with axes of its own, and a method that is not femcache's."""

import math
import re
from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from conftest import ROOT
from scipy.integrate import solve_bvp

from femcache.mesh.grid import Grid
from femcache.problem.definition import Axis, Normal, Problem
from femcache.problem.formulas import Formulas
from femcache.problem.graph import ZERO, Traced, node_of, symbol
from femcache.problem.population import Policy
from femcache.solver.equilibrium.solve import Settings, find_equilibrium, first_plan
from femcache.solver.game import DiscreteGame, Response, in_step
from femcache.solver.method import TIME, Method, Plan
from femcache.solver.methods import Galerkin, Lattice
from femcache.solver.moments import population
from femcache.solver.recording import Record

NOISE, START = 0.3, Normal(0.5, 0.2)


def rowing(**others):
    """A rower pays c²/2 + (x − mean x / 2)²/2, plus the square of every other coordinate.

    Those are frozen, or revert to 0.
    """
    states = others | {"x": Axis((-2, 2), START)}
    places = {
        n: symbol("state", n) if isinstance(x, Axis) else node_of(x) for n, x in states.items()
    }
    control, axes = symbol("control", "control"), [n for n in others if isinstance(others[n], Axis)]
    gap = Traced(places["x"]) - Traced(symbol("crowd", "x")) / 2
    cost = (Traced(control) ** 2 + gap**2) / 2 + sum(Traced(places[n]) ** 2 for n in others)
    formulas = Formulas(
        lows={"control": node_of(-2.5)},
        highs={"control": node_of(2.5)},
        quantities={"control": control, **places},
        moves={name: node_of(-Traced(places[name]) / 2) for name in axes} | {"x": control},
        costs={"all": node_of(cost)},
        volatilities={name: node_of(0.2) for name in axes} | {"x": node_of(NOISE)},
        terminal={"terminal": ZERO},
        minimisers={},
        policies={},
        crowd=dict.fromkeys(["control", *states], 0.0),
        shown=["x"],
        size=1.0,
    )
    return Problem("rowing", states, formulas, 1.0)


@pytest.fixture(scope="module")
def exact():
    """The cost: Riccati's equation is solved by tanh, and the mean follows its own costate."""
    times = np.linspace(0, 1, 201)
    path = solve_bvp(
        lambda _, y: [-y[1], -y[0] / 2, y[1] ** 2 / 2 + y[0] ** 2 / 8],
        lambda a, b: [a[0] - START.mean, b[1], a[2]],
        times,
        np.zeros((3, len(times))),
        tol=1e-9,
    )
    return path.y[2, -1] + math.tanh(1) * START.std**2 / 2 + NOISE**2 / 2 * math.log(math.cosh(1))


def solved(problem, method, **settings):
    plan = first_plan(problem, method, settings.get("accuracy"), 1, 1e10, MPI.COMM_SELF)
    return find_equilibrium(plan, Settings(**settings), MPI.COMM_SELF).level.summary


@pytest.mark.parametrize(
    ("method", "within"),
    [
        (Lattice(Grid({"x": 128})), 1e-3),
        (Galerkin(Grid({"x": 32}), degree=2), 1e-3),
    ],
)
def test_every_method_solves_a_problem_that_no_case_states(exact, method, within):
    summary = solved(rowing(depth=0.5), method)
    assert summary["converged"] and summary["stable"]
    assert summary["cost"] - 0.5**2 == pytest.approx(exact, rel=within)
    assert 0 < summary["x_mean_final"] < START.mean


def test_the_lattice_takes_a_fourth_axis(exact):
    """Each further axis starts as it stays, so it adds its variance to the cost."""
    wind = Axis((-1, 1), Normal(0, 0.2))
    problem = rowing(**dict.fromkeys("uvw", wind))
    plan = Lattice(Grid(dict.fromkeys("uvw", 10) | {"x": 32})).plan(problem, 1, 1e10, MPI.COMM_SELF)
    with closing(plan.discretise(MPI.COMM_SELF)) as game:
        crowd = game.idle_aggregates()
        for _ in range(4):
            crowd = (response := game.respond(crowd)).flow.aggregates
    assert list(crowd) == ["control", "u", "v", "w", "x"]
    assert response.cost == pytest.approx(exact + 3 * 0.2**2, rel=0.02)


class Differences(Method):
    """Central differences on one axis, with Euler's steps."""

    def plan(self, problem, ranks, available, comm):
        axis, cells = problem.axes[problem.last], self.grid.cells[problem.last]
        return Plan(
            problem,
            self,
            cells + 1,
            self.steps,
            np.zeros(0),
            0,
            available,
            {"x": axis.span / cells},
        )

    def discretise(self, plan, comm, poll):
        return DifferenceGame(plan, comm)

    def order(self, problem, direction):
        return 2, 2

    def work(self, problem, sizes):
        return 1e-5 * sizes[TIME], 1e-7 * sizes[TIME]

    def least_cells(self, problem):
        return 48


class DifferenceGame(DiscreteGame):
    def __init__(self, plan, comm):
        problem, axis = plan.problem, plan.problem.axes[plan.problem.last]
        stable = math.ceil(4 * problem.horizon * (NOISE * plan.unknowns / axis.span) ** 2)
        levels = np.linspace(0, problem.horizon, stable + plan.steps + 1)
        super().__init__(problem, comm, levels, plan.unknowns, 0.0)
        x, self._dt = axis.points(plan.unknowns), levels[1]
        self._state = problem.position({problem.last: x[None]})
        self._first = np.gradient(np.eye(len(x)), x, axis=0)
        differences = np.diff(np.eye(len(x)), axis=0) / (x[1] - x[0])
        self._noise = -(NOISE**2) / 2 * differences.T @ differences
        self._initial = np.exp(-(((x - axis.initial.mean) / axis.initial.std) ** 2) / 2)
        self._initial /= self._initial.sum()

    def _backward(self, crowds, obeyed=None):
        value, controls = np.zeros(self.unknowns), []
        for step in reversed(range(self.steps)):
            given = self.equations.given(self.midpoints[step], in_step(crowds, step))
            given[symbol("state", "x")] = self._state["x"][0]
            cost, gradient = self.equations.game.program("charged"), self._first @ value
            controls.insert(0, obeyed[step] if obeyed else np.clip(-gradient, -2.5, 2.5))
            rate = (
                cost(given | {symbol("control", "control"): controls[0]})[0]
                + controls[0] * gradient
            )
            value = value + self._dt * (rate + self._noise @ value)
        return float(value @ self._initial), controls

    def _agents(self, time, control, masses):
        return population(
            self.problem, self.comm, time, self._state, Policy({"control": control}), masses[None]
        )

    def respond(self, assumed, recorder=None):
        cost, self._controls = self._backward(assumed)
        masses, self._crowds = self._initial, []
        for time, control in zip(self.midpoints, self._controls, strict=True):
            self._crowds.append(
                self._agents(time, control, masses)._replace(
                    faced=in_step(assumed, len(self._crowds))
                )
            )
            masses = masses + self._dt * (self._first.T @ (control * masses) + self._noise @ masses)
        means = self.moments(self.equations.measure)
        return Response(
            assumed, cost, self._flow_of(means, None, abs(masses.sum() - 1), masses.min())
        )

    def idle_aggregates(self):
        return self._at_rest(self._agents(0.0, 0.0, self._initial))

    def costs(self, faced):
        return self._backward(faced, self._controls)[0], self._backward(faced)[0]

    def moments(self, measure):
        rows = list(map(measure, self._crowds))
        return {name: np.array([row[name] for row in rows]) for name in rows[0]}

    def final_population(self):
        return self._crowds[-1]

    def mean_path(self, flow):
        return self.midpoints, flow.aggregates[self.problem.last]

    def reflection(self, axis):
        return 0.0

    def record(self, recorder):
        return Record("line", {}, {}, {})

    def close(self):
        pass


@pytest.mark.slow
def test_a_new_method_gets_the_error_estimate_the_refinement_and_the_variants(exact):
    method = Differences(Grid({"x": 48}))
    summary = solved(rowing(), method, accuracy=2e-3)
    assert summary["accuracy_met"] and summary["stable"] and summary["x_cells"] > 48
    assert abs(summary["cost"] / exact - 1) < summary["cost_error"] < 2e-3
    social, fine = replace(rowing(), social=True), {"x": 128}
    best = solved(social, Lattice(Grid(fine)))["cost"]
    assert best < 0.99 * exact
    assert solved(social, method.resized(fine))["cost"] == pytest.approx(best, rel=5e-3)


def test_the_solver_names_no_axis_and_no_model():
    names = re.compile(r"\b(storage|channel|popularity|udcn|fran|pricing|lq)\b", re.IGNORECASE)
    files = [*ROOT.glob("femcache/solver/**/*.py"), *ROOT.glob("femcache/problem/*.py")]
    assert len(files) > 30
    assert [file.name for file in files if names.search(file.read_text())] == []
