"""Choosing and numbering the contents of a catalogue."""

from femcache.errors import InputError, suggest
from femcache.results import Catalogue, Solution


def content_numbers(catalogue: Catalogue) -> dict[str, str]:
    """Each solved content's place in the catalogue, which names its files: an id is any text."""
    width = len(str(len(catalogue)))
    return {name: f"{number:0{width}}" for number, name in enumerate(catalogue, start=1)}


def require_contents(result: Solution | Catalogue, names: list[str]) -> None:
    """Refuse ids that a result does not hold."""
    for name in names:
        if isinstance(result, Solution):
            raise InputError(f"{result.path} is one content, not a catalogue. Leave out --content.")
        if name in result.skipped:
            raise InputError(
                f"--content {name!r} was not solved, being neither stored nor requested. "
                "Leave it out."
            )
        if name not in result:
            hint = suggest(name, result) if len(result) <= 20 else "summary.json lists the ids."
            raise InputError(f"--content: {result.path} has no content {name!r}. {hint}")
