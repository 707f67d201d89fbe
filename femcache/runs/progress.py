"""What a run tells its user: progress on standard error, and then the solves' warnings."""

import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager

from femcache.support.errors import FemcacheWarning

type Report = Callable[[str, float], None]
"""Takes a line of text and the share of the work that is done."""


_USUAL_ITERATIONS = 4  # on a mesh, until its residuals tell more
_SILENCE = {True: 1.0, False: 20.0}  # seconds without a line, on a terminal and in a batch log
_MOST = 3  # solves whose warnings are given in full


class Meter:
    """Says how far an iteration has got, and how long is left, whenever one takes long."""

    def __init__(
        self, report: Report, tolerance: float, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._report, self._tolerance, self._clock = report, tolerance, clock
        self._began = self._spoke = clock()
        self._history: list[dict[str, float]] = []
        self._done, self._settled = 0.0, False

    def iterated(self, history: list[dict[str, float]], goes_on: bool) -> None:
        """Note the iterations on the present mesh, of which the last has just been reported."""
        self._history, self._settled, self._spoke = history, not goes_on, self._clock()

    def tick(self, nodes: int, done: float) -> None:
        """Note the share of an iteration that is done. 0 starts one."""
        now = self._clock()
        self._began, self._done = (self._began, max(done, self._done)) if done else (now, 0.0)
        if not self._done or now - self._spoke < _SILENCE[sys.stderr.isatty()]:
            return
        whole = (now - self._began) / self._done
        left, known = whole * (1 - self._done), self._history[-1]["nodes"] if self._history else 0
        if self._settled and nodes <= known:
            line = f"checking the answer, {self._done:.0%} of a pass: about {duration(left)} left"
        else:
            history = self._history if nodes == known else []
            more = self._further([record["residual"] for record in history])
            line = (
                f"iteration {len(history) + 1:3}  {self._done:.0%}: about {duration(left)} left of "
                f"it, and {duration(left + more * whole)} on this mesh"
            )
        self._report(f"{nodes:>9,} unknowns  {line}", self._done)
        self._spoke = now

    def _further(self, residuals: list[float]) -> int:
        """How many iterations will follow the present one, at the rate so far."""
        if len(residuals) < 2 or not 0 < residuals[-1] < residuals[0]:
            return max(_USUAL_ITERATIONS - len(residuals) - 1, 1)
        rate = math.log(residuals[0] / residuals[-1]) / (len(residuals) - 1)
        return max(math.ceil(math.log(residuals[-1] / self._tolerance) / rate) - 1, 0)


def duration(seconds: float) -> str:
    """A rough length of time, in words."""
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"


def silent(line: str, done: float) -> None:
    """The `Report` that tells nobody."""


@contextmanager
def reporting(enabled: bool) -> Iterator[Report]:
    if not enabled:
        yield silent
    elif not sys.stderr.isatty():
        yield lambda line, _: print(line, file=sys.stderr, flush=True)
    else:
        from rich import progress
        from rich.console import Console

        text = progress.TextColumn("{task.description}", markup=False)
        columns = (progress.BarColumn(bar_width=12), progress.TimeElapsedColumn(), text)
        with progress.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
            task = bar.add_task("building the mesh and the kernels", total=1.0)
            yield lambda line, done: bar.update(task, description=line, completed=min(done, 0.99))


def condensed(told: Mapping[str, Sequence[str]], kind: str) -> list[str]:
    """The warnings of several solves, by their labels: a few in full, and the number of others."""
    labels = [label for label, messages in told.items() if messages]
    messages = [f"{label}: {message}" for label in labels[:_MOST] for message in told[label]]
    if len(labels) > _MOST:
        messages.append(f"{len(labels) - _MOST} more {kind} have warnings; see their summaries.")
    return messages


def warn(source: object, *messages: str) -> None:
    """Warn of some things about a case or a folder."""
    for message in messages:
        warnings.warn(f"{source}: {message}", FemcacheWarning, stacklevel=3)
