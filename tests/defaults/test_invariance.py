"""An answer depends on no unit, on no unused range, and on nothing that plays no part."""

from functools import cache

import pytest
from defaults.invariance import COUNT, WITH_EXTRAS, draw, figures, misses

QUICK = (0, 1, 2, 3, 4, 5, 8, 15, 25, 207, 209, 210, 216)  # those have each change and each extra

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")
misses_of = cache(misses)


def marked(seed):
    return pytest.param(seed, marks=[pytest.mark.slow] * (seed not in QUICK))


@pytest.mark.parametrize("seed", list(map(marked, range(COUNT + WITH_EXTRAS))))
def test_no_draw_is_wrong_and_marked_as_converged(seed):
    found = misses_of(seed)
    assert found or seed not in QUICK
    assert max((found or {}).values(), default=0) <= 1, (draw(seed), found)


@pytest.mark.slow
def test_nearly_all_draws_converge():
    assert sum(misses_of(seed) is not None for seed in range(COUNT)) >= 0.95 * COUNT


def test_the_error_bars_tell_a_slightly_different_game_apart():
    case = draw(1)[1]
    other = case | {
        "model": case["model"].model_copy(update={"target": case["model"].target + 0.02})
    }
    (one, error), (two, _) = figures(case)["cost"], figures(other)["cost"]
    assert abs(one - two) > 2 * error
