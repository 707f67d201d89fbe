"""Parameters that jump or ramp briefly, and drifts with narrow peaks, in the explicit schemes."""

import numpy as np
import pytest
from scipy.integrate import quad

import femcache
from femcache.games import play

pytestmark = pytest.mark.filterwarnings("ignore:.*(too coarse|cost_error|error of)")

MODELS = '''
import numpy as np
from femcache.models import Model, Quadratic

class Peak(Model):
    """A current that is fast only near one storage level, or only as `dial` passes it."""
    dial: float
    in_time: bool
    def drift(self, state):
        x = self.dial if self.in_time else state.storage
        return 0.2 + 8 * np.exp(-(((x - 0.53) / 0.008) ** 2)), 1.0
    def control_range(self): return 0.0, 0.01
    def control_cost(self, state, crowd): return Quadratic(1.0, 1.0)
    def state_costs(self, state, crowd): return {}
    def terminal_cost(self, state): return state.storage

class Late(Model):
    """Pays for the crowd's storage, but only while `weight` is not 0."""
    weight: float
    def drift(self, state): return 0.0, 1.0
    def control_cost(self, state, crowd): return Quadratic(0.0, 1.0)
    def state_costs(self, state, crowd):
        if not np.any(self.weight):
            return {"crowd": 0 * crowd["control"]}
        return {"crowd": self.weight * crowd["storage"]}
'''


def pulse(low, high, start=0.505, stop=0.51):
    return {"times": [0, start, stop], "values": [low, high, low], "between": "hold"}


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    path = tmp_path_factory.mktemp("models") / "peaks.py"
    path.write_text(MODELS)

    def solve(name, cells, **parameters):
        table = {"name": f"{path}:{name}", **parameters}
        return femcache.solve("udcn-1d", overrides={"model": table, "states.storage.cells": cells})

    return solve


def test_a_brief_flood_of_requests_is_paid_for():
    overrides = {"states.storage.cells": 64, "model.requests": pulse(3, 100)}
    solution = femcache.solve("fran-1d", overrides=overrides)
    # 256 cells and 1,000 equal steps, which meet the knots, give 317.8.
    assert solution.summary["cost"] == pytest.approx(317.8, rel=1e-3)
    outcome = play(solution, 4000)
    assert outcome.cost == pytest.approx(317.8, abs=4 * outcome.stderr)


def test_uneven_steps_move_the_noisy_axes_by_their_own_lengths():
    """With nothing to gain no node downloads, and the cost is the weight times the storage."""
    overrides = {
        "model.terminal_weight": 0,
        "model.discard_rate": 0,
        "model.storage_weight": pulse(0, 1000, 0.5051, 0.5061),
        "states.storage.cells": 32,
        "states.popularity.cells": 40,
    }
    solution = femcache.solve("udcn-2d", overrides=overrides)
    start = solution.mean("popularity", 0.0)
    assert solution.summary["cost"] == pytest.approx(0.3, rel=1e-6)
    assert solution.mean("popularity", 1.0) == pytest.approx(0.5 + (start - 0.5) / np.e, abs=1e-4)
    assert play(solution, 4000).cost == pytest.approx(0.3, abs=4 * 0.05 / 4000**0.5)


def test_a_brief_ramp_gets_steps_of_its_own():
    """The cost of an idle node is −ln(backhaul) / (R x), which is not linear in the ramp."""
    times, values = [0.5, 0.501, 0.502], [1, 0.2, 1]
    overrides = {"model.terminal_weight": 0, "model.storage_weight": 0, "states.storage.cells": 64}
    overrides["model.backhaul"] = {"times": times, "values": values}
    solution = femcache.solve("udcn-1d", overrides=overrides)
    exact = 2 * quad(lambda t: -np.log(np.interp(t, times, values)), 0.5, 0.501)[0]
    exact /= np.log(11) * 0.4
    assert solution.summary["cost"] == pytest.approx(exact, rel=2e-3)
    assert play(solution, 10).cost == pytest.approx(exact, rel=2e-3)


def test_nodes_and_stored_aggregates_follow_a_brief_jump_of_the_control():
    overrides = {"model.control_cost": pulse(1, 0.01, 0.302, 0.307), "states.storage.cells": 96}
    overrides |= {"model.congestion_cost": 0}
    solution = femcache.solve("lq-1d", overrides=overrides)
    before, within = solution.aggregates([0.3019, 0.3021])["control"]
    assert within > 5 * before > 0
    outcome = play(solution, 4000)
    inside = (outcome.times > 0.302) & (outcome.times < 0.307)
    assert outcome.aggregates["control"][0, inside].mean() == pytest.approx(within, rel=0.05)


def test_a_narrow_peak_of_the_drift_in_storage_counts_in_full(own):
    summary = own("Peak", 256, dial=0, in_time=False).summary
    # Nodes that start below 0.53 and come as far gain the time that the current saves them.
    levels = np.linspace(0, 1, 20001)
    clock = np.cumsum(1 / (0.2 + 8 * np.exp(-(((levels - 0.53) / 0.008) ** 2)))) * levels[1]
    density = np.exp(-0.5 * ((levels - 0.3) / 0.05) ** 2)
    exact = np.average(np.interp(clock + 1, clock, levels), weights=density)
    assert summary["cost"] == pytest.approx(exact, rel=2e-3)
    assert summary["storage_mean_final"] == pytest.approx(exact, rel=2e-3)


def test_a_narrow_peak_of_the_drift_in_time_counts_in_full(own):
    summary = own("Peak", 64, dial={"times": [0, 1], "values": [0, 1]}, in_time=True).summary
    exact = 0.3 + 0.2 + 8 * 0.008 * np.sqrt(np.pi)
    assert summary["cost"] == pytest.approx(exact, rel=1e-4)
    assert summary["storage_mean_final"] == pytest.approx(exact, rel=1e-3)


def test_an_aggregate_that_is_read_only_later_is_coupled(own):
    solution = own("Late", 32, weight=pulse(0, 2, 0.5, 0.75))
    assert solution.summary["cost"] == pytest.approx(2 * 0.25 * 0.3, rel=1e-6)


def test_a_game_of_no_cost_is_not_exploitable():
    """A guess within the tolerance leaves a gain and a cost that are both of its size squared."""
    overrides = {"states.storage.cells": 32, "model.tracking_cost": 0, "model.congestion_cost": 0.5}
    summary = femcache.solve("lq-1d", overrides=overrides, start={"control": 0.3}).summary
    assert summary["converged"] and abs(summary["cost"]) < 1e-12
    assert abs(summary["exploitability"]) < 1e-6
