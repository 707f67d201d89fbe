"""The solver: it takes a `Problem` and a `Method`. docs/architecture.md is the way in."""

from mpi4py import MPI  # noqa: F401

import petsc4py

# PETSc's own handler would abort the job at SIGTERM, and leave its folder claimed.
petsc4py.init(["femcache", "-no_signal_handler"])
