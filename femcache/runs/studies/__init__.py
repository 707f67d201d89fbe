"""Many solves of one case: refinements, sweeps, its equilibria, and the price of anarchy."""
