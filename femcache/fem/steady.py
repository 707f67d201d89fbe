"""What the stationary games of all schemes share. Times are in the game's own unit, 1 / pace."""

from femcache.models.rules.terms import Rules

SETTLING = 3e4
"""The steady density is the initial one after two implicit steps of this length.

Where several densities are steady, that finds the one which the initial density settles to.
"""

_LEAST_DISCOUNT = 1e-6


def solved_discount(rules: Rules) -> float:
    """The case's discount. An ergodic game gets a slight one, which makes its value unique."""
    return max(rules.case.time.discount, _LEAST_DISCOUNT * rules.sample.pace)
