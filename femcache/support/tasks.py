"""Whether a launcher gave its processes one command to share, or each a command of its own.

This is found without MPI, which a task can start only once, and only if all the others do.
"""

import functools
import hashlib
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from femcache.support.compiler_cache import cache_folder
from femcache.support.errors import InputError
from femcache.support.staging import remove_old, staged

_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")

_LAUNCHERS = ("mpirun", "mpiexec", "prterun", "orterun")
_SHELLS = {"sh", "ash", "bash", "dash", "zsh", "ksh", "csh", "tcsh", "fish", "busybox"}
_STEP = ("JOB_ID", "STEP_ID", "RESTART_COUNT", "SRUN_COMM_HOST", "SRUN_COMM_PORT")
_PATIENCE = 10.0  # seconds by which the tasks of one step may start apart


class _Process(NamedTuple):
    program: str
    words: list[str]
    environment: dict[str, str]


def rank() -> int:
    return _number(_RANK_VARIABLES, 0)


def size() -> int:
    return max(_number(_SIZE_VARIABLES, 1), rank() + 1)


def is_launched() -> bool:
    """Some launchers give no size, so their first task looks like the only one."""
    return any(name in os.environ for name in (*_RANK_VARIABLES, *_SIZE_VARIABLES))


def has_twin() -> bool | None:
    """Whether task 0 runs this very command; for task 0, whether task 1 does. None if unknown."""
    if size() == 1:
        return False
    notes = announce()
    if _is_composed():
        return False
    if notes is None:
        return None if _is_slurm_step() else True
    # srun's own command line is out of sight, and --multi-prog or exec leave no trace.
    deadline = time.monotonic() + _PATIENCE
    while time.monotonic() < deadline:
        with suppress(OSError):
            return (notes / str(int(rank() == 0))).read_text() == _command()
        time.sleep(0.05)
    return None


@functools.cache
def announce() -> Path | None:
    """The folder in which tasks 0 and 1 of a Slurm step leave their commands for the others."""
    if _is_slurm_step():
        with suppress(OSError, InputError):
            step = "-".join(os.environ.get(f"SLURM_{name}", "") for name in _STEP)
            notes = cache_folder() / "steps" / step
            if rank() < 2:
                with staged(notes) as draft:
                    (draft / str(rank())).write_text(_command())
            if rank() == 0:
                remove_old(notes.parent.iterdir())
            return notes
    return None


def _number(names: tuple[str, ...], default: int) -> int:
    found = (os.environ.get(name, "") for name in names)
    return next((int(text) for text in found if text.isdecimal()), default)


def _is_slurm_step() -> bool:
    """Whether srun started this task. It also starts the helpers of an mpirun."""
    place = (_number(("SLURM_PROCID",), -1), _number(("SLURM_STEP_NUM_TASKS",), 1))
    return size() > 1 and place == (rank(), size())


def _command() -> str:
    return hashlib.sha256(ascii((sys.argv[1:], Path.cwd())).encode()).hexdigest()


def _is_composed() -> bool:
    """Whether something between the launcher and this process may have made up its command."""
    arguments, names = sys.argv[1:], (*_RANK_VARIABLES, *_SIZE_VARIABLES)

    def passes_on(words: list[str]) -> bool:
        return words[max(len(words) - len(arguments), 0) :] == arguments

    lineage = _lineage()
    outermost = next(lineage, None)
    for parent in lineage:
        if any(parent.environment.get(name) != os.environ.get(name) for name in names):
            for above in (parent, next(lineage, parent)):  # a launcher may start a helper first
                if above.program.startswith(_LAUNCHERS):
                    return ":" in above.words or not passes_on(above.words)
            break
        if parent.program in _SHELLS or not passes_on(parent.words):
            return True
        outermost = parent
    if not os.environ.get("OMPI_ARGV", " ".join(arguments)).endswith(" ".join(arguments)):
        return True
    # A shell that gives way to its last command leaves that command's path in $_.
    return outermost is not None and Path(outermost.environment.get("_", "/")).name in (
        Path(word).name for word in outermost.words[:2] if word
    )


def _lineage() -> Iterator[_Process]:
    """This process and its ancestors, as far as they can be read."""
    folder = Path("/proc/self")
    with suppress(OSError):
        while True:
            words, settings = (
                os.fsdecode((folder / name).read_bytes()).split("\0")[:-1]
                for name in ("cmdline", "environ")
            )
            environment = dict(setting.partition("=")[::2] for setting in settings)
            yield _Process((folder / "exe").readlink().name, words, environment)
            stat = (folder / "stat").read_text(errors="replace")
            folder = Path("/proc", stat.rpartition(")")[2].split()[1])
