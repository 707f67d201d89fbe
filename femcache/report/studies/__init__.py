"""The figures of `femcache study`."""

from pathlib import Path
from typing import Any

from femcache.case import Case
from femcache.report.studies.games import draw_anarchy, draw_equilibria
from femcache.report.studies.refinement import draw_refinement
from femcache.report.studies.sweep import draw_sweep

_KINDS = {
    "anarchy": draw_anarchy,
    "equilibria": draw_equilibria,
    "refine": draw_refinement,
    "sweep": draw_sweep,
}


def draw_study(study: dict[str, Any], case: Case, stem: Path) -> None:
    """Save the figure of a study of any kind."""
    _KINDS[study["kind"]](study, case, stem)
