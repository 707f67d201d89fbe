"""Progress on standard error: a live bar on a terminal, plain lines in a batch log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

type Report = Callable[[str, float], None]
"""Takes a line of text and the share of the work that is done."""


@contextmanager
def reporting(enabled: bool) -> Iterator[Report]:
    if not enabled:
        yield lambda *_: None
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
