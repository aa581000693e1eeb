"""Runs one job over many tasks, in order: in this process, on local processes, or on a Dask cluster."""

from __future__ import annotations

import itertools
import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple, TypeVar

from ecsim.files import writing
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
    """Tasks and results are handed over in files. Through the pool's pipes, a worker would wait for as long as this
    process is busy, and one that died in the middle of a result would leave the pool waiting for ever."""
    _check_start()
    others, numbers = set(multiprocessing.active_children()), itertools.count()
    with TemporaryDirectory(prefix="ecsim-", ignore_cleanup_errors=True) as folder:
        pool = ProcessPoolExecutor(count, initializer=_adopt, initargs=(job, folder))

        def submit(task: Any) -> _Handed:
            _put(path := Path(folder, str(next(numbers))), task)
            return _Handed(pool.submit(_call, path), path)

        try:
            yield submit, count
        except BaseException as error:
            for process in set(multiprocessing.active_children()) - others:
                process.terminate()
            if isinstance(error, BrokenProcessPool):
                raise SolveError("a worker process ended abruptly; it may have run out of memory") from None
            raise
        finally:
            pool.shutdown()


class _Handed(NamedTuple):
    future: Future[None]
    path: Path

    def result(self) -> Any:
        self.future.result()
        return _take(self.path)


def _put(path: Path, thing: Any) -> None:
    with writing(path), path.open("wb") as file:
        pickle.dump(thing, file, pickle.HIGHEST_PROTOCOL)


def _take(path: Path) -> Any:
    with path.open("rb") as file:
        thing = pickle.load(file)
    path.unlink()
    return thing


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


def _adopt(job: Any, folder: str) -> None:
    global _job
    _job = job
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    threading.Thread(target=_follow_parent, args=(folder,), daemon=True).start()


def _follow_parent(folder: str) -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)


def _call(path: Path) -> None:
    _put(path, _job(_take(path)))
