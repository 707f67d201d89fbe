"""The core alone: a problem with axes of its own, and a method that is not femcache's."""

import math
import re
from contextlib import closing
from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from conftest import ROOT
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_bvp

from femcache.mesh.grid import Grid
from femcache.models.control import Quadratic
from femcache.problem.definition import Axis, Normal, Problem
from femcache.solver.control.hamiltonian import boundary_hamiltonian
from femcache.solver.equilibrium.solve import Settings, find_equilibrium, first_plan
from femcache.solver.game import DiscreteGame, Flow, Response, in_step
from femcache.solver.method import Method, Plan
from femcache.solver.methods import Galerkin, Lattice
from femcache.solver.moments import population
from femcache.solver.recording import Record

NOISE, START = 0.3, Normal(0.5, 0.2)


class Rower(AffineAgent):
    """Pays c²/2 + (x − mean x / 2)²/2, plus the square of every other coordinate."""

    def drift(self, state, crowd):
        return 0.0, 1.0

    def control_range(self):
        return -2.5, 2.5

    def top_speed(self, state, times=None):
        return 2.5

    def control_cost(self, state, crowd):
        return Quadratic(0.0, 1.0)

    def state_costs(self, state, crowd):
        others = sum(x**2 for name, x in state.items() if name != "x")
        return {"gap": (state["x"] - crowd["x"] / 2) ** 2 / 2, "others": others}


def rowing(**others):
    return Problem(
        "rowing", others | {"x": Axis((-2, 2), START, lambda _: (0, NOISE))}, Rower(), 1.0
    )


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
    wind = Axis((-1, 1), Normal(0, 0.2), lambda x: (-x / 2, 0.2))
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

    explicit = True

    def plan(self, problem, ranks, available, comm):
        axis, cells = problem.axes[problem.last], self.grid.cells[problem.last]
        steps = math.ceil(4 * problem.horizon * (NOISE * cells / axis.span) ** 2)
        return Plan(problem, self, cells + 1, steps, np.zeros(0), 0, available, {})

    def discretise(self, plan, comm, poll):
        return DifferenceGame(plan, comm)

    def order(self, problem, direction):
        return 2, 2

    def work(self, problem):
        return 1e-4, 1e-6, 0

    def least_cells(self, problem):
        return 48


class DifferenceGame(DiscreteGame):
    def __init__(self, plan, comm):
        problem, axis = plan.problem, plan.problem.axes[problem.last]
        levels = np.linspace(0, problem.horizon, plan.steps + 1)
        super().__init__(problem, comm, levels, plan.unknowns, plan.unknowns - 1)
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
            terms = self.equations.terms(self.midpoints[step], self._state, in_step(crowds, step))
            gradient = self._first @ value
            best = terms.cost.minimiser(gradient, *terms.cost.coefficients)
            controls.insert(0, obeyed[step] if obeyed else np.clip(best, terms.low, terms.high))
            rate = terms.effort(controls[0]) + terms.rest[0] + controls[0] * gradient
            value = value + self._dt * (rate + self._noise @ value)
        return float(value @ self._initial), controls

    def _agents(self, time, control, masses):
        return population(self.problem, self.comm, time, self._state, control, masses[None])

    def respond(self, assumed, recorder=None):
        cost, self._controls = self._backward(assumed)
        masses, self._crowds = self._initial, []
        for time, control in zip(self.midpoints, self._controls, strict=True):
            self._crowds.append(self._agents(time, control, masses))
            masses = masses + self._dt * (self._first.T @ (control * masses) + self._noise @ masses)
        means = self.moments(lambda agents: agents.means | self.equations.measure(agents))
        return Response(assumed, cost, Flow(means, abs(masses.sum() - 1), masses.min()))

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
        return Record("line", {}, {})

    def close(self):
        pass


def test_a_new_method_gets_the_error_estimate_the_refinement_and_the_variants(exact):
    method = Differences(Grid({"x": 48}))
    summary = solved(rowing(), method, accuracy=2e-3)
    assert summary["accuracy_met"] and summary["stable"] and summary["x_cells"] > 48
    assert abs(summary["cost"] / exact - 1) < summary["cost_error"] < 2e-3
    social, fine = replace(rowing(), social=True), {"x": 128}
    best = solved(social, Lattice(Grid(fine)))["cost"]
    assert best < 0.99 * exact
    assert solved(social, method.resized(fine))["cost"] == pytest.approx(best, rel=5e-3)


@given(*[st.floats(-2, 2)] * 5, st.sampled_from([-1.0, 1.0]), st.booleans())
def test_the_boundary_hamiltonian_is_the_least_over_the_controls(
    base, gain, linear, toll, gradient, outward, constrained
):
    at_wall = boundary_hamiltonian(Quadratic.cost, Quadratic.minimiser, constrained)
    mixed = at_wall((base, gain, -1.0, 1.0, toll), (linear, 1.0), gradient, outward)
    controls = np.append(np.linspace(-1, 1, 4001), np.clip(-base / (gain or 1e-100), -1, 1))
    push = outward * (base + gain * controls)
    totals = Quadratic(linear + toll, 1.0)(controls) + outward * np.minimum(push, 0) * gradient
    if constrained and abs(gain) < 1e-6:  # no control can then do anything about the wall
        return
    allowed = push <= max(push.min(), 0) + 1e-12 if constrained else push < np.inf
    assert mixed.least == pytest.approx(totals[allowed].min(), abs=1e-6)
    assert 0 <= mixed.share <= 1 and outward * mixed.drift <= 0


def test_the_solver_names_no_axis_and_no_model():
    names = re.compile(r"\b(storage|channel|popularity|udcn|fran|pricing|lq)\b", re.IGNORECASE)
    files = [*ROOT.glob("femcache/solver/**/*.py"), *ROOT.glob("femcache/problem/*.py")]
    assert len(files) > 30
    assert [file.name for file in files if names.search(file.read_text())] == []
