"""The user's files that a result was solved from: a model's code, a mesh and a fit."""

import hashlib
import os
import warnings
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

from femcache.case import Case, CaseLike, read_case
from femcache.case.reading import examples
from femcache.case.schema import mesh_files
from femcache.models import Model, build_model
from femcache.models.own.finding import NOT_SELF_CONTAINED
from femcache.models.own.identity import code_of, model_hash
from femcache.models.own.importing import SOURCES, stored_files
from femcache.results.format import CHECKPOINT, MANIFEST, Stored, damaged, read_manifest
from femcache.support.errors import FemcacheWarning, InputError


class Sources(NamedTuple):
    """Copies of the user's files, taken before a solve begins."""

    files: dict[str, bytes]
    """By their paths in the result."""
    keys: dict[str, str | None]
    """The case's keys that name them, with those paths; None for code that has no source."""
    model_hash: str | None

    def write(self, draft: Path, manifest: dict[str, Any]) -> dict[str, Any]:
        """Write the copies, and return the manifest with their description."""
        for name, data in self.files.items():
            (draft / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / name).write_bytes(data)
        hashes = {name: hashlib.sha256(data).hexdigest() for name, data in self.files.items()}
        own = {"model_hash": self.model_hash} if self.model_hash else {}
        sources = {"keys": self.keys, "files": hashes}
        return manifest | {"provenance": manifest["provenance"] | own, "sources": sources}


def gather(case: Case, solved: Iterable[tuple[Case, Model]]) -> Sources:
    """The files of a case, given the case and the model of each problem in it."""
    files: dict[str, bytes] = {}
    keys: dict[str, str | None] = {}
    for key, parts in _data_files(case).items():
        place, folder = f"{SOURCES}/{key.partition('.')[0]}", parts[0].parent
        keys[key] = f"{place}/{parts[0].name}"
        for part in parts:
            if part.is_relative_to(folder) and ".." not in part.parts:
                files[f"{place}/{part.relative_to(folder)}"] = _read(part, key)

    names = {"model.name": case.model.get("name")}
    for index, content in enumerate(case.catalogue.contents if case.catalogue else ()):
        names[f"catalogue.contents.{index}.model.name"] = content.model.get("name")
    by_name = {own.model["name"]: (own, model) for own, model in solved}
    digest = None
    for count, (name, (own, model)) in enumerate(by_name.items()):
        if code := code_of(model):
            place, digest = f"{SOURCES}/code{count or ''}", model_hash(own, model)
            stored = f"{place}/{code.entry}:{code.name}" if code.files else None
            files |= stored_files(code, own, str(digest), place) if stored else {}
            keys |= {key: stored for key in names if names[key] == name}
    return Sources(files, keys, None if case.catalogue else digest)


def case_or_result(source: CaseLike) -> CaseLike:
    """For the folder of a result, the case that repeats it from its own copies; else `source`."""
    if not isinstance(source, str | os.PathLike) or os.fspath(source) in examples():
        return source
    folder = Path(source).absolute()
    if not folder.is_dir() or not any((folder / name).exists() for name in (MANIFEST, CHECKPOINT)):
        return source
    if not (folder / MANIFEST).exists():
        raise InputError(f"{source}: the run is unfinished. Solve its case again with --resume.")
    manifest = read_manifest(folder)
    case = Case._from_tables(manifest["case"], {}, str(source))
    own_model = any(mark in str(case.model.get("name")) for mark in ".:")
    if "sources" not in manifest and (own_model or _data_files(case)):
        message = (
            f"{source}: an earlier release stored this without copies of your files, so they are "
            "used as they are now."
        )
        warnings.warn(message, FemcacheWarning, stacklevel=3)
    sources = manifest.get("sources", {})
    if None in sources.get("keys", {}).values():
        raise InputError(
            f"{source}: the model's source could not be stored, so the result cannot repeat it. "
            "Solve from your case, and put the class in a file if you want it stored."
        )
    return case.updated(_copies(folder, sources))


def input_files(case: Case, *named: object) -> list[Path]:
    """The files that a solve reads: those that its case names, and any case or result `named`."""
    paths = [Path(each) for each in named if isinstance(each, str | os.PathLike)]
    files = [path / MANIFEST if path.is_dir() else path for path in paths]
    files += [file for parts in _data_files(case).values() for file in parts]
    return [*files, Path(str(case.model.get("name")).rpartition(":")[0])]


def solved_case(result: Stored) -> tuple[Case, Model]:
    """A content's case and model, with the user's files as they were when it was solved."""
    case, wanted = result.case, result.provenance.get("model_hash")
    if wanted is None:
        # Format 1 has no hash of a user's model, and leaves only the file's date to go by.
        file = Path(str(case.model["name"]).rpartition(":")[0])
        solved = datetime.fromisoformat(result.provenance["date"]).timestamp()
        if file.suffix == ".py" and file.is_file() and file.stat().st_mtime > solved + 1:
            message = (
                f"{file} is newer than {result.path}, which an earlier release stored without the "
                "model's source. If the model has changed, solve again."
            )
            warnings.warn(message, FemcacheWarning, stacklevel=4)
        return case, build_model(case)
    # The user's own class is better than a copy, if it is still the same.
    with suppress(InputError):
        if model_hash(case, model := build_model(case)) == wanted:
            return case, model
    changed = (
        f"{result.path}: the model {case.model['name']} has changed since the solve, or is gone"
    )
    if not result._sources.get("keys", {}).get("model.name"):
        raise InputError(f"{changed}, and its source could not be stored. Solve again.")
    case = case.updated(_copies(result.path, result._sources, "model.name", "code"))
    try:
        model = build_model(case)
    except InputError as error:
        raise InputError(f"{changed}. Nor does the result's copy serve: {error}") from None
    if model_hash(case, model) != wanted:
        raise InputError(f"{changed}. {NOT_SELF_CONTAINED}")
    return case, model


def with_solved_mesh(result: Stored, case: Case) -> Case:
    """A case with the result's copy of the mesh file, if it keeps one."""
    if not (result.path / MANIFEST).exists():  # a temporary result
        return case
    return read_case(case, _copies(result.path, result._sources, "mesh.file", "mesh"))


def _copies(
    folder: Path, sources: dict[str, Any], key: str | None = None, part: str = ""
) -> dict[str, str]:
    """Overrides that name a result's copies, all of them or one key's, once they are seen whole."""
    for name, digest in sources.get("files", {}).items():
        if name.startswith(f"{SOURCES}/{part}"):
            path = folder / name
            if not path.is_file() or hashlib.sha256(_read(path, name)).hexdigest() != digest:
                raise damaged(path)
    keys = sources.get("keys", {})
    return {name: str(folder / place) for name, place in keys.items() if key in (None, name)}


def _data_files(case: Case) -> dict[str, list[Path]]:
    """By key, the file that the case names and then any that belong to it."""
    files = {"mesh.file": mesh_files(Path(case.mesh.file))} if case.mesh.file else {}
    if case.catalogue and case.catalogue.fit:
        files["catalogue.fit"] = [Path(case.catalogue.fit)]
    return files


def _read(path: Path, key: str) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read it ({error.strerror}). Check {key}.") from None
