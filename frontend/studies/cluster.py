"""Tasks on a Dask cluster. Every worker needs the same version of ecsim."""

from __future__ import annotations

import pickle
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from distributed import Client, KilledWorker, WorkerPlugin, get_worker

from ecsim.models.errors import InputError, SolveError
from ecsim.version import VERSION

_CONNECT_SECONDS = 10
_WORKER_SECONDS = 120  # for the first worker, which a queue may have to start
_REPLACEMENT_SECONDS = 20  # for another, once all are lost


class _Resident(WorkerPlugin):
    """As a plugin, the job also reaches workers that join later or replace a lost one."""

    def __init__(self, job: Any) -> None:
        self.packed = pickle.dumps(job)

    def setup(self, worker: Any) -> None:
        self.job, self.lock = pickle.loads(self.packed), threading.Lock()


def _call(name: str, packed: bytes) -> Any:
    resident = get_worker().plugins[name]
    with resident.lock:
        return resident.job(pickle.loads(packed))


class _Watch:
    """Looks at who is working, since Dask takes any worker that joins and waits for ever when none is left."""

    def __init__(self, client: Any, address: str) -> None:
        self._client, self._address = client, address
        self._checked: set[str] = set()
        self._last_seen = time.monotonic()

    def check(self) -> None:
        workers = set(self._client.nthreads())
        if workers:
            self._last_seen = time.monotonic()
        elif time.monotonic() - self._last_seen > _REPLACEMENT_SECONDS:
            raise SolveError(f"the Dask cluster at {self._address} has lost every worker")
        if new := list(workers - self._checked):
            # The question is put in the standard library's words, which a worker of any version understands.
            answers = self._client.run(resolve_name, "ecsim:__version__", workers=new, on_error="return")
            for worker, version in answers.items():
                if version != VERSION and not isinstance(version, OSError):
                    found = f"ecsim {version}" if isinstance(version, str) else "no ecsim"
                    message = f"the Dask worker at {worker} has {found}, and this is ecsim {VERSION}"
                    raise InputError.of(message, hint="install the same version on every worker")
            self._checked.update(new)


@dataclass(frozen=True)
class _Pending:
    future: Any
    watch: _Watch

    def result(self) -> Any:
        while True:
            try:
                return self.future.result(timeout=1)
            except TimeoutError:
                pass
            finally:
                self.watch.check()


@contextmanager
def connect(address: str, job: Any) -> Iterator[tuple[Callable[[Any], Any], int]]:
    try:
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError.of(f"cannot reach the Dask scheduler at {address}: {error}") from None
    name = f"ecsim-{uuid.uuid4().hex}"
    with client:
        try:
            client.wait_for_workers(1, _WORKER_SECONDS)
            watch = _Watch(client, address)
            watch.check()
            client.register_plugin(_Resident(job), name=name)

            def submit(task: Any) -> _Pending:
                return _Pending(client.submit(_call, name, pickle.dumps(task), pure=False), watch)

            yield submit, len(client.nthreads())
        except (KilledWorker, CancelledError, OSError, ImportError) as error:
            raise SolveError(f"the Dask cluster at {address} could not finish: {error}") from None
        finally:
            if client.status == "running":
                with suppress(OSError, ValueError):  # it may never have been registered
                    client.unregister_worker_plugin(name)
