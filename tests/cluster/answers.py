"""Solve every example and every scheme with the DOLFINx at hand, and write what they cost.

python tests/cluster/answers.py FILE [NAME...]
"""

import json
import sys
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np

import femcache
from femcache.case.reading import examples

MESHES = Path(__file__).resolve().parents[2] / "meshes"
COARSE = {"states.storage.cells": 8, "states.popularity.cells": 4}
# Its iterative solves stop at a thousandth of the tolerance, and their paths depend on the ranks.
GALERKIN = {"solver.method": "galerkin", "solver.tolerance": 1e-8}

SCHEMES = {
    "lattice": ("fran-3d", COARSE | {"states.channel.cells": 4}),
    "stationary": ("lq-2d", COARSE | {"time.stationary": True, "time.discount": 0.5}),
    "social": ("pricing-2d", COARSE | {"game.objective": "social", "time.discount": 0.5}),
    "galerkin-stationary": ("lq-2d", GALERKIN | COARSE | {"time.stationary": True}),
    "galerkin-file": ("udcn-2d", GALERKIN | {"mesh.file": str(MESHES / "spot.msh")}),
    "galerkin-intervals": ("fran-1d", GALERKIN | {"states.storage.cells": 16, "solver.degree": 3}),
    "galerkin-quadrilaterals": ("lq-2d", GALERKIN | COARSE | {"solver.degree": 2}),
    "galerkin-triangles": ("udcn-2d", GALERKIN | COARSE | {"mesh.simplices": True}),
    "galerkin-hexahedra": ("lq-3d", GALERKIN | COARSE | {"states.channel.cells": 3}),
    "galerkin-tetrahedra": (
        "lq-3d",
        GALERKIN | COARSE | {"states.channel.cells": 3, "mesh.simplices": True},
    ),
}
CASES = {name: (name, {}) for name in examples() if not name.startswith("tiers")} | SCHEMES
CASES["harvesting"] = "harvesting", COARSE | {"states.battery.cells": 16}


def answer(name):
    case, overrides = CASES[name]
    comm = MPI.COMM_WORLD
    with tempfile.TemporaryDirectory() as own:
        folder = Path(comm.bcast(own))
        overrides = overrides | {"solver.estimate_error": False, "output.snapshots": 3}
        result = femcache.solve(case, folder, overrides=overrides)
        found = {"cost": result.summary["cost"]}
        if name in SCHEMES:
            # This sum changes if a value sits at the wrong node, whatever the nodes' order.
            value = result.function("value", 0.0)
            owned = value.function_space.dofmap.index_map.size_local
            weights = np.exp(value.function_space.tabulate_dof_coordinates() @ [0.3, 0.5, 0.7])
            found["function"] = comm.allreduce(float(value.x.array[:owned] @ weights[:owned]))
        comm.Barrier()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore", femcache.FemcacheWarning)  # the meshes are coarse on purpose
    answers = {name: answer(name) for name in sys.argv[2:] or CASES}
    if MPI.COMM_WORLD.rank == 0:
        Path(sys.argv[1]).write_text(json.dumps(answers, indent=1))
