"""Many solves of one case: refinements and sweeps."""
