"""Keeping an output folder to one job, all of whose ranks see it, with or without locks."""

import fcntl
import os
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO

from femcache.claim import Claim, shows
from femcache.errors import InputError, writing
from femcache.runs.ranks.job import Job

_CLAIM = ".claim"
_GRACE = 1.0  # seconds: the ranks of a killed job take a moment to go
_LAG = 5.0  # seconds that a network file system may take to show a new file

_claims: dict[Path, Claim] = {}


@contextmanager
def claimed(job: Job, folder: Path) -> Iterator[None]:
    """Hold a folder against other jobs. A killed job leaves nothing that needs removing."""
    with ExitStack() as stack:

        def hold() -> str:
            claim = Claim(folder / _CLAIM)
            stack.callback(claim.release)
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                _lock(stack.enter_context((folder / ".lock").open("a")), folder)
                _take(claim, folder)
            _claims[folder] = claim
            stack.callback(_claims.pop, folder, None)
            return claim.text

        new = job.on_root(lambda: not os.path.lexists(folder))
        if blind := blind_hosts(job, folder / _CLAIM, job.on_root(hold)):
            if new and job.comm.rank == 0:
                stack.close()
                with suppress(OSError):
                    (folder / ".lock").unlink()
                    folder.rmdir()
            raise InputError(
                f"{folder}: the ranks on {', '.join(blind[:3])} do not see the folder that the "
                "first rank made. Every rank writes its part: choose one on a shared file system."
            )
        yield


def blind_hosts(job: Job, file: Path, text: str, patient: bool = True) -> list[str]:
    """The hosts on which a rank does not find the text that the first rank wrote in a file."""
    deadline = time.monotonic() + _LAG * patient
    while not (seen := shows(file, text)) and time.monotonic() < deadline:
        for parent in file.parents[:3]:
            with suppress(OSError):  # opening a folder makes NFS forget what was missing in it
                os.scandir(parent).close()
        time.sleep(0.1)
    return sorted(set(job.comm.allgather("" if seen else socket.gethostname())) - {""})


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
