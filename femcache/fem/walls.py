"""What all schemes assume of the nodes that wait at a wall."""

RELUCTANCE = 0.25
"""They all leave once that gains this share of what waiting there saves.

Smaller is nearer to the exact answer, and harder on the iteration.
"""
