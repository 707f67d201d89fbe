import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from femcache import read_case
from femcache.models import State, build_model
from femcache.solver.separable import Separable, separable_state, separate

RANDOM = np.random.default_rng(0)
LEAVES = [RANDOM.uniform(0.5, 2, shape) for shape in [(3, 1), (1, 4), (2, 1, 1), (2, 3, 1), (3, 4)]]
OPERATIONS = [
    np.add,
    np.subtract,
    np.multiply,
    np.maximum,
    lambda a, b: a / (1 + b**2),
    lambda a, b: -a + np.tanh(b),
    lambda a, b: np.where(a > 1.01, b, 0.0) + np.clip(b, 0, 1),
    lambda a, b: (a > 1.01) * b - 2,
]
EXPRESSIONS = st.recursive(
    st.integers(0, len(LEAVES) - 1),
    lambda inner: st.tuples(st.sampled_from(OPERATIONS), inner, inner),
    max_leaves=6,
)


def evaluate(expression, wrap):
    if isinstance(expression, int):
        return wrap(LEAVES[expression])
    operation, left, right = expression
    return operation(evaluate(left, wrap), evaluate(right, wrap))


@given(EXPRESSIONS)
def test_any_formula_equals_plain_numpy(expression):
    found, expected = np.asarray(evaluate(expression, separate)), evaluate(expression, np.asarray)
    np.testing.assert_allclose(*np.broadcast_arrays(found, expected), atol=1e-10)


@pytest.mark.parametrize("name", ["udcn", "fran", "pricing", "lq"])
def test_built_in_costs_stay_separable(name):
    model = build_model(read_case(f"{name}-3d"))
    state = State(LEAVES[1], LEAVES[1] / 3, LEAVES[0] / 2)
    crowd = model.aggregates(state, 0.3)
    cost = sum(model.state_costs(State(**separable_state(state._asdict())), crowd).values())
    assert isinstance(cost, Separable) and len(cost.terms) <= 5
    np.testing.assert_allclose(cost, sum(model.state_costs(state, crowd).values()))
