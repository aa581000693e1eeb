import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from distributed import LocalCluster

import ecsim
from ecsim.studies import cluster, workers


def test_a_script_with_no_main_guard_is_told_so(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "import multiprocessing\nfrom ecsim.studies.workers import Workers\n"
        "multiprocessing.set_start_method('spawn', force=True)\n"
        "list(Workers(2).map(('larger than a pipe' * 10**5).count, 'ab', 2))\n"
    )
    said = subprocess.run([sys.executable, script], capture_output=True, text=True, timeout=60).stderr
    assert 'if __name__ == "__main__":' in said
    assert "memory" not in said


def test_windows_gets_no_more_processes_than_it_allows(monkeypatch):
    asked = []
    monkeypatch.setattr(workers, "ProcessPoolExecutor", lambda count, **_: asked.append(count) or ThreadPoolExecutor(1))
    monkeypatch.setattr(workers, "_job", abs)
    monkeypatch.setattr(sys, "platform", "win32")
    assert list(workers.Workers(100).map(abs, range(-200, 0), 200)) == list(range(200, 0, -1))
    assert asked == [61]


@pytest.fixture
def one_worker():
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **settings) as running:
        yield running


def test_a_dask_worker_of_another_version_is_refused(one_worker, monkeypatch):
    monkeypatch.setattr(ecsim, "__version__", "0.0.1")
    with pytest.raises(ecsim.InputError, match=r"worker at tcp://127.0.0.1:\d+ has ecsim 0.0.1"):
        list(workers.Workers(scheduler=one_worker.scheduler_address).map(abs, [-1], 1))


def test_a_run_that_has_lost_every_worker_says_so(one_worker, monkeypatch):
    monkeypatch.setattr(cluster, "_REPLACEMENT_SECONDS", 0)
    results = workers.Workers(scheduler=one_worker.scheduler_address).map(abs, range(-9, 0), 9)
    assert next(results) == 9
    one_worker.sync(one_worker.workers[0].close)
    with pytest.raises(ecsim.SolveError, match="lost every worker"):
        list(results)


def test_a_run_that_stops_while_large_results_arrive_ends_and_leaves_no_files(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "from ecsim.studies.workers import Workers\nif __name__ == '__main__':\n    for _ in range(10):\n"
        "        results = Workers(2).map(bytes, [10**7] * 20, 20)\n"
        "        assert len(next(results)) == 10**7\n        results.close()\n"
    )
    subprocess.run([sys.executable, script], check=True, timeout=120, env=os.environ | {"TMPDIR": str(tmp_path)})
    assert list(tmp_path.iterdir()) == [script]
