"""The output folder: what a run may replace, and nothing else in it lost."""

import json
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from femcache.errors import FemcacheWarning, InputError, writing
from femcache.models.own.stored import SOURCES
from femcache.models.registry import BUILT_IN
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
from femcache.runs.ranks.job import Job
from femcache.runs.storing.checkpoint import checkpoint_digest, load_checkpoint, save_checkpoint
from femcache.runs.storing.guard import require_claim
from femcache.staging import staged

_STAGING = ".staging"
_OURS = (MANIFEST, SUMMARY, XDMF, *(f"{name}.npy" for name in (*ARRAYS, *OPTIONAL_ARRAYS)))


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
                _refuse_unknown_code(folder, manifest)
            _refuse_to_replace(folder, resume, pending, manifest is not None)
    with writing(folder):
        save_checkpoint(checkpoint, digest)
    return False


def _refuse_unknown_code(folder: Path, manifest: dict[str, Any]) -> None:
    name = manifest["case"]["model"].get("name")
    if manifest["format"] == 1 and name not in BUILT_IN:
        raise InputError(
            f"{folder}: an earlier release solved it, and kept no record of the code of {name}, so "
            "it cannot resume. Add --force to replace it, or choose another folder."
        )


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
            for name in _OURS:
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
