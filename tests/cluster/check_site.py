"""Another DOLFINx, with Open MPI, against the lock's. `.ci/cluster site openmpi` runs this."""

import json
import os
import sys
from pathlib import Path

import pytest

LOCKED = json.loads(Path(os.environ["FEMCACHE_ANSWERS"]).read_text())


def test_doctor_passes_on_the_sites_build(cli):
    printed = cli("doctor").stdout
    assert f"DOLFINx {os.environ['FEMCACHE_BUILD']}." in printed and "Open MPI" in printed


@pytest.mark.parametrize("ranks", [1, 2])
def test_it_gives_the_locked_answers(launch, tmp_path, ranks):
    """Every case on one rank, and one of each scheme and cell on two."""
    names = [name for name, found in LOCKED.items() if ranks == 1 or "function" in found]
    program, written = Path(__file__).with_name("answers.py"), tmp_path / "site.json"
    launch(sys.executable, program, written, *names, ranks=ranks, timeout=1200)
    site = json.loads(written.read_text())
    differences = {
        f"{name} {key}": abs(site[name][key] / wanted - 1)
        for name in names
        for key, wanted in LOCKED[name].items()
    }
    print(*(f"{name:40}{difference:.1e}" for name, difference in differences.items()), sep="\n")
    assert differences and all(difference <= 1e-9 for difference in differences.values())
