"""Keeping an output folder to one job at a time, with or without the file system's locks."""

import fcntl
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

from femcache.claim import Claim
from femcache.errors import InputError, writing
from femcache.runs.job import Job

_CLAIM = ".claim"
_GRACE = 1.0  # seconds: the ranks of a killed job take a moment to go

_claims: dict[Path, Claim] = {}


@contextmanager
def claimed(job: Job, folder: Path) -> Iterator[None]:
    """Hold a folder against other jobs. A killed job leaves nothing that needs removing."""
    with ExitStack() as stack:

        def hold() -> None:
            claim = Claim(folder / _CLAIM)
            stack.callback(claim.release)
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                _lock(stack.enter_context((folder / ".lock").open("a")), folder)
                _take(claim, folder)
            _claims[folder] = claim
            stack.callback(_claims.pop, folder, None)

        job.on_root(hold)
        yield


def require_claim(folder: Path) -> None:
    """Refuse to write, on the rank that claimed a folder, if another job has taken it over."""
    if not _claims[folder].is_held():
        raise InputError(
            f"{folder}: it was removed, or another job took it over while this one stood still. "
            "This job has stopped, and writes nothing more there. Give each job its own folder."
        )


def _lock(file: IO[str], folder: Path) -> None:
    """Where locks work, they also protect a job on another host that is suspended."""
    deadline = time.monotonic() + _GRACE
    while time.monotonic() < deadline:
        try:
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.05)
        except OSError:  # a cluster file system without locks
            return None
    raise _taken(folder, "")


def _take(claim: Claim, folder: Path) -> None:
    """A holder on another host is watched until it gives a sign of life, or is taken for dead."""
    deadline, first = time.monotonic() + _GRACE, None
    while holder := claim.take():
        first = first or holder
        if (holder.running or holder.beat != first.beat) and time.monotonic() > deadline:
            raise _taken(folder, f" ({holder.name})")
        time.sleep(0.05)


def _taken(folder: Path, who: str) -> InputError:
    return InputError(
        f"{folder}: another job is running in it{who}. Wait, or choose another folder."
    )
