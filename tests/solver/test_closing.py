"""A closed game holds no PETSc object.

PETSc frees its copy of a communicator with the last object on it, and makes a new one for the next.
Both are collective. An object that waits for Python's garbage collector goes on each rank at
another time, and the next solve then hangs.
"""

from contextlib import closing

from mpi4py import MPI

import pytest
from petsc4py import PETSc

import femcache
from femcache.runs.content import CheckedCase

SMALL = {"states.storage.cells": 8, "states.popularity.cells": 4}
CASES = {
    "lattice": ("lq-2d", SMALL | {"solver.petsc": "-pc_type lu"}),
    "stationary": ("lq-2d", SMALL | {"time.stationary": True}),
    "stationary agent": ("freshness", {"time.stationary": True}),
    "galerkin": ("lq-2d", SMALL | {"solver.method": "galerkin"}),
}


def name_of_petscs_copy(comm, name=None):
    """Make an object on the communicator, and give it with the name of the copy that it uses."""
    vector = PETSc.Vec().create(comm)
    copy = vector.comm.tompi4py()
    if name:
        copy.Set_name(name)
    return vector, copy.Get_name()


@pytest.mark.filterwarnings("ignore:.*too coarse")
@pytest.mark.parametrize("name", CASES)
def test_petscs_communicator_goes_when_a_game_is_closed(name):
    plan = CheckedCase.checked(femcache.read_case(*CASES[name]), 1, 1e10).plan
    comm = MPI.COMM_SELF.Dup()
    first, _ = name_of_petscs_copy(comm, "first")
    with closing(plan.discretise(comm)) as game:
        game.respond(game.idle_aggregates())
    first.destroy()
    second, found = name_of_petscs_copy(comm)
    second.destroy()
    comm.Free()
    assert found != "first"
