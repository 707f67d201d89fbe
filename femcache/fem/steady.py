"""What the stationary games of all schemes share. Times are in the game's own unit, 1 / pace."""

SETTLING = 3e4
"""The steady density is the initial one after two implicit steps of this length.

Where several densities are steady, that finds the one which the initial density settles to.
"""

LEAST_DISCOUNT = 1e-6
"""An ergodic game is solved at this discount, which makes its value unique."""
