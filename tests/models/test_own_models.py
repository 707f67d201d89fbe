"""Models from outside the package."""

import importlib
import sys

import numpy as np
import pytest

import femcache
from femcache import InputError
from femcache.models import Quadratic, build_model, check_model
from femcache.models.lq import LinearQuadratic

pytestmark = pytest.mark.filterwarnings("ignore:.*too coarse")

MODULE = """
from femcache.models import ControlCost, Model, parameter

class Effort(ControlCost):
    @staticmethod
    def cost(control, weight):
        return weight * control**2 / 2

    @staticmethod
    def minimiser(slope, weight):
        return -slope / weight

class Mine(Model):
    reward: float = parameter("Worth of a full cache.")

    def drift(self, state):
        return -state.storage, 1.0

    def control_cost(self, state, crowd):
        return Effort(2.0)

    def state_costs(self, state, crowd):
        return {}

    def terminal_cost(self, state):
        return -self.reward * state.storage
"""


def case_for(name, base="udcn-1d", **parameters):
    overrides = {"model": {"name": name, **parameters}, "states.storage.cells": 64}
    return femcache.read_case(base, overrides)


def assert_exact(solution, weight=2.0):
    """With ds = (c − s) dt the value's slope is −e^(t−1), whatever the state."""
    times = np.array([0.0, 0.5])
    assert solution.control(times, storage=0.3) == pytest.approx(
        np.exp(times - 1) / weight, abs=1e-4
    )


def test_model_from_a_file_and_after_an_edit(tmp_path):
    path = tmp_path / "mine.py"
    path.write_text(MODULE)
    assert_exact(femcache.solve(case_for(f"{path}:Mine", reward=1.0)))
    path.write_text(MODULE.replace("**2 / 2", "**2").replace("/ weight", "/ weight / 2"))
    assert_exact(femcache.solve(case_for(f"{path}:Mine", reward=1.0)), weight=4.0)


@pytest.mark.slow
def test_model_by_import_path_and_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "my_models.py").write_text(MODULE)
    (tmp_path / "mine-1.dist-info").mkdir()
    (tmp_path / "mine-1.dist-info" / "METADATA").write_text("Name: mine\nVersion: 1\n")
    (tmp_path / "mine-1.dist-info" / "entry_points.txt").write_text(
        "[femcache.models]\nmine = my_models:Mine\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("my_models:Mine", "mine"):
        assert_exact(femcache.solve(case_for(name, reward=1.0)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-slope / weight", "-slope / (1.1 * weight)", "minimiser of Effort disagrees"),
        ("-slope / weight", "slope / weight", "minimiser of Effort disagrees"),
        ("def drift", "def drifts", "must also define drift"),
        ("class Mine", "class Yours", "no subclass"),
        ("import ControlCost", "import Nothing", "ImportError"),
    ],
)
def test_mistakes_are_explained(tmp_path, old, new, message):
    (tmp_path / "wrong.py").write_text(MODULE.replace(old, new))
    with pytest.raises(InputError, match=message):
        check_model(case_for(f"{tmp_path}/wrong.py:Mine", reward=1.0))


def test_a_minimiser_may_be_any_python(tmp_path):
    (tmp_path / "slow.py").write_text(MODULE.replace("-slope / weight", "-eval('slope') / weight"))
    assert_exact(femcache.solve(case_for(f"{tmp_path}/slow.py:Mine", reward=1.0)))


def test_a_control_without_a_gain_is_not_used(tmp_path):
    (tmp_path / "idle.py").write_text(MODULE.replace("-state.storage, 1.0", "-state.storage, 0.0"))
    solution = femcache.solve(case_for(f"{tmp_path}/idle.py:Mine", reward=1.0))
    assert solution.field("control") == pytest.approx(0, abs=1e-12)
    decayed = solution.mean("storage", 0.0) / np.e
    assert solution.summary["cost"] == pytest.approx(-decayed, rel=1e-4)


class Disguised(LinearQuadratic):
    """The lq game by the slow paths: a cost that does not separate, and joint means."""

    def extra_aggregates(self, state, control, crowd, mean):
        return {"effort": mean(control), "sum": mean(np.abs(state.storage + state.popularity + 9))}

    def control_cost(self, state, crowd):
        return Quadratic(
            self.congestion_cost * crowd["effort"], self.control_cost_ + 0 * state.storage
        )

    def state_costs(self, state, crowd):
        storage = crowd["sum"] - 9 - crowd["popularity"]
        return {"tracking": np.abs(super().state_costs(state, {"storage": storage})["tracking"])}


def test_general_formulas_give_the_same_answer(monkeypatch):
    monkeypatch.setitem(femcache.models.registry.BUILT_IN, "disguised", Disguised)
    sizes = {
        "states.storage.cells": 32,
        "states.popularity.cells": 12,
        "model.congestion_cost": 0.5,
    }
    plain, disguised = (
        femcache.solve("lq-2d", overrides=sizes | {"model.name": name, "solver.tolerance": 1e-9})
        for name in ("lq", "disguised")
    )
    assert disguised.summary["cost"] == pytest.approx(plain.summary["cost"], rel=1e-6)


def test_requests_that_stop_end_the_downloads():
    table = {"times": [0, 0.5], "values": [3, 0], "between": "hold"}
    solution = femcache.solve(
        "fran-1d", overrides={"model.requests": table, "states.storage.cells": 48}
    )
    assert solution.field("control", 0.1).max() > 0.1
    assert np.all(solution.field("control", 0.6) == 0) and np.all(solution.field("value", 0.6) == 0)


def test_models_that_share_modules_each_follow_an_edit(tmp_path, monkeypatch):
    """Building one model runs a shared module again, which the other must not take for current."""
    monkeypatch.syspath_prepend(tmp_path)
    model = "from shared_sum import SUM\n" + MODULE + "\n    def total(self): return SUM\n"
    for name in ("first", "second"):
        (tmp_path / f"{name}.py").write_text(model)

    def edit(term, more):
        (tmp_path / "shared_term.py").write_text(f"TERM = {term}")
        (tmp_path / "shared_sum.py").write_text(f"from shared_term import *\nSUM = TERM + {more}")

    def total(name):
        return build_model(case_for(f"{tmp_path}/{name}.py:Mine", reward=1.0)).total()

    edit(1, 10)
    assert [total("first"), total("second")] == [11, 11]
    edit(1, 20)
    assert total("first") == 21
    edit(2, 20)
    assert [total("second"), total("first")] == [22, 22]
    edit(3, "1 / 0")
    with pytest.raises(InputError, match="ZeroDivisionError"):
        total("first")
    edit(2, 20)
    assert total("second") == 22

    # What a program sets after a reload of its own is kept.
    edit(4, 20)
    importlib.reload(sys.modules["shared_term"]).TERM = 5
    assert total("first") == 25
