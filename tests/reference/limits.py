"""From answers on grids to their limit.

The axes' errors add, so each axis is refined by itself from one base grid, and the corrections
are summed. That costs a small part of what refining them together does.
"""

from typing import Any

from .solver import solve

# Multiples of the base grid's cells. The costs are steep near the channel's lower wall, so its
# error settles to its order late, while few cells there are enough to refine the other axes on.
FACTORS = {"channel": (2, 4, 8), "popularity": (1, 2, 4), "storage": (1, 2, 4)}


def extrapolate(coarse: float, middle: float, fine: float) -> float:
    """The limit of three answers on cells that halve, at the order that they show.

    An order below ½ is read as ½, since the correction grows without bound near 0. Answers that
    turn back show no order, and the finest stands.
    """
    first, second = middle - coarse, fine - middle
    if first * second <= 0:
        return fine
    return fine + second / (max(first / second, 2**0.5) - 1)


def limit(case: dict[str, Any], cells: dict[str, int]) -> dict[str, float]:
    """The case's figures, from a base grid of `cells` and three along each axis, printed."""
    base = solve(case, cells, solve(case, cells | {"storage": cells["storage"] // 4}))
    figures = dict(base.figures)
    for axis, count in cells.items():
        counts, answers = [factor * count for factor in FACTORS[axis]], [base]
        for each in counts:
            answers.append(
                base if each == count else solve(case, cells | {axis: each}, answers[-1])
            )
        for key in figures:
            series = [answer.figures[key] for answer in answers[1:]]
            figures[key] += extrapolate(*series) - base.figures[key]
            shown = "".join(f"{x:14.8g}" for x in (*series, extrapolate(*series)))
            print(f"  {axis:<10} from {counts[0]:<4} {key:<18}{shown}")
    return figures
