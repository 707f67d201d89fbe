import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import truncnorm

from femcache.mesh.grid import Grading, axis_vertices, normal_masses
from femcache.problem.definition import Normal


@given(st.integers(2, 300), st.lists(st.floats(0, 1), min_size=1, max_size=3), st.floats(1, 20))
def test_graded_nodes_span_the_axis_within_their_ratio(cells, at, ratio):
    nodes = axis_vertices((0, 1), cells, Grading(tuple(at), ratio, 0.1))
    edges = np.diff(nodes)
    assert (nodes[0], nodes[-1], len(edges)) == (0, 1, cells)
    assert 0 < edges.max() <= ratio * edges.min() * (1 + 1e-9)


def test_nodes_cluster_where_asked():
    nodes = axis_vertices((0, 1), 128, Grading((0.8,), 4, 0.1))
    edges = np.diff(nodes)
    assert nodes[edges.argmin()] == pytest.approx(0.8, abs=0.01)
    assert edges.max() / edges.min() == pytest.approx(4, rel=0.01)


@given(st.floats(0, 1), st.floats(-6, 0))
def test_initial_masses_keep_the_mean_of_the_cut_normal(mean, exponent):
    std, nodes = 10**exponent, np.linspace(0, 1, 65)
    masses = normal_masses(nodes, Normal(mean=mean, std=std))
    exact = truncnorm.mean(-mean / std, (1 - mean) / std, mean, std)
    assert masses.min() >= 0 and masses.sum() == pytest.approx(1)
    assert masses @ nodes == pytest.approx(exact, abs=2e-3)
