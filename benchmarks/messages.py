"""Count what rank 0 sends in one iteration. Run it as: mpirun -n 2 python messages.py CASE

Halo exchanges are counted where fields make them, and PETSc's own log counts those of its solves.
With two ranks, rank 0 has one neighbour; a rank between two sends twice as much.
"""

import json
import sys
import time
from contextlib import closing
from unittest import mock

from mpi4py import MPI

from petsc4py import PETSc

import femcache
from femcache.fem.explicit.scheme import Field
from femcache.runs.content import CheckedCase


def main() -> None:
    comm = MPI.COMM_WORLD
    PETSc.Log.begin()
    plan = CheckedCase.checked(femcache.read_case(sys.argv[1]), comm.size, 1e10).plan
    halos: list[tuple[int, float]] = []
    exchange = Field.update_ghosts

    def counted(field: Field) -> None:
        comm.Barrier()  # so that the time is the exchange's, and not the wait for a slower rank
        began = time.perf_counter()
        exchange(field)
        halos.append((field.ghosted.nbytes - field.owned.nbytes, time.perf_counter() - began))

    def logged() -> tuple[float, float, float]:
        info = PETSc.Log.Event("KSPSolve").getPerfInfo()
        adjoint = PETSc.Log.Event("KSPSolveTranspos").getPerfInfo()
        keys = ("numMessages", "messageLength", "numReductions")
        return tuple(info[key] + adjoint[key] for key in keys)

    with closing(plan.discretise(comm)) as game:
        aggregates, steps = game.idle_aggregates(), game.steps
        before = logged()
        with mock.patch.object(Field, "update_ghosts", counted):
            game.respond(aggregates)
        solves = [(after - start) / steps for after, start in zip(logged(), before, strict=True)]
    if comm.rank == 0:
        sizes, times = zip(*halos, strict=True)
        halo = [len(halos) / steps, sum(sizes) / steps, sorted(times)[len(times) // 2] * 1e6]
        print(json.dumps(halo + solves))


if __name__ == "__main__":
    main()
