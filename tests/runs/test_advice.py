"""What marks an answer as none, although its iteration has converged."""

import pytest
from conftest import UNCHECKED

import femcache
from femcache import FemcacheWarning
from femcache.runs import content


def solve_with_mass_error(error, monkeypatch):
    """No small case loses mass, so the solver's figure is replaced."""
    find = content.find_equilibrium

    def leaking(*arguments, **options):
        solved = find(*arguments, **options)
        solved.level.summary["mass_error"] = error
        return solved

    monkeypatch.setattr(content, "find_equilibrium", leaking)
    return femcache.solve("lq-1d", overrides=UNCHECKED | {"output.snapshots": 2})


def test_a_mass_error_over_one_percent_marks_the_result(monkeypatch):
    with pytest.warns(FemcacheWarning, match="gained or lost 1% .* not converged. Give more cells"):
        solution = solve_with_mass_error(0.011, monkeypatch)
    assert solution.summary["residual"] <= solution.case.solver.tolerance
    assert solution.summary["converged"] is False


def test_a_smaller_mass_error_does_not(monkeypatch):
    solution = solve_with_mass_error(0.009, monkeypatch)
    assert solution.summary["converged"] and not solution.warnings
