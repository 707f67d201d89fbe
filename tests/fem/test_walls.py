"""Games in which caches fill up, or wait empty for the moment to start."""

import pytest

import femcache

pytestmark = pytest.mark.filterwarnings("ignore::femcache.FemcacheWarning")


def test_caches_that_fill_up_cost_the_right_amount():
    overrides = {"model.terminal_weight": 5, "model.backhaul": 1.5, "time.horizon": 1.5}
    summary = femcache.solve("udcn-2d", overrides=overrides).summary
    # Extrapolated from a separate finite-difference solver.
    assert summary["cost"] == pytest.approx(0.6249, rel=4e-3)
    assert summary["density_min"] >= 0 and summary["mass_error"] < 1e-12
