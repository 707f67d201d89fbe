"""The finite element solver: the only part that imports DOLFINx and PETSc. It names no model."""
