"""Checkpointing, and stored times that are handed over as a sweep passes them."""

import numpy as np
import pytest
from conftest import UNCHECKED
from hypothesis import given
from hypothesis import strategies as st

import femcache
from femcache.runs.content import CheckedCase
from femcache.solver.history import History, Segments
from femcache.solver.recording import Snapshots
from meshes import galerkin


@given(st.integers(1, 300), st.integers(0, 9), st.booleans(), st.randoms())
def test_any_step_comes_back_within_the_memory_and_the_sweeps_promised(
    steps, depth, forward, random
):
    segments, taken = Segments(depth, 4, 8), []

    def backward_step(step, state, spare):
        taken.append(step)
        state.append(step)  # in place, as a scheme does
        return state, tuple(state)

    history = History(steps, segments)
    assert history.sweep([], backward_step) == list(range(steps))[::-1]
    for step in [*range(steps)[:: 1 if forward else -1], None, *random.choices(range(steps), k=5)]:
        if step is None:
            assert len(taken) <= (depth + 1) * steps
            continue
        assert history[step] == tuple(range(steps - 1, step - 1, -1))
        assert 4 * len(history._held) + 8 * len(history._kept) <= segments.memory(steps)


@given(st.lists(st.floats(0, 1), min_size=1, max_size=20, unique=True), st.booleans())
def test_snapshots_interpolate_as_numpy_does(times, forward):
    levels, found = np.linspace(0, 1, 8) ** 2, {}
    fields = np.random.default_rng(0).normal(size=(8, 1))
    snapshots = Snapshots(np.array(times), levels, lambda row, x: found.update({row: x.item()}))
    for level in range(8)[:: 1 if forward else -1]:
        snapshots.add(level, fields[level])
    wanted = np.interp(times, levels, fields[:, 0])
    assert [found[row] for row in range(len(times))] == pytest.approx(wanted, abs=1e-8)


@pytest.mark.parametrize(
    ("case", "keys", "within"),
    [
        ("flash-crowd", {"states.storage.cells": 24}, 0),
        ("lq-1d", {"states.storage.cells": 24, "game.objective": "social"}, 0),
        ("udcn-2d", galerkin(2, 8, 3) | {"model.terminal_weight": 2.0}, 1e-7),
    ],
)
def test_every_scheme_recomputes_the_same_answer(case, keys, within):
    keys = UNCHECKED | keys | {"output.snapshots": 4}
    whole, again = (
        femcache.solve(case, overrides=keys | {"solver.history": history})
        for history in ("auto", "recompute")
    )
    for key in ("cost", "exploitability", "storage_mean_final"):
        assert again.summary[key] == pytest.approx(whole.summary[key], rel=within, abs=within)
    for name in ("value", "density"):
        assert again.field(name) == pytest.approx(whole.field(name), rel=within, abs=10 * within)


@pytest.mark.parametrize("horizon", [0.1, 1, 5, 20])
@pytest.mark.parametrize("cells", [(464, 464, 464), (1000, 1000, 24), (200, 200, 500)])
def test_recompute_plans_for_at_most_400_bytes_an_unknown(cells, horizon):
    axes = ("channel", "popularity", "storage")
    keys = {f"states.{axis}.cells": count for axis, count in zip(axes, cells, strict=True)}
    keys |= {"solver.history": "recompute", "time.horizon": horizon}
    plan = CheckedCase.checked(femcache.read_case("fran-3d", keys), 1, 1e30).plan
    assert plan.steps <= 4000 and plan.memory / plan.unknowns <= 400


def test_galerkins_history_shrinks_to_fit():
    case = femcache.read_case("lq-2d", galerkin(1, 64, 64) | {"time.steps": 4000})
    roomy, tight = (CheckedCase.checked(case, 1, memory).plan for memory in (1e10, 3e8))
    assert (roomy.segments.depth, tight.segments.depth) == (0, 1)
    assert tight.memory < roomy.memory / 4


def test_a_lattice_whose_steps_need_several_policies_recomputes_where_memory_is_short(monkeypatch):
    keys = UNCHECKED | {"states.storage.cells": 512, "solver.max_iterations": 2}
    case = femcache.read_case("fran-2d", keys | {"solver.history": "single"})
    plan = CheckedCase.checked(case, 1, 1e10).plan
    lean = plan.memory - plan.unknowns * plan.steps * (plan.segments.step - 4)  # one policy a step
    monkeypatch.setattr("femcache.runs.job.available_memory", lambda _: 1.3 * lean)
    assert femcache.solve(case, overrides={"solver.history": "auto"}).summary["iterations"] == 2


def test_a_history_that_outgrows_the_memory_during_a_solve_is_recomputed(monkeypatch):
    keys = UNCHECKED | {"states.storage.cells": 512, "time.steps": 16, "solver.max_iterations": 2}
    case = femcache.read_case("fran-2d", keys | {"solver.coarse_start": False})
    for module in ("footprint", "lattice.game"):  # so that the plan expects too few
        monkeypatch.setattr(f"femcache.solver.{module}.POLICIES", 1)
    roomy, planned = femcache.solve(case), CheckedCase.checked(case, 1, 1e10).plan.memory
    monkeypatch.setattr("femcache.runs.job.available_memory", lambda _: 1.26 * planned)
    assert femcache.solve(case).summary["cost"] == pytest.approx(roomy.summary["cost"], rel=1e-12)
    with pytest.raises(femcache.InputError, match="GB of memory"):
        femcache.solve(case, overrides={"solver.history": "double"})
