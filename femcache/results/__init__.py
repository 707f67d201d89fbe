"""The stored format, and reading it. Nothing here needs MPI, PETSc or DOLFINx."""

from femcache.results.catalogue import Catalogue
from femcache.results.loading import load
from femcache.results.solution import Solution

__all__ = ["Catalogue", "Solution", "load"]
