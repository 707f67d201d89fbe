"""What femcache raises and warns with."""

import difflib
import errno
import logging
import signal
import sys
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

_NOT_THE_USERS = {"femcache", "numba", "numpy", "pydantic", "scipy", *sys.stdlib_module_names}


class InputError(ValueError):
    """Bad input. The message names the cause and the fix, and a command exits with code 2."""


class FemcacheWarning(UserWarning):
    """The work goes on, but its result may not be what the user wants."""


class _Unmute(logging.Handler):
    """Prints femcache's warnings if they were sent to `logging`, and no other handler is there.

    Importing DOLFINx 0.9 does that to all warnings, before or after femcache is imported.
    """

    def emit(self, record: logging.LogRecord) -> None:
        handlers = [*logging.getLogger(record.name).handlers, *logging.getLogger().handlers]
        heard = any(not isinstance(each, _Unmute | logging.NullHandler) for each in handlers)
        if not heard and FemcacheWarning.__name__ in (text := record.getMessage()):
            sys.stderr.write(text)


logging.getLogger("py.warnings").addHandler(_Unmute())


class Stopped(SystemExit):
    """SIGTERM has come, and all files are left in order. Uncaught, it exits as SIGTERM would."""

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


def describe_failure(error: BaseException) -> str:
    """An exception, with the last line of the user's code that it passed through."""
    place = ""
    for frame, line in traceback.walk_tb(error.__traceback__):
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _NOT_THE_USERS:
            place = f" at {frame.f_code.co_filename}, line {line}"
    return f"{type(error).__name__}{place}: {error}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or else lists them all."""
    names = list(choices)
    nearest = difflib.get_close_matches(word.lower(), names, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names)}."


def negative_rate(subject: object) -> InputError:
    """The error for a rate of a jump that a solve finds below 0."""
    return InputError(
        f"{subject}: a rate of switches or jumps is negative during the solve. Keep it at 0 or "
        "above for every crowd, with np.maximum if need be."
    )
