"""Finding and reading cases."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from femcache.case.schema import Case
from femcache.case.tables import read_toml
from femcache.support.errors import InputError, suggest

type CaseLike = Case | Mapping[str, Any] | str | os.PathLike[str]

_EXAMPLES = Path(__file__).parent / "examples"


def examples() -> dict[str, Path]:
    """The packaged cases by name."""
    return {path.stem: path for path in sorted(_EXAMPLES.glob("*.toml"))}


def _locate(name: str | os.PathLike[str]) -> Path:
    """The file of a case: a path or, where there is no such file, a packaged example's name."""
    path = Path(name)
    if path.exists() and not (path.is_dir() and str(path) in examples()):
        return path
    if str(path) in examples():
        return examples()[str(path)]
    nor = f"Nor is it an example. {suggest(str(path), examples())}"
    raise InputError(f"{path}: no such case file. {'Check the path.' if path.suffix else nor}")


class RawCase(NamedTuple):
    """A case of any kind, before it is checked."""

    name: str
    """Where it came from, for messages."""
    tables: Mapping[str, Any]
    folder: Path
    """What the paths in it, and in its overrides, are relative to."""

    def path(self, file: str) -> Path:
        """A file that the case names, which may be with Windows's backslashes."""
        return self.folder / Path(file.replace("\\", "/")).expanduser()


def open_case(source: CaseLike) -> RawCase:
    """The tables of a file, a packaged example, a dict or a `Case`."""
    if isinstance(source, Case):
        return RawCase(source.source, source._stated(), Path())
    if isinstance(source, Mapping):
        return RawCase("case", source, Path())
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"{source!r:.80} is not a case. Give a file's path, an example's name, a dict of "
            "tables or a Case."
        )
    path = _locate(source)
    # An example names no file, so one that an override gives lies where the user is.
    folder = Path() if path.parent == _EXAMPLES else path.parent
    return RawCase(str(source), read_toml(path), folder)


def read_case(source: CaseLike, overrides: Mapping[str, Any] | None = None) -> Case:
    """Read and check a case.

    Args:
        source: A TOML file, the name of a packaged example, its tables as a dict, or a `Case`.
        overrides: Values by dotted key, such as `{"time.horizon": 2.0}`.

    Returns:
        The case, with its defaults filled in.

    Raises:
        InputError: For a key that is unknown, missing or out of range.

    Example:
        case = femcache.read_case("fran-1d", {"model.requests": 6.0})
        print(case.time.horizon)
    """
    overrides = overrides or {}
    if not (isinstance(overrides, Mapping) and all(isinstance(key, str) for key in overrides)):
        raise InputError(
            f'overrides = {overrides!r:.80}: give values by dotted key, like {{"time.horizon": 2}}.'
        )
    raw = open_case(source)
    if "tiers" in raw.tables:
        raise InputError(f"{raw.name}: this is a two-tier case. Run it with femcache tiers.")
    return _anchored(Case._from_tables(raw.tables, overrides, raw.name), raw)


def _anchored(case: Case, raw: RawCase) -> Case:
    """The case with its files as absolute paths, so that it means the same from anywhere."""

    def absolute(file: str) -> str:
        return str(raw.path(file).resolve())

    paths = {}
    if case.mesh.file is not None:
        paths["mesh.file"] = absolute(case.mesh.file)
    if case.catalogue and case.catalogue.fit:
        paths["catalogue.fit"] = absolute(case.catalogue.fit)
    file, _, name = str(case.model.get("name")).rpartition(":")
    if file.endswith(".py"):
        paths["model.name"] = f"{absolute(file)}:{name}"
    return case.updated(paths) if paths else case
