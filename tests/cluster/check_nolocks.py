"""Two hosts that share a file system without `flock`. `.ci/cluster nolocks` runs this."""

import fcntl
import json

import pytest


def test_they_fill_one_cold_cache(cli, tmp_path):
    with (tmp_path / "probe").open("w") as file, pytest.raises(OSError, match="not implemented"):
        fcntl.flock(file, fcntl.LOCK_EX)
    solve = ["solve", "lq-1d", "--set", "solver.estimate_error=false", "--json", "-o"]
    cold = {"FEMCACHE_CACHE": str(tmp_path / "cache")}
    spread = json.loads(cli(*solve, tmp_path / "spread", ranks=4, env=cold).stdout)
    alone = json.loads(cli(*solve, tmp_path / "alone", env=cold).stdout)
    assert spread["ranks"] == 4 and spread["cost"] == pytest.approx(alone["cost"], rel=1e-9)
