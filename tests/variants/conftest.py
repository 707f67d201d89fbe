from pathlib import Path

import pytest
from conftest import UNCHECKED

import femcache

MODELS = Path(__file__).with_name("variant_models.py")


@pytest.fixture(scope="session")
def own():
    """Solve an `lq` example with one of this folder's models, which may take `lq`'s parameters."""

    def solve(name, overrides=None, example="lq-1d", bare=False):
        model = {"model": {}} if bare else {}
        model["model.name"] = f"{MODELS}:{name}"
        return femcache.solve(example, overrides=model | UNCHECKED | (overrides or {}))

    return solve


@pytest.fixture(params=["lattice", "galerkin"])
def scheme(request):
    """The keys for each scheme, at about the same accuracy along storage."""
    if request.param == "lattice":
        return {"states.storage.cells": 128}
    return {"solver.method": "galerkin", "solver.degree": 2, "states.storage.cells": 32}
