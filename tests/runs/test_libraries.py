"""Where femcache's libraries differ from one build to another, or surprise."""

import os
import sys
from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
from conftest import UNCHECKED

import femcache
from femcache.runs.storing import draft
from femcache.solver.recording import Piece

FACTORS = """
import femcache
from femcache.solver.solvers import Newton

seen, solve = set(), Newton.solve

def watched(self, *arguments):
    if rescue and not self._strengthened:
        femcache.solver.solvers._MOST_FACTORS = 0
        assert self.fall_back()
    sound = solve(self, *arguments)
    if self.ksp.pc.type == "asm" and not seen:
        seen.add(self.ksp.pc.getASMSubKSP()[0].pc.view())
    return sound

Newton.solve = watched
cells = {f"states.{axis}.cells": 12 for axis in ("channel", "popularity", "storage")}
unchecked = {"solver.estimate_error": False, "solver.check_stability": False}
for rescue in (False, True):
    seen.clear()
    femcache.solve("lq-3d", overrides=cells | unchecked | {"time.stationary": True})
"""


def test_a_stationary_lattice_on_two_ranks_gets_the_fill_that_it_asks_for(launch):
    """It asks for one level, and for two once it has fallen back."""
    printed = launch(sys.executable, "-c", FACTORS, ranks=2).stdout
    assert printed.count("1 level of fill") == printed.count("2 levels of fill") == 2


@pytest.mark.parametrize("whole", [(2**31 + 9,), (2**31 + 9, 2), (2, 2**31 + 9)])
def test_a_piece_is_written_beyond_two_billion_rows(tmp_path, whole):
    """The file is sparse, and takes no space."""
    with (path := tmp_path / "array").open("wb") as file:
        file.truncate(16 + np.prod(whole))
    shape = [min(size, 3) for size in whole]
    values = np.arange(1, 1 + np.prod(shape), dtype=np.uint8).reshape(shape)
    start = tuple(np.subtract(whole, shape).tolist())
    assert draft._write_together(MPI.COMM_SELF, path, 16, Piece(values, start, whole, whole)) == ""
    written = np.memmap(path, np.uint8, "r", 16, whole)
    np.testing.assert_array_equal(written[tuple(slice(first, None) for first in start)], values)
    path.unlink()


def test_a_result_is_written_as_on_macos_and_with_mpi4py_3(monkeypatch):
    expected = femcache.solve("lq-1d", overrides=UNCHECKED).field("value")
    monkeypatch.delattr(os, "posix_fallocate")
    older = {"Info": SimpleNamespace(Create=lambda: MPI.Info.Create())}  # it takes no items
    monkeypatch.setattr(draft, "MPI", SimpleNamespace(**vars(MPI) | older))
    found = femcache.solve("lq-1d", overrides=UNCHECKED).field("value")
    np.testing.assert_array_equal(found, expected)
