"""The lattice's tridiagonal solves against SciPy's, on blocks that lie in line."""

import sys

import numpy as np
import pytest


def check(seed, comm):
    from scipy.linalg import expm, solve_banded

    from femcache.mesh.blocks import Blocks
    from femcache.solver.lattice.block import Block
    from femcache.solver.lattice.implicit import implicit_step
    from femcache.solver.lattice.propagator import most_substeps, theta_rule

    random = np.random.default_rng(seed)
    axis, adjoint, kind = seed % 3, bool(seed // 3 % 2), seed // 6 % 3
    sizes = [int(n) for n in random.integers(2, 11, 3)]
    sizes[axis] = count = int(random.integers(2 * comm.size, 90))
    parts = tuple(comm.size if k == axis else 1 for k in range(3))
    axes = {name: np.arange(size) for name, size in zip("xyz", sizes, strict=True)}
    block, name = Block(axes, Blocks(tuple(sizes), parts), comm), "xyz"[axis]
    span, dt = block.spans[name], 10 ** random.uniform(-2, 2)
    whole = random.uniform(size=(span.view[0], count, span.view[2]))
    rates = random.uniform(size=(2, *whole.shape) if kind == 2 else (2, 1, count, 1))
    rates[0, :, 0] = rates[1, :, -1] = 0
    own = rates[:, :, span.owned] if kind == 2 else rates[:, 0, :, 0]
    field = np.ascontiguousarray(whole[:, span.owned])
    implicit_step(block, name, own, [dt], "", exact=kind == 1).advance(field, dt, adjoint)
    block.free()

    substeps, theta = theta_rule(dt * rates.sum(axis=0).max(), most_substeps(whole.size))
    for i, k in np.ndindex(span.view[0], span.view[2]):
        line, (down, up) = whole[i, :, k], np.broadcast_to(rates, (2, *whole.shape))[:, i, :, k]
        generator = np.diag(down[1:], -1) + np.diag(up[:-1], 1) - np.diag(down + up)
        generator = dt / substeps * (generator.T if adjoint else generator)
        left = np.eye(count) - theta * generator
        bands = [np.append(0, left.diagonal(1)), left.diagonal(), np.append(left.diagonal(-1), 0)]
        for _ in range(substeps):
            if kind == 1 and substeps > 1:
                line = expm(generator) @ line
            else:
                line = solve_banded((1, 1), bands, line + (1 - theta) * generator @ line)
        assert field[i, :, k] == pytest.approx(line[span.owned], abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 4])
def test_every_axis_in_either_direction_with_rates_that_vary_or_not(launch, ranks):
    assert "checked 36" in launch(sys.executable, __file__, ranks=ranks).stdout


if __name__ == "__main__":
    from mpi4py import MPI

    from femcache.runs.job import start_job

    with start_job(MPI.COMM_WORLD):
        for seed in range(36):
            check(seed, MPI.COMM_WORLD)
    print("checked", seed + 1)
