"""What an MPI launcher tells a process through its environment, read without importing MPI."""

import os

_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK")


def is_first_process() -> bool:
    """Whether this process speaks for the job: it is rank 0, or was started alone."""
    return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"
