import json
import warnings

import pytest

from femcache.cli import build_app
from femcache.demand import read_demand
from femcache.support import memory
from femcache.support.errors import FemcacheWarning


@pytest.fixture
def save(tmp_path):
    """Write text or bytes to a file, exactly as given."""

    def write(data):
        path = tmp_path / "demand.csv"
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return path

    return write


@pytest.fixture
def read(save, monkeypatch):
    """Read text or bytes as a demand file. Its warnings are left in `read.warnings`."""
    # Asking the system takes a fifth of the time of a small file.
    monkeypatch.setattr(memory, "available_memory", lambda: 2**32)

    def run(data, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("error")
            warnings.simplefilter("always", FemcacheWarning)
            demand = read_demand(save(data), **options)
        run.warnings = "\n".join(str(warning.message) for warning in caught)
        return demand

    return run


@pytest.fixture
def command(capsys):
    """Run a command in this process, which is quick, and give its JSON."""
    app = build_app()

    def run(*arguments):
        app([*map(str, arguments), "--json"], standalone_mode=False)
        return json.loads(capsys.readouterr().out)

    return run
