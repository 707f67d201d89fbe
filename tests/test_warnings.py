"""Importing DOLFINx 0.9 sends all warnings to `logging`, which shows none by default."""

import sys

import pytest

CAPTURE = "import logging; logging.captureWarnings(True)"
WARN = "import warnings; warnings.warn('mind this', femcache.FemcacheWarning)"


@pytest.mark.parametrize(
    "start",
    [
        "import femcache",
        f"import femcache; {CAPTURE}",
        f"{CAPTURE}; import femcache",
        f"{CAPTURE}; import femcache; logging.basicConfig()",
    ],
)
def test_a_program_sees_a_warning_once(launch, start):
    assert launch(sys.executable, "-c", f"{start}; {WARN}").stderr.count("Warning: mind this") == 1


def test_a_command_keeps_its_form_of_warning(launch):
    program = f"""
import femcache.cli
def command():
    {CAPTURE}; {WARN}
femcache.cli.build_app = lambda: command
femcache.cli.main()
"""
    assert launch(sys.executable, "-c", program).stderr == "warning: mind this\n"
