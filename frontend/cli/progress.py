"""The progress bar of a long run."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager

from ecsim.studies.workers import Progress


@contextmanager
def progress_bar() -> Iterator[Progress | None]:
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    # No refresh thread, since worker processes may be forked.
    bar = progress.Progress(console=Console(stderr=True), auto_refresh=False, transient=True, redirect_stdout=False)
    task = bar.add_task("solving", visible=False)
    with bar:
        yield lambda done, total: bar.update(task, completed=done, total=total, visible=True, refresh=True)
