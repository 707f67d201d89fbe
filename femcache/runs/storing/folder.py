"""A run's output folder: keeping it to one job, writing in it, and a temporary one."""

import atexit
import fcntl
import functools
import os
import shutil
import socket
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from femcache.models.own.importing import SOURCES
from femcache.results import Catalogue, Solution
from femcache.results.format import XDMF_ROWS
from femcache.results.solution import open_result
from femcache.runs.arguments import Start
from femcache.runs.job import Job, farm
from femcache.runs.progress import Report, silent
from femcache.support.claim import Claim, shows
from femcache.support.compiler_cache import cache_folder
from femcache.support.errors import InputError, writing
from femcache.support.launcher import on_root

LOCK, _CLAIM = ".lock", ".claim"
_GRACE = 1.0  # seconds: the ranks of a killed job take a moment to go
_LAG = 5.0  # seconds that a network file system may take to show a new file

_claims: dict[Path, Claim] = {}


class Run(NamedTuple):
    """The ranks and the folder of a solve, and its options, which are as for `femcache.solve`."""

    job: Job
    folder: Path
    resume: bool = False
    force: bool = False
    start: Start = None
    report: Report = silent
    shares: bool = False
    """As for `find_equilibrium`."""
    checkpoints: bool = True
    """False if nothing will resume a content's iteration, as when the folder is temporary."""

    def part(self, place: str, **options: Any) -> Self:
        """A silent run into a folder within this one's, where it may replace a result."""
        inner = type(self)(self.job, self.folder / place, self.resume, True, shares=self.shares)
        return inner._replace(**options)

    def write[T](self, action: Callable[[], T], comm: Any = None) -> T:
        """As `Job.on_root`, for writing in the claimed folder. `comm` may be the first ranks."""

        def guarded() -> T:
            require_claim(self.folder)
            with writing(self.folder):
                return action()

        return on_root(comm or self.job.comm, guarded)


@contextmanager
def claimed(job: Job, folder: Path) -> Iterator[None]:
    """Hold a folder against other jobs. A killed job leaves nothing that needs removing."""
    with ExitStack() as stack:

        def hold() -> str:
            claim = Claim(folder / _CLAIM)
            stack.callback(claim.release)
            with writing(folder):
                folder.mkdir(parents=True, exist_ok=True)
                _lock(stack.enter_context((folder / LOCK).open("a")), folder)
                _take(claim, folder)
            _claims[folder] = claim
            stack.callback(_claims.pop, folder, None)
            return claim.text

        new = job.on_root(lambda: not os.path.lexists(folder))
        if blind := _blind_hosts(job, folder / _CLAIM, job.on_root(hold)):
            if new and job.comm.rank == 0:
                stack.close()
                with suppress(OSError):
                    (folder / LOCK).unlink()
                    folder.rmdir()
            raise InputError(
                f"{folder}: the ranks on {', '.join(blind[:3])} do not see the folder that the "
                "first rank made. Every rank writes its part: choose one on a shared file system."
            )
        yield


def _blind_hosts(job: Job, file: Path, text: str, patient: bool = True) -> list[str]:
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


def shared_folder(job: Job) -> Path:
    """A new folder that every rank sees, and that lasts until the first rank's process ends."""
    token = job.comm.bcast(uuid.uuid4().hex)

    def offer(place: Path) -> Path | None:
        with suppress(OSError):
            folder = _temporary_folder(place)
            (folder / token).write_text(token)
            return folder
        return None

    places = job.on_root(lambda: _temporary_places(job))
    # A network file system may be slow to show a new folder, but a local one never will.
    for patient in (False, True):
        for place in places:
            if folder := job.on_root(functools.partial(offer, place)):
                blind = _blind_hosts(job, folder / token, token, patient)
                if job.comm.rank == 0:
                    shutil.rmtree(folder) if blind else (folder / token).unlink()
                if not blind:
                    return folder
    raise InputError(
        f"a result needs a folder that every rank can write, and none of "
        f"{', '.join(map(str, places))} is one. Give an output on a shared file system, or set "
        "TMPDIR to a folder on one."
    )


def open_scratch(job: Job, folder: Path) -> Solution | Catalogue:
    """Open the result, and free its files as soon as nothing needs their names."""
    places = job.comm.allgather((socket.gethostname(), tempfile.gettempdir()))
    first = places.index(places[job.comm.rank])  # of the ranks that have this temporary folder

    def copy(*_: object) -> Path | None:
        if job.comm.rank != first:
            return None
        with writing(Path(tempfile.gettempdir())):
            return Path(shutil.copytree(folder, _temporary_folder(), dirs_exist_ok=True))

    # A file that one host deletes is lost to another that has mapped it, so each takes a copy.
    if len(set(places)) > 1:
        copies: list[Any] = farm(job, len(places), places, copy)
        job.on_root(lambda: shutil.rmtree(folder, ignore_errors=True))
        folder = copies[first]
    result = open_result(folder, trust=True)
    job.comm.Barrier()
    if job.comm.rank == first and isinstance(result, Solution):
        # Mapped files outlive their names. A model's code is needed if the user's is edited.
        for file in filter(Path.is_file, list(folder.iterdir())):
            file.unlink()
        for part in (folder / SOURCES / "mesh", folder / XDMF_ROWS):
            shutil.rmtree(part, ignore_errors=True)
        for empty in (folder / SOURCES, folder):
            with suppress(OSError):
                empty.rmdir()
    return result


def _temporary_places(job: Job) -> list[Path]:
    places = [Path(tempfile.gettempdir())]
    for find in (cache_folder, Path.cwd, Path.home) if job.comm.size > 1 else ():
        with suppress(OSError, RuntimeError, InputError):
            places.append(find())
    return places


def _temporary_folder(place: Path | None = None) -> Path:
    folder = tempfile.mkdtemp(prefix="femcache-", dir=place)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
