"""Cutting the lattice, and counting a mesh without building it."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femcache import read_case
from femcache.mesh.blocks import cut
from femcache.mesh.building import element_mesh, outline
from meshes import SHAPES, mesh_of, shaken_file


def with_ghosts(sizes, parts, last=1):
    """The most vertices that a block can hold, with two layers beyond each of its inner faces.

    Those along the last axis count so many times.
    """
    block = [math.ceil(size / part) for size, part in zip(sizes, parts, strict=True)]
    layers = [2 * min(part - 1, 2) / width for part, width in zip(parts, block, strict=True)]
    return math.prod(block) * (1 + sum(layers[:-1]) + last * layers[-1])


def cuts_of(sizes, ranks):
    divisors = [[k for k in range(1, size // 2 + 1) if ranks % k == 0] for size in sizes]
    return [each for each in itertools.product(*divisors) if math.prod(each) == ranks]


@given(st.lists(st.integers(2, 40), min_size=1, max_size=4).map(tuple), st.integers(1, 24))
def test_blocks_cover_the_box_and_no_cut_on_all_the_ranks_is_better(sizes, ranks):
    blocks = cut(sizes, ranks)
    assert blocks.ranks <= ranks and cut(sizes, blocks.ranks) == blocks
    for axis, size in enumerate(sizes):
        widths = np.diff(blocks.starts(axis))
        assert widths.sum() == size and widths.min() >= 2 and widths.max() == blocks.largest[axis]
    assert blocks.owned + blocks.ghosts == pytest.approx(with_ghosts(sizes, blocks.parts))
    for parts in cuts_of(sizes, ranks):
        if blocks.ranks == ranks:
            assert with_ghosts(sizes, blocks.parts, 3) <= with_ghosts(sizes, parts, 3) + 1e-6
        else:
            fewest = min(with_ghosts(sizes, each) for each in cuts_of(sizes, blocks.ranks))
            assert fewest <= with_ghosts(sizes, parts) + 1e-6


def test_a_discrete_axis_stays_whole_and_a_prime_leaves_few_ranks_idle():
    assert cut((40, 4), 8, whole=1).parts == (1, 2)
    assert cut((465, 465, 465), 1021).ranks >= 1000


def test_the_last_axis_is_cut_only_where_it_is_much_the_longest():
    assert cut((101, 101, 201), 2).parts == (1, 2, 1)
    assert cut((101, 101, 401), 2).parts == (1, 1, 2)


@pytest.mark.parametrize("simplices", [False, True])
@pytest.mark.parametrize(("degree", "refine"), [(1, 0), (3, 0), (2, 1), (1, 2), (3, 1)])
@pytest.mark.parametrize("shape", SHAPES)
def test_the_outline_counts_what_is_built(tmp_path, shape, degree, refine, simplices):
    keys = {"mesh.file": shaken_file(tmp_path, shape, (2, 3, 2)), "mesh.refine": refine}
    grid, axes = mesh_of(read_case(f"lq-{SHAPES[shape][0]}d", keys | {"mesh.simplices": simplices}))
    counted, built = outline(grid, axes, degree), element_mesh(grid, axes, degree)
    assert counted[:3] == (built.element, len(built.elements), len(built.points))
    typical = np.average(built.widths(), axis=0, weights=built.widths().prod(axis=1))
    assert counted.widths == pytest.approx(typical, rel=0.15)
