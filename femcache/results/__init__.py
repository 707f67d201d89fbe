"""The stored format, and reading it. Nothing here needs MPI, PETSc or DOLFINx."""

from femcache.results.solution import Catalogue, Solution, load

__all__ = ["Catalogue", "Solution", "load"]
