"""What a process does with its command when a launcher has started several."""

import argparse
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from pathlib import Path

from femcache import launcher, tasks


@contextmanager
def taking_part(arguments: list[str]) -> Iterator[None]:
    """Run a command as one rank of a job, or alone; or exit, if another process runs it."""
    name = "" if "--help" in arguments else next(iter(arguments), "")
    tasks.announce()
    if launcher.is_alone() or not tasks.is_launched():
        quiet = False
    elif name in ("solve", "study"):
        launcher.join((arguments, _output(arguments)))
        quiet = not launcher.is_first_process()
    elif name == "doctor":  # it starts MPI itself, under a time limit
        quiet = not launcher.is_first_process() and bool(tasks.has_twin())
    elif not launcher.is_first_process() and tasks.has_twin():
        sys.exit(0)
    else:
        launcher.leave()
        quiet = False
    if not quiet:
        yield
        return
    with Path(os.devnull).open("w") as sink, redirect_stdout(sink), redirect_stderr(sink):
        yield


def _output(arguments: list[str]) -> Path:
    """The folder of -o. Equal commands in different working folders are different jobs."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-o", "--output", default="")
    with suppress(argparse.ArgumentError):
        return Path(parser.parse_known_args(arguments)[0].output).absolute()
    return Path()
