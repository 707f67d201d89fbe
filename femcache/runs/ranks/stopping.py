"""SIGTERM: a request to stop at the next chance, and the end of a rank that gets none."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def noting_sigterm() -> Iterator[Callable[[], bool]]:
    """Yield a function that tells whether SIGTERM has come. The process then has 15 s to leave."""
    noted = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield noted.is_set
        return
    previous = signal.signal(signal.SIGTERM, lambda *_: noted.set())
    ours = signal.getsignal(signal.SIGALRM) == signal.SIG_DFL and not _is_ringing()
    try:
        if ours:
            # No Python runs while a rank is stuck in MPI or PETSc, so the handler is C's alarm.
            # It takes the signal's number, 15, for seconds; SIGALRM then ends the process.
            libc = ctypes.CDLL(None)
            libc.signal(signal.SIGTERM, libc.alarm)
        yield lambda: noted.is_set() or (ours and _is_ringing())
    finally:
        signal.signal(signal.SIGTERM, previous or signal.SIG_DFL)
        if ours:
            signal.alarm(0)


def _is_ringing() -> bool:
    return signal.getitimer(signal.ITIMER_REAL)[0] > 0
