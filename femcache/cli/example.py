"""`femcache example`."""

from typing import Annotated

import typer

from femcache.cli import common
from femcache.support.errors import InputError, suggest


def command(
    name: Annotated[str | None, typer.Argument(help="The example to print.")] = None,
    as_json: common.Json = False,
) -> None:
    """List the packaged cases, or print one."""
    from femcache.case.reading import examples
    from femcache.case.tables import read_toml

    known = examples()
    if name is None:
        common.print_json(list(known)) if as_json else print("\n".join(known))
    elif (path := known.get(name.removesuffix(".toml"))) is None:
        raise InputError(f"no example is called {name!r}. {suggest(name, known)}")
    elif as_json:
        common.print_json(read_toml(path))
    else:
        print(path.read_text(encoding="utf-8"), end="")
