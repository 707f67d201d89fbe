"""Finding and reading cases."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from femcache.case.schema import Case
from femcache.case.tables import read_toml
from femcache.errors import InputError, suggest

type CaseLike = Case | Mapping[str, Any] | str | os.PathLike[str]

_EXAMPLES = Path(__file__).parent / "examples"


def examples() -> dict[str, Path]:
    """The packaged cases by name."""
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}


def locate(name: str | os.PathLike[str]) -> Path:
    """The file of a case: a path or, where there is no such file, a packaged example's name."""
    path = Path(name)
    if path.exists() and not (path.is_dir() and str(path) in examples()):
        return path
    if str(path) in examples():
        return examples()[str(path)]
    hint = (
        "Check the path."
        if path.suffix
        else f"Nor is it an example. {suggest(str(path), examples())}"
    )
    raise InputError(f"{path}: no such case file. {hint}")


def read_case(source: CaseLike, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case.

    Args:
        source: A TOML file, the name of a packaged example, its tables as a dict, or a `Case`.
        overrides: Values by dotted key, such as `{"time.horizon": 2.0}`.
    """
    if isinstance(source, Case):
        case, folder = source.updated(overrides or {}), Path()
    elif isinstance(source, Mapping):
        case, folder = Case._from_tables(source, overrides or {}, "case"), Path()
    else:
        path = locate(source)
        tables = read_toml(path)
        if "tiers" in tables:
            raise InputError(f"{source}: this is a two-tier case. Run it with femcache tiers.")
        case = Case._from_tables(tables, overrides or {}, str(source))
        # An example names no file, so one that an override gives lies where the user is.
        folder = Path() if path.parent == _EXAMPLES else path.parent
    return _anchored(case, folder)


def beside(folder: Path, file: str) -> Path:
    """A path as a case in this folder writes it, which may be with Windows's backslashes."""
    return folder / Path(file.replace("\\", "/")).expanduser()


def _anchored(case: Case, folder: Path) -> Case:
    """The case with its files as absolute paths, so that it means the same from anywhere."""

    def absolute(file: str) -> str:
        return str(beside(folder, file).resolve())

    paths = {}
    if case.mesh.file is not None:
        paths["mesh.file"] = absolute(case.mesh.file)
    if case.catalogue and case.catalogue.fit:
        paths["catalogue.fit"] = absolute(case.catalogue.fit)
    file, _, name = str(case.model.get("name")).rpartition(":")
    if file.endswith(".py"):
        paths["model.name"] = f"{absolute(file)}:{name}"
    return case.updated(paths) if paths else case
