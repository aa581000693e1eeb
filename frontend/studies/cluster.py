"""Tasks on a Dask cluster. Every worker needs the same version of ecsim."""

from __future__ import annotations

import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from distributed import Client, KilledWorker, WorkerPlugin, get_worker

from ecsim.models.errors import InputError, SolveError

_CONNECT_SECONDS, _WORKER_SECONDS = 10, 120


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
            client.register_plugin(_Resident(job), name=name)
            yield (lambda task: client.submit(_call, name, pickle.dumps(task), pure=False)), len(client.nthreads())
        except (KilledWorker, CancelledError, OSError, ImportError) as error:
            raise SolveError(f"the Dask cluster at {address} could not finish: {error}") from None
        finally:
            if client.status == "running":
                with suppress(OSError):
                    client.unregister_worker_plugin(name)
