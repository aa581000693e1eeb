"""Runs one job over many tasks, in order: in this process, on local processes, or on a Dask cluster."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from ecsim.models.errors import InputError, SolveError
from ecsim.netlist.extras import require

Task = TypeVar("Task")
Done = TypeVar("Done")
Progress = Callable[[int, int], None]
Submit = Callable[[Any], Any]

_MOST_JOBS = 256
_MOST_ON_WINDOWS = 61  # it can wait on 63 handles, and the pool needs two
_job: Any = None


@dataclass(frozen=True)
class Workers:
    jobs: int = 1
    scheduler: str | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        if not 1 <= self.jobs <= _MOST_JOBS:
            raise InputError.of(f"jobs must be between 1 and {_MOST_JOBS}, not {self.jobs}")
        if self.scheduler and self.jobs > 1:
            raise InputError.of("use either local jobs or a scheduler, not both")

    def map(self, job: Callable[[Task], Done], tasks: Iterable[Task], total: int) -> Iterator[Done]:
        """The job goes to each worker once and keeps its state there. Only a few tasks are out at any time."""
        for count, done in enumerate(self._run(job, tasks, total), 1):
            if self.progress:
                self.progress(count, max(total, count))
            yield done

    def _run(self, job: Callable[[Task], Done], tasks: Iterable[Task], total: int) -> Iterator[Done]:
        if self.scheduler:
            require("distributed", "cluster", "a Dask scheduler")
            from ecsim.studies.cluster import connect

            pool = connect(self.scheduler, job)
        elif self.jobs > 1 and total > 1:
            pool = _local(min(self.jobs, total, _MOST_ON_WINDOWS if sys.platform == "win32" else _MOST_JOBS), job)
        else:
            yield from map(job, tasks)
            return
        with pool as (submit, width):
            pending: deque[Any] = deque()
            for task in tasks:
                pending.append(submit(task))
                if len(pending) > 2 * width:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()


@contextmanager
def _local(count: int, job: Any) -> Iterator[tuple[Submit, int]]:
    _check_start()
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(count, initializer=_adopt, initargs=(job,))
    try:
        yield (lambda task: pool.submit(_call, task)), count
    except BaseException as error:
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()
        if isinstance(error, BrokenProcessPool):
            raise SolveError("a worker process ended abruptly; it may have run out of memory") from None
        raise
    finally:
        pool.shutdown()


def _check_start() -> None:
    """A process that is not forked first imports the user's script, and so runs whatever that does not guard.

    An idle process finds that out. The pool would report a crash, or hang while it hands over a large job.
    """
    if multiprocessing.get_start_method() == "fork":
        return
    probe = multiprocessing.Process()
    try:
        probe.start()
    except RuntimeError:  # this is the probe itself, which has come to the unguarded call
        raise SystemExit(1) from None
    probe.join()
    if probe.exitcode:
        hint = 'each one imports your script, so put its work under: if __name__ == "__main__":'
        raise InputError.of("a worker process could not start", hint=hint)


def _adopt(job: Any) -> None:
    global _job
    _job = job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_follow_parent, daemon=True).start()


def _follow_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _call(task: Any) -> Any:
    return _job(task)
