"""The initial density on elements, against the moments of a truncated normal."""

from mpi4py import MPI

import pytest
from scipy.stats import truncnorm

from femcache import InputError, read_case
from femcache.case.problem import problem_of
from femcache.mesh.building import element_mesh
from femcache.mesh.elements import ElementMesh
from femcache.mesh.initial import initial_loads
from femcache.models import build_model
from femcache.models.check import formulas_of
from meshes import galerkin, mesh_of, notched


def storage_and_loads(keys, mesh=None):
    case = read_case("udcn-2d", keys)
    mesh = mesh or element_mesh(*mesh_of(case), case.solver.degree)
    problem = problem_of(case, formulas_of(case, build_model(case)))
    loads = initial_loads(mesh, problem, MPI.COMM_SELF, len(mesh.elements))
    return mesh.points[:, 1], loads.ravel()


@pytest.mark.parametrize("std", [1e-9, 0.01, 0.1, 100.0])
def test_degree_1_keeps_the_mean_however_narrow(std):
    keys = galerkin(1, "square.msh") | {"states.storage.initial.std": std}
    storage, loads = storage_and_loads(keys)
    exact = 0.3 if std < 0.1 else truncnorm.mean(-0.3 / std, 0.7 / std, 0.3, std)
    assert loads @ storage == pytest.approx(exact, abs=5e-4)


@pytest.mark.parametrize("std", [1e-4, 0.02, 0.1, 3.0])
@pytest.mark.parametrize("mesh", [("square.msh",), (7, 5)])
def test_degree_2_keeps_the_variance_too(mesh, std):
    initial = {"states.storage.initial": {"mean": 0.03, "std": std}}
    storage, loads = storage_and_loads(galerkin(2, *mesh) | initial)
    exact = truncnorm(-0.03 / std, 0.97 / std, 0.03, std)
    assert abs(loads @ (storage - exact.mean())) < 1e-3 * exact.std()
    assert loads @ (storage - exact.mean()) ** 2 == pytest.approx(exact.var(), rel=2e-3)


def test_a_density_in_a_hole_is_refused():
    keys = {f"states.{x}.initial": {"mean": 0.4, "std": 0.01} for x in ("popularity", "storage")}
    with pytest.raises(InputError, match="outside the mesh"):
        storage_and_loads(keys, ElementMesh.from_cells(*notched((8, 8)), 1))
