"""Packaged demand files. `python -m femcache.demand.samples` makes them again."""

from pathlib import Path

from femcache.support.errors import InputError, suggest

FOLDER = Path(__file__).parent


def sample_path(name: str) -> Path:
    """Find a packaged sample of demand.

    Args:
        name: "zipf", a request log, or "two-scale", a table of counts.

    Returns:
        The path of its CSV file.
    """
    files = {file.stem: file for file in sorted(FOLDER.glob("*.csv"))}
    if name not in files:
        raise InputError(f"sample:{name}: no such sample. {suggest(name, files)}")
    return files[name]
