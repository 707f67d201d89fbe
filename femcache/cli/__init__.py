"""The `femcache` command. Each subcommand is the `command` of the module that bears its name.

These modules import the library inside their functions, so that `--help` answers at once.
"""

import argparse
import codecs
import gc
import importlib
import io
import logging
import os
import signal
import sys
import unicodedata
import warnings
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from typing import Annotated, Any

import typer

import femcache
from femcache.cli.common import say
from femcache.support import launcher, tasks
from femcache.support.errors import FemcacheWarning, InputError, Stopped

_COMMANDS = (
    "example",
    "doctor",
    "solve",
    "study",
    "report",
    "export",
    "mesh",
    "demand",
    "replay",
    "play",
    "tiers",
)
_SIGNS = str.maketrans(
    {"±": "+/-", "−": "-", "–": "-", "×": "x", "·": "*", "’": "'", "√": "sqrt", "∞": "inf"}
)


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_main_options)
    for name in _COMMANDS:
        command = importlib.import_module(f"femcache.cli.{name}").command
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name)(command)
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"femcache {femcache.__version__}")
        raise typer.Exit


def _main_options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    """Mean-field-game edge caching with finite elements."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    say(f"warning: {message}")


def _in_ascii(error: UnicodeError) -> tuple[str, int]:
    """Spell out what a terminal cannot show. Letters are escaped, so that ids stay distinct."""
    assert isinstance(error, UnicodeEncodeError)
    text = unicodedata.normalize("NFKC", error.object[error.start : error.end]).translate(_SIGNS)
    return text.encode("ascii", "backslashreplace").decode(), error.end


def _stop(*_: object) -> None:
    """Leave by an exception, which removes drafts and claims. A solve has a handler of its own."""
    signal.alarm(15)  # in case the cleaning up is stuck
    # A library may swallow the exception, so it is raised again for as long as work goes on.
    signal.signal(signal.SIGVTALRM, _insist)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0.05, 0.05)
    raise Stopped


def _insist(*_: object) -> None:
    error = sys.exception()
    while error and not isinstance(error, Stopped):
        error = error.__context__
    if not error:  # or else drafts and claims are being removed
        raise Stopped


def main() -> None:
    """Run a command. Bad input ends it with a message and exit code 2."""
    # Ranks are the parallelism. Threads would compete with them, and slow the start.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    codecs.register_error("femcache", _in_ascii)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="femcache")
    logging.captureWarnings(True)  # acts only once, so DOLFINx 0.9 cannot undo the next line
    warnings.showwarning = _show_warning
    warnings.simplefilter("default", FemcacheWarning)
    signal.signal(signal.SIGTERM, _stop)
    try:
        if _take_part(sys.argv[1:]):
            build_app()()
        else:
            with (
                Path(os.devnull).open("w", errors="replace") as sink,
                redirect_stdout(sink),
                redirect_stderr(sink),
            ):
                build_app()()
    except InputError as error:
        say(f"error: {error}")
        launcher.let_first_explain()
        sys.exit(2)
    except Stopped:
        resumes = sys.argv[1:2] in (["solve"], ["study"])
        say("stopped by SIGTERM." + " Run the same command with --resume to go on." * resumes)
        signal.alarm(15)  # leaving MPI waits for every rank, and one may be stuck
        raise
    except SystemExit as ending:
        if ending.code:
            launcher.let_first_explain()
        raise
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        gc.freeze()  # spares the exit a slow walk over everything that was imported


def _take_part(arguments: list[str]) -> bool:
    """Become one rank of a job, or work alone; or exit, if another process runs the command.

    Returns:
        Whether this process is one that prints.
    """
    name = "" if "--help" in arguments else next(iter(arguments), "")
    tasks.announce()
    if launcher.is_alone() or not tasks.is_launched():
        return True
    if name in ("solve", "study"):
        launcher.join((arguments, _output(arguments)))
        return launcher.is_first_process()
    is_echo = not launcher.is_first_process() and tasks.has_twin()
    if name == "doctor":  # it starts MPI itself, under a time limit
        return not is_echo
    if is_echo:
        sys.exit(0)
    launcher.leave()
    return True


def _output(arguments: list[str]) -> Path:
    """The folder of -o. Equal commands in different working folders are different jobs."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False, exit_on_error=False)
    parser.add_argument("-o", "--output", default="")
    with suppress(argparse.ArgumentError):
        return Path(parser.parse_known_args(arguments)[0].output).absolute()
    return Path()
