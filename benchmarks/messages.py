"""What the lattice sends, and a prediction from that: ./run python benchmarks/messages.py

Eight ranks take about the blocks that a thousand would have of 464³ cells. The noise is raised so
that the implicit steps are as stiff as on that mesh. Each rank has one neighbour along each axis,
and a rank inside a larger box has two. The ranks may share cores, so their work is in processor
time.
"""

import argparse
import json
import math
import os
import sys
import time
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np
from timing import cells, output_of, publish

import femcache
from femcache.mesh.blocks import cut

CELLS, SAMPLE = 464, 103  # a shorter axis would take the matrix exponential
REACH = 32  # vertices, over which a tridiagonal solve's influence falls to rounding at the slowest
AXES = ("channel", "popularity", "storage")
NETWORKS = {"slow": (30e-6, 0.6e9), "fast": (2e-6, 10e9)}
"""The seconds of a message, and the bytes a second of one rank."""


def count(name: str) -> None:
    """On each rank of a job. The first prints the means over the ranks, for a step both ways."""
    from mpi4py import MPI

    from femcache.runs.content import CheckedCase
    from femcache.solver.lattice.block import Span

    comm, case = MPI.COMM_WORLD, femcache.read_case(name, cells(*[SAMPLE] * 3))
    louder = math.sqrt(CELLS / SAMPLE)
    noises = {
        f"states.{n}.volatility": louder * x.volatility for n, x in case.states.meshed.items()
    }
    plan = CheckedCase.checked(case.updated(noises), comm.size, 1e10).plan
    sent, waited = np.zeros((3, 2)), [0.0]

    def timed(function: Callable[..., Any], note: Callable[..., None]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            note(*arguments)
            began = time.process_time()
            result = function(*arguments)
            waited[0] += time.process_time() - began
            return result

        return call

    def add(ranks: Any, array: np.ndarray) -> None:
        axis = [span.comm is ranks for span in spans].index(True)
        sent[axis] += 1, array.size * spans[axis].view[1] / math.prod(spans[axis].view)

    def passed(span: Span, array: np.ndarray, step: int, _: np.ndarray) -> None:
        if span.rank(step) != MPI.PROC_NULL:
            add(span.comm, array)

    with closing(plan.discretise(comm)) as game:
        spans, aggregates = list(game.scheme.block.spans.values()), game.idle_aggregates()
        assert all(span.comm.size == 2 for span in spans)
        game.respond(aggregates)  # which factorises
        Span.pass_on = timed(Span.pass_on, passed)
        began = time.process_time()
        game.respond(aggregates)
        work = comm.allreduce(time.process_time() - began - waited[0]) / game.unknowns / game.steps
        sent = comm.allreduce(sent) / comm.size / game.steps
    if comm.rank == 0:
        print(json.dumps([work, sent.tolist()]))


def predicted(ranks: int, work: float, sent: list[list[float]], network: str) -> float:
    """The seconds of a step on the fullest rank, if no message overlaps with work or another."""
    blocks, (latency, rate) = cut((CELLS + 1,) * 3, ranks), NETWORKS[network]
    seconds = work * blocks.owned
    for parts, width, (messages, layers) in zip(blocks.parts, blocks.largest, sent, strict=True):
        each = messages * latency + 8 * layers * blocks.owned / width / rate
        # Across thin blocks a tridiagonal solve passes its layers on again.
        seconds += min(parts - 1, 2) * each * math.ceil(REACH / width)
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--nanoseconds", type=float, help="of a vertex and step, as this measured on other cores"
    )
    parser.add_argument("--count", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.count:
        count(options.count)
        return
    os.environ.setdefault("MPIR_CVAR_CH4_PROGRESS_THROTTLE", "1")
    rows, launcher = [], ("mpirun", "-n", 8, sys.executable, __file__)
    for name in ("fran-3d", "lq-3d"):
        work, sent = json.loads(output_of(*launcher, "--count", name))
        print(f"{name}: {work * 1e9:.1f} ns for a vertex and step")
        rows += [(name, axis, *map(round, row)) for axis, row in zip(AXES, sent, strict=True)]
    publish("messages", ("case", "along", "messages", "layers"), rows)

    # The last case sends the most.
    work = options.nanoseconds * 1e-9 if options.nanoseconds else work
    whole, rows = work * (CELLS + 1) ** 3, []
    for ranks in (128, 256, 512, 1024):
        gains = (round(whole / predicted(ranks, work, sent, each)) for each in NETWORKS)
        rows.append((ranks, " × ".join(map(str, cut((CELLS + 1,) * 3, ranks).parts)), *gains))
    publish("prediction", ("ranks", "blocks", *(f"speed-up, {n} network" for n in NETWORKS)), rows)


if __name__ == "__main__":
    main()
