"""The folder of a result that was given none. All ranks write it, and then each host reads it."""

import atexit
import functools
import shutil
import socket
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from femcache.results import Catalogue, Solution
from femcache.results.format import XDMF_ROWS
from femcache.results.solution import open_result
from femcache.results.sources import SOURCES
from femcache.runs.job import Job
from femcache.runs.storing.folder import blind_hosts
from femcache.support.compiler_cache import cache_folder
from femcache.support.errors import InputError, writing


def shared_folder(job: Job) -> Path:
    """A new folder that every rank sees, and that lasts until the first rank's process ends."""
    token = job.comm.bcast(uuid.uuid4().hex)

    def offer(place: Path) -> Path | None:
        with suppress(OSError):
            folder = _temporary_folder(place)
            (folder / token).write_text(token)
            return folder
        return None

    places = job.on_root(lambda: [Path(tempfile.gettempdir()), *_other_places(job)])
    # A network file system may be slow to show a new folder, but a local one never will.
    for patient in (False, True):
        for place in places:
            if folder := job.on_root(functools.partial(offer, place)):
                blind = blind_hosts(job, folder / token, token, patient)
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
    with _neighbours(job) as near:
        # A file that one host deletes is lost to another that has mapped it, so each takes a copy.
        if near.comm.size < job.comm.size:
            shared, failure = folder, None
            try:
                folder = near.on_root(writing(Path(tempfile.gettempdir()))(lambda: _copy(shared)))
            except InputError as error:
                failure = error
            if failure := next(filter(None, job.comm.allgather(failure)), None):
                raise failure
            job.on_root(lambda: shutil.rmtree(shared, ignore_errors=True))
        result = open_result(folder)
        job.comm.Barrier()
        if near.comm.rank == 0 and isinstance(result, Solution):
            # Mapped files outlive their names. A model's code is needed if the user's is edited.
            for file in filter(Path.is_file, list(folder.iterdir())):
                file.unlink()
            for part in (folder / SOURCES / "mesh", folder / XDMF_ROWS):
                shutil.rmtree(part, ignore_errors=True)
            for empty in (folder / SOURCES, folder):
                with suppress(OSError):
                    empty.rmdir()
    return result


@contextmanager
def _neighbours(job: Job) -> Iterator[Job]:
    """The ranks that have this host and this temporary folder."""
    own = (socket.gethostname(), tempfile.gettempdir())
    comm: Any = job.comm.Split(job.comm.allgather(own).index(own))
    try:
        yield job._replace(comm=comm)
    finally:
        comm.Free()


def _other_places(job: Job) -> list[Path]:
    places = []
    for find in (cache_folder, Path.cwd, Path.home) if job.comm.size > 1 else ():
        with suppress(OSError, RuntimeError, InputError):
            places.append(find())
    return places


def _temporary_folder(place: Path | None = None) -> Path:
    folder = tempfile.mkdtemp(prefix="femcache-", dir=place)
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


def _copy(folder: Path) -> Path:
    return Path(shutil.copytree(folder, _temporary_folder(), dirs_exist_ok=True))
