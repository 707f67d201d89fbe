"""The entries of tests/solver/reference.json, and the grids behind them."""

import json
import tomllib
from pathlib import Path
from typing import Any

from .exact import riccati
from .limits import limit

TESTS = Path(__file__).parent.parent
FILE = TESTS / "solver" / "reference.json"

# The base grids. `fran` converges at first order along storage, so it needs the most cells there.
CELLS = {
    "fran-1d": {"storage": 1024},
    "fran-2d": {"popularity": 32, "storage": 256},
    "fran-3d": {"channel": 8, "popularity": 16, "storage": 160},
    "pricing-1d": {"storage": 128},
    "pricing-2d": {"popularity": 32, "storage": 96},
    "pricing-3d": {"channel": 8, "popularity": 16, "storage": 64},
    "udcn-1d": {"storage": 256},
    "udcn-2d": {"popularity": 48, "storage": 128},
    "udcn-3d": {"channel": 12, "popularity": 24, "storage": 64},
    "youtube-music": {"channel": 8, "popularity": 16, "storage": 160},
}
NAMES = sorted([*CELLS, "lq-1d", "lq-2d", "lq-3d"])


def example(name: str) -> dict[str, Any]:
    """The tables of a packaged case."""
    return tomllib.loads((TESTS.parent / "femcache/case/examples" / f"{name}.toml").read_text())


def answer(name: str) -> dict[str, float]:
    """A case's entry, computed anew."""
    figures = limit(example(name), CELLS[name]) if name in CELLS else riccati(example(name))
    return {key: float(f"{value:.7g}") for key, value in figures.items()}


def stored() -> dict[str, dict[str, float]]:
    return json.loads(FILE.read_text()) if FILE.exists() else {}


def store(name: str, figures: dict[str, float]) -> None:
    table = dict(sorted((stored() | {name: figures}).items()))
    FILE.write_text(json.dumps(table, indent=1) + "\n")
