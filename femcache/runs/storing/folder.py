"""The output folder: keeping it to one job, replacing only what may be, and a temporary one."""

import atexit
import fcntl
import functools
import json
import os
import shutil
import socket
import tempfile
import time
import uuid
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from femcache.models.own.importing import SOURCES
from femcache.results import Catalogue, Solution, format_1
from femcache.results.derived import remove_derived
from femcache.results.format import (
    ARRAYS,
    CHECKPOINT,
    CONTENTS,
    MANIFEST,
    OPTIONAL_ARRAYS,
    SUMMARY,
    XDMF,
    XDMF_ROWS,
    read_manifest,
)
from femcache.results.solution import open_result
from femcache.runs.job import Job
from femcache.runs.storing.checkpoint import checkpoint_digest, load_checkpoint, save_checkpoint
from femcache.support.claim import Claim, shows
from femcache.support.compiler_cache import cache_folder
from femcache.support.errors import FemcacheWarning, InputError, writing
from femcache.support.staging import staged

_CLAIM = ".claim"
_GRACE = 1.0  # seconds: the ranks of a killed job take a moment to go
_LAG = 5.0  # seconds that a network file system may take to show a new file

_claims: dict[Path, Claim] = {}


_STAGING = ".staging"
_OURS = (MANIFEST, SUMMARY, XDMF, *(f"{name}.npy" for name in (*ARRAYS, *OPTIONAL_ARRAYS)))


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


def prepare(folder: Path, digest: str, resume: bool, force: bool) -> bool:
    """Mark a folder for a run, if nothing would be lost. Return whether that run is done already.

    With `resume` and `force` together, the run resumes where it can and else starts again.
    """
    checkpoint = folder / CHECKPOINT
    if resume or not force:
        marked = checkpoint_digest(checkpoint)
        if resume and marked == digest:
            return False
        # A run that failed before its first iteration has left nothing to lose.
        pending = bool(marked and (load_checkpoint(checkpoint) or (folder / CONTENTS).is_dir()))
        manifest = read_manifest(folder) if (folder / MANIFEST).exists() else None
        if resume and manifest and manifest["provenance"]["case_hash"] == digest and not pending:
            if manifest["summary"]["converged"]:
                return True
        elif not force:
            if resume and manifest:
                format_1.refuse_to_resume_own_model(folder, manifest)
            _refuse_to_replace(folder, resume, pending, manifest is not None)
    with writing(folder):
        save_checkpoint(checkpoint, digest)
    return False


def _refuse_to_replace(folder: Path, resume: bool, pending: bool, finished: bool) -> None:
    otherwise = "add --force to replace it, or choose another folder"
    if resume and (pending or finished):
        raise InputError(
            f"{folder}: the case has changed since that run, or a file that it names, such as "
            f"your model's code, so it cannot resume. Restore them, {otherwise}."
        )
    if pending:
        state = "a result that has not converged" if finished else "an unfinished run"
        raise InputError(f"{folder} already holds {state}. Add --resume to go on, {otherwise}.")
    if finished:
        raise InputError(f"{folder} already holds a finished result. Either {otherwise}.")
    for name in () if (folder / CHECKPOINT).exists() else (*_OURS, SOURCES, XDMF_ROWS):
        if (folder / name).exists():
            raise InputError(f"{folder} already holds a {name}. Either {otherwise}.")


@contextmanager
def result_draft(folder: Path) -> Iterator[Path]:
    """Yield an empty folder for a result, which then replaces that of a claimed folder.

    At no moment does a manifest describe other files: the old one goes first, the new comes last.
    """
    require_claim(folder)
    with writing(folder):
        with staged(folder, last=MANIFEST, name=_STAGING) as draft:
            yield draft
            require_claim(folder)
            converged = json.loads((draft / SUMMARY).read_text())["converged"]
            for name in (*_OURS, *(path.name for path in folder.glob("control.*.npy"))):
                (folder / name).unlink(missing_ok=True)
            for name in (SOURCES, XDMF_ROWS):
                shutil.rmtree(folder / name, ignore_errors=True)
        if converged:
            (folder / CHECKPOINT).unlink(missing_ok=True)


def clear_derived(job: Job, folder: Path) -> None:
    """Remove the report and export of a result that was replaced, and warn of what stays."""
    if kept := job.on_root(lambda: remove_derived(folder)):
        listed = ", ".join(kept[:5]) + (f" and {len(kept) - 5} more" if kept[5:] else "")
        message = (
            f"{folder}: kept {listed}, which you may have edited. They do not describe the new "
            "result: remove them, or make them again with --force."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=2)


def write_manifest(draft: Path, manifest: dict[str, Any]) -> None:
    (draft / SUMMARY).write_text(json.dumps(manifest["summary"], indent=2) + "\n")
    (draft / MANIFEST).write_text(json.dumps(manifest, indent=1, default=str) + "\n")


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
