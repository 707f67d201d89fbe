"""What figures call a result's axes."""

from femcache.report.style import literal
from femcache.results import Solution


def axis_name(solution: Solution, axis: str) -> str:
    """The case's own label for an axis, or else its usual name."""
    return literal(solution.case.states.meshed[axis].label or axis)


def axis_label(solution: Solution, axis: str) -> str:
    """That name, with the axis's unit if the case gives one."""
    name, unit = axis_name(solution, axis), solution.case.states.meshed[axis].unit
    return f"{name} ({literal(unit)})" if unit else name
