import json

import pytest


@pytest.mark.slow
def test_stale_damaged_and_unwritable_caches(cli, tmp_path):
    cache = tmp_path / "cache"

    def cost(**environment):
        arguments = ("solve", "lq-1d", "--set", "states.storage.cells=48", "--force", "--json")
        arguments += ("--set", "solver.method=galerkin")
        environment = {"FEMCACHE_CACHE": str(cache)} | environment
        return json.loads(cli(*arguments, "-o", tmp_path / "out", env=environment).stdout)["cost"]

    fresh = cost()
    compiled = {path: path.stat().st_mtime_ns for path in cache.rglob("*.so")}
    assert cost() == fresh
    assert {path: path.stat().st_mtime_ns for path in cache.rglob("*.so")} == compiled

    min(cache.rglob("*.c.cached")).unlink()  # what a kill during compilation leaves
    min(cache.rglob("library.so")).write_bytes(b"cut")
    assert cost() == fresh

    # Not even root can make a folder under a file.
    (tmp_path / "file").touch()
    assert cost(FEMCACHE_CACHE=str(tmp_path / "file" / "cache"), TMPDIR=str(tmp_path)) == fresh
    assert list(tmp_path.glob("femcache-*/forms/*/*.c.cached"))
