"""What Zipf's law and a content's own keys mean, in a user's model too."""

import numpy as np
import pytest
from conftest import UNCHECKED
from reference.capacity import exact
from scipy.stats import norm

import femcache
from femcache import FemcacheWarning, InputError
from femcache.games import play
from femcache.models import Model, Quadratic, parameter
from femcache.placement import Knapsack

POPULARITY = {"range": [0.03, 1.0], "mean": 0.45, "reversion": 1.0, "volatility": 0.4, "cells": 48}
POPULARITY["initial"] = {"mean": 0.45, "std": 0.1}
ZIPF = {"catalogue.zipf": {"contents": 5, "exponent": 1.0}}
SHARES = 60 / 137 / np.arange(1, 6)
GALERKIN = {"solver.method": "galerkin", "solver.degree": 2, "states.popularity.cells": 12}

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")


class Stale(Model):
    weight: float = parameter("Cost of a miss.", default=4.0)

    def drift(self, state):
        return -0.5 * state.storage, 1.0

    def control_cost(self, state, crowd):
        return Quadratic(crowd["control"], 1.0)

    def state_costs(self, state, crowd):
        return {"misses": self.weight * state.popularity * (1 - state.storage) ** 2}


class LogNormal(Stale):
    def popularity_motion(self, x, axis):
        pull = axis.reversion * np.log(axis.mean / x) + axis.volatility**2 / 2
        return pull * x, axis.volatility * x


class Jacobi(Stale):
    """Has constants of its own, and a root that is NaN beyond the range."""

    def popularity_motion(self, x, axis):
        return 2 * (0.6 - x), axis.volatility * np.sqrt((x - axis.range[0]) * (1 - x))


class Sized(Stale):
    size: float = parameter("Something else than the space.", default=1.0)


def case_of(name, keys):
    storage = {"volatility": 0.1, "initial": {"mean": 0.3, "std": 0.1}, "cells": 16}
    tables = {"model": {"name": f"{__file__}:{name}"}, "time": {"horizon": 1.0}}
    tables["states"] = {"channel": {"value": 1.0}, "popularity": POPULARITY, "storage": storage}
    return femcache.read_case(tables, UNCHECKED | keys)


def test_every_content_of_a_log_normal_catalogue_varies_alike():
    catalogue = femcache.solve(case_of("LogNormal", ZIPF | {"time.stationary": True}))
    # The logarithm is normal, and cut at the walls.
    spread = 0.4 / np.sqrt(2)
    ends = np.log(np.array(POPULARITY["range"]) / 0.45) / spread
    mass, first, second = (
        np.exp((k * spread) ** 2 / 2) * np.ptp(norm.cdf(ends - k * spread)) for k in range(3)
    )
    wanted = np.sqrt(second * mass / first**2 - 1)
    ratios = [each.std("popularity", 0) / each.mean("popularity", 0) for each in catalogue.values()]
    assert ratios == pytest.approx([ratios[0]] * 5, rel=1e-6)
    assert ratios[0] == pytest.approx(wanted, rel=0.02)

    nodes = play(femcache.load(catalogue["5"].path), 2000).final.popularity
    assert nodes.mean() == pytest.approx(SHARES[4] * first / mass, rel=0.02)
    assert nodes.std() / nodes.mean() == pytest.approx(wanted, rel=0.05)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("Stale", {}),
        ("Jacobi", {}),
        pytest.param("LogNormal", GALERKIN, marks=pytest.mark.slow),
    ],
)
def test_a_content_is_the_case_with_its_misses_weighted(name, keys):
    graded = {"states.popularity.cells": 16, "states.popularity.grading": {"at": [0.3]}}
    case = case_of(name, graded | keys)
    content = femcache.solve(case, overrides={"catalogue.zipf": {"contents": 5, "exponent": 0}})[
        "5"
    ]
    factor = 0.2 / 0.45
    alone = femcache.solve(case, overrides={"model.weight": 4 * factor})
    np.testing.assert_allclose(content.points, alone.points * [factor, 1], atol=1e-12)
    assert content.summary["cost"] == pytest.approx(alone.summary["cost"], rel=1e-5)
    assert play(content, 100).cost == pytest.approx(play(alone, 100).cost, rel=1e-4)


def test_a_popularity_that_is_cut_at_1_draws_a_warning():
    keys = {"catalogue.zipf": {"contents": 2, "exponent": 2.0}, "time.stationary": True}
    keys |= {"states.popularity.cells": 16, "states.popularity.grading": {"at": [0.9]}}
    # Of the cut log-normal, 0.215 lies above 0.45 / 0.8.
    with pytest.warns(FemcacheWarning, match="content '1' by 1.78.* 2[0-3]% of its nodes above 1"):
        catalogue = femcache.solve(case_of("LogNormal", keys))
    assert catalogue["1"].case.states.popularity.grading.at == [1.0]


def test_a_result_whose_keys_alone_were_scaled_opens_but_is_not_reused(tmp_path, monkeypatch):
    """That is how commit 6e35461 solved it, and hashed it."""
    keys = {"catalogue.zipf": {"contents": 3, "exponent": 0.0}, "states.popularity.cells": 16}
    case = case_of("LogNormal", keys)
    with monkeypatch.context() as patch:
        patch.setattr("femcache.models.contents.has_own", lambda *_: False)
        femcache.solve(case, tmp_path)
    old = femcache.load(tmp_path)["2"]
    wrong = old.std("popularity", 1.0)
    assert play(old, 1000).final.popularity.std() == pytest.approx(wrong, rel=0.1)
    with pytest.raises(InputError, match="cannot resume"):
        femcache.solve(case, tmp_path, resume=True)
    new = femcache.solve(case, tmp_path, resume=True, force=True)["2"]
    assert new.std("popularity", 1.0) > 1.2 * wrong


def test_a_size_takes_space_in_a_model_that_has_none():
    sizes = {"catalogue.contents.0.size": 2.0, "catalogue.contents.2.size": 0.5}
    keys = sizes | {"catalogue.capacity": 1.3, "states.storage.cells": 96}
    case = femcache.read_case("lq-capacity", UNCHECKED | keys)
    catalogue, wanted = femcache.solve(case), exact(case)
    finals = [each.summary["storage_mean_final"] for each in catalogue.values()]
    assert finals == pytest.approx(wanted.final_storage, abs=3e-3)
    assert catalogue.summary["price_mean"] == pytest.approx(wanted.price_mean, rel=0.02)


def test_the_knapsack_reads_the_size_of_a_users_content():
    contents = [{"id": "a", "size": 3.0}, {"id": "b"}]
    keys = {"states.popularity.value": 0.4, "catalogue.contents": contents}
    assert list(Knapsack(femcache.solve(case_of("Stale", keys)), 2.0, 4).sizes) == [3.0, 1.0]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("Stale", {"timeliness": 2.0}, "content 'a': timeliness: the model .* has no such"),
        ("Sized", {"size": 2.0}, r"content 'a': size is the space .* model = \{ size = 2.0 \}"),
        ("Stale", {"initial": {"mean": 3.0, "std": 0.1}}, "content 'a': initial.mean = 3.0 lies"),
        ("Stale", {"model": {"wieght": 1.0}}, "content 'a': model.wieght: unknown key"),
    ],
)
def test_an_error_names_the_key_that_was_typed(name, content, message):
    with pytest.raises(InputError, match=message):
        femcache.solve(case_of(name, {"catalogue.contents": [{"id": "a"} | content]}))
