"""What femcache raises and warns with."""

import difflib
import errno
import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, and a command exits with code 2."""


class FemcacheWarning(UserWarning):
    """The work goes on, but its result may not be what the user wants."""


class Stopped(SystemExit):
    """A solve met SIGTERM and left its checkpoint in order. Uncaught, it exits as SIGTERM would."""

    def __init__(self, code: int = 128 + signal.SIGTERM) -> None:
        super().__init__(code)


@contextmanager
def writing(folder: Path) -> Iterator[None]:
    """Explain a failure to write."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        fix = "Free some space; a solve can then --resume." if full else "Choose a folder with -o."
        raise InputError(f"{folder}: cannot write there ({error.strerror}). {fix}") from None


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or else lists them all."""
    names = list(choices)
    nearest = difflib.get_close_matches(word.lower(), names, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names)}."
