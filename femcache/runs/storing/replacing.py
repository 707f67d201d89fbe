"""What a solve does with the files that its folder holds already."""

import json
import re
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from femcache.results import format_1
from femcache.results.derived import remove_derived
from femcache.results.format import (
    CHECKPOINT,
    CONTENTS,
    MANIFEST,
    SEARCHES,
    SUMMARY,
    XDMF,
    XDMF_ROWS,
    read_manifest,
)
from femcache.runs.storing.checkpoint import checkpoint_digest, load_checkpoint, save_checkpoint
from femcache.runs.storing.folder import LOCK, Run, require_claim
from femcache.support.errors import InputError
from femcache.support.ledger import Ledger, mark
from femcache.support.staging import files_in
from femcache.support.text import read_json

_HASHED = "[0-9a-f]" * 16 + "/"  # the name of a problem's folder


def ledger_of(folder: Path) -> Ledger:
    """That of a result. One that has none, as a copy may, is known by its manifest."""
    ledger = Ledger(folder, "result")
    if CHECKPOINT not in ledger.files and checkpoint_digest(folder / CHECKPOINT):
        ledger.files[CHECKPOINT] = None
    if MANIFEST not in ledger.files:
        with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
            manifest = read_json(folder / MANIFEST)
            if manifest["provenance"]["case_hash"]:
                names = [MANIFEST, SUMMARY]
                if manifest["kind"] == "content":
                    ledger.adopt(manifest["files"])
                    names += [XDMF, *_row_copies(folder / XDMF)]
                ledger.adopt({name: mark(folder / name) for name in names})
                ledger.adopt(manifest.get("sources", {}).get("files", {}))
    return ledger


def _row_copies(xdmf: Path) -> list[str]:
    return re.findall(rf">({XDMF_ROWS}/[^<]+)<", xdmf.read_text("utf-8")) if xdmf.exists() else []


def problem_folders(catalogue: Path) -> list[Path]:
    """Those that any run has left in a catalogue's folder."""
    return list((catalogue / CONTENTS).glob(_HASHED))


def result_files(folder: Path) -> list[Path]:
    """All that a solve into a folder may replace."""
    return [path for each in (folder, *problem_folders(folder)) for path in ledger_of(each).paths()]


def prepare(run: Run, digest: str, names: Iterable[str]) -> bool:
    """Mark a folder for a run, if nothing would be lost. Return whether that run is done already.

    With `resume` and `force` together, the run resumes where it can and else starts again.

    Args:
        names: The files that the run may write, beside its checkpoint, manifest and summary.
    """
    folder, resume, force = run.folder, run.resume, run.force
    checkpoint, ledger = folder / CHECKPOINT, ledger_of(folder)
    ledger.require_room([CHECKPOINT, MANIFEST, SUMMARY, *names])
    if resume or not force:
        marked = checkpoint_digest(checkpoint)
        if resume and marked == digest:
            return False
        # A run that failed before its first iteration has left nothing to lose.
        has_problems = problem_folders(folder) or (folder / SEARCHES).is_dir()
        pending = bool(marked and (load_checkpoint(checkpoint) or has_problems))
        manifest = read_manifest(folder) if (folder / MANIFEST).exists() else None
        if resume and manifest and manifest["provenance"]["case_hash"] == digest and not pending:
            if manifest["summary"]["converged"]:
                return True
        elif not force:
            if resume and manifest:
                format_1.refuse_to_resume_own_model(folder, manifest)
            _refuse_to_replace(ledger, resume, pending)
    ledger.files[CHECKPOINT] = None
    ledger.save()
    save_checkpoint(checkpoint, digest)
    return False


def _refuse_to_replace(ledger: Ledger, resume: bool, pending: bool) -> None:
    folder, finished = ledger.folder, MANIFEST in ledger.files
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
    if ledger.files and CHECKPOINT not in ledger.files:
        raise InputError(f"{folder} already holds a {min(ledger.files)}. Either {otherwise}.")


@contextmanager
def result_draft(folder: Path) -> Iterator[Path]:
    """Yield an empty folder for a result, which then replaces that of a claimed folder.

    At no moment does a manifest describe other files: the old one goes first, the new comes last.
    """
    ledger = ledger_of(folder)
    with ledger.drafting(last=MANIFEST, name=".staging") as draft:
        yield draft
        require_claim(folder)
        ledger.require_room(new := files_in(draft))
        converged = json.loads((draft / SUMMARY).read_text())["converged"]
        (folder / MANIFEST).unlink(missing_ok=True)
        ledger.remove(ledger.files.keys() - {*new, CHECKPOINT})
    if converged:
        (folder / CHECKPOINT).unlink(missing_ok=True)
        ledger.files.pop(CHECKPOINT, None)
        ledger.save()


def remove_result(folder: Path) -> None:
    """Remove a result that a catalogue or a study no longer has. A user's files stay."""
    for problem in problem_folders(folder):
        remove_result(problem)
    remove_searches(folder)
    remove_derived(folder)
    if (ledger := ledger_of(folder)).files:
        ledger.adopt({name: mark(folder / name) for name in ledger.files.keys() & {CHECKPOINT}})
        ledger.remove(ledger.files)
    with suppress(OSError):
        if not (folder / LOCK).stat().st_size:
            (folder / LOCK).unlink()
    with suppress(OSError):
        folder.rmdir()


def remove_searches(catalogue: Path) -> None:
    """Remove where each problem stood while a price was sought."""
    for problem in list((catalogue / SEARCHES).glob(_HASHED)):
        shutil.rmtree(problem, ignore_errors=True)
    for emptied in (SEARCHES, CONTENTS):
        with suppress(OSError):
            (catalogue / emptied).rmdir()
