"""Newton's matrix, its action and its transpose, on irregular cells of every shape."""

from contextlib import closing

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem

import femcache
from femcache.runs.content import CheckedCase
from femcache.solver import compat
from femcache.solver.forms import compile_form
from femcache.solver.galerkin.points import cell_rule
from femcache.solver.galerkin.varying import Steering
from meshes import SHAPES, galerkin, shaken_file


@pytest.fixture(params=SHAPES)
def game(request, tmp_path):
    dimension = SHAPES[request.param][0]
    mesh = galerkin(2 if dimension < 3 else 1, shaken_file(tmp_path, request.param, (2, 3, 8)))
    case = femcache.read_case(f"udcn-{dimension}d", mesh | {"model.terminal_weight": 6.0})
    plan = CheckedCase.checked(case, 1, 1e9).plan
    with closing(plan.discretise(MPI.COMM_SELF)) as game:
        yield game


def test_the_matrix_and_its_action_are_the_residuals_derivative(game):
    equation, points = game._equation, game._domain.local.points
    operator, random = equation._operator, np.random.default_rng(0)
    kinked = 4 * np.abs(points[:, -1] - 0.6) - 5 * points[:, -1] + points[:, 0] ** 2
    game._enter(0, game.idle_aggregates(), 0)
    equation.begin(damping := equation.damping(kinked), 0.05)
    assert damping.viscosities["storage"].max() > 1e-5
    x, y = operator.mass.createVecs()

    def residual(value):
        x.array[:] = value
        operator.evaluate(equation._varying, equation._steer_by(x), y)
        return y.array.copy()

    direction = random.normal(size=len(kinked))
    quotient = (residual(kinked + 1e-7 * direction) - residual(kinked - 1e-7 * direction)) / 2e-7
    residual(kinked)
    operator.linearise(equation._varying)
    operator.renew()
    matrix = operator.lagged[:, :]
    assert matrix @ direction == pytest.approx(quotient, abs=1e-6 * np.abs(quotient).max())
    x.array[:] = direction
    for product, expected in (("mult", matrix), ("multTranspose", matrix.T)):
        getattr(operator.jacobian, product)(x, y)
        assert y.array == pytest.approx(expected @ direction, abs=1e-12 * np.abs(matrix).max())


def test_the_varying_terms_are_those_of_the_weak_form(game):
    equation, space = game._equation, game._domain.space
    v, cost, drift, viscosity, noise = functions = [fem.Function(space) for _ in range(5)]
    for k, function in enumerate(functions):
        function.x.array[:] = np.random.default_rng(k).normal(size=len(function.x.array))
    w, s, n = ufl.TestFunction(space), space.mesh.topology.dim - 1, ufl.FacetNormal(space.mesh)
    rule = cell_rule(space.mesh.basix_cell(), degree := game._domain.plain.element.degree)
    dx = ufl.dx(metadata=compat.custom_rule(*rule))
    form = ((cost + drift * v.dx(s)) * w - v.dx(s) * ((viscosity + noise) * w).dx(s)) * dx
    form += viscosity * v.dx(s) * w * n[s] * ufl.ds(degree=2 * degree + 1)

    cells, terms = equation.cells, equation._varying
    matrix = 0 * equation._operator.fixed
    terms.subtract_diffusion(
        matrix.data, {"storage": viscosity.x.array}, {"storage": noise.x.array}
    )
    moves, costates = (
        {"storage": cells.values(drift.x.array)},
        {"storage": cells.costate(v.x.array, "storage")},
    )
    terms.steerings = [Steering(cells, cells.values(cost.x.array), moves, costates)]
    wanted = fem.assemble_vector(compile_form(form)).array
    terms.subtract_hamiltonian(loads := matrix @ v.x.array)
    assert -loads == pytest.approx(wanted, abs=1e-10 * np.abs(wanted).max())


def test_the_density_pays_what_the_value_promises(game):
    """The forward sweep is the adjoint of the backward one, whatever the crowd."""
    assumed = dict.fromkeys(game.equations.game.coupling, 0.3 + 0.2 * game.midpoints)
    response = game.respond(assumed)
    obeying, best = game.costs(assumed)
    assert response.sound and response.flow.mass_error < 1e-12
    # Both of these pay for the smoothing, which the cost leaves out.
    promised = response.cost + game.weights() @ game.moments(lambda x: {"": x.penalty})[""]
    assert obeying == pytest.approx(promised, abs=1e-7)
    assert best == pytest.approx(promised, abs=1e-7)
