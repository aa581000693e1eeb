"""What the benchmarks share: timing, peak memory, and a process of its own for each contestant."""

import multiprocessing
import os
import platform
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version

import numpy as np

from ecsim.engine.simulation.noise import at_true_state, draw

QUICK = bool(os.environ.get("BENCH_QUICK"))  # the same code on tiny inputs, to see that it runs
_MB = 2**20 if sys.platform == "darwin" else 2**10

# A child's peak memory starts from its parent's, so a small process in between does the measuring.
_MEASURE = """
import os, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, usage = os.wait4(child.pid, 0)
print(time.perf_counter() - start, usage.ru_maxrss, os.waitstatus_to_exitcode(status))
"""


def sized(case):
    return "case14" if QUICK else case


def banner(*packages):
    versions = ", ".join(f"{name} {version(name)}" for name in ("ecsim", *packages))
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}; {versions}\n")


def row(*cells):
    print(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells) + " |", flush=True
    )


def heading(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def timed(function, *arguments):
    start = time.perf_counter()
    value = function(*arguments)
    return time.perf_counter() - start, value


def process(*arguments):
    """The time of a Python process, its peak memory in MB, and what it wrote to standard error."""
    line = [sys.executable, "-c", _MEASURE, sys.executable, *map(str, arguments)]
    done = subprocess.run(line, capture_output=True, text=True, check=True)
    seconds, most, status = done.stdout.split()
    if int(status):
        raise SystemExit(f"{arguments} ended with status {status}:\n{done.stderr}")
    return float(seconds), int(most) // _MB, done.stderr


def command(*arguments, repeats=1):
    """The same for the quickest of some runs of an `ecsim` command."""
    return min(process("-m", "ecsim", *arguments) for _ in range(1 if QUICK else repeats))


def peak():
    """This process's peak memory so far, in MB."""
    import resource  # the tests import this module on Windows too

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // _MB


def _with_peak(function, arguments):
    return function(*arguments), peak()


def isolated(function, *arguments):
    """The function's value and the peak memory, in MB, of a fresh process that ran it."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_with_peak, function, arguments).result()


def snapshots(circuit, count, noise="uniform"):
    """Fresh draws of the readings' noise about the true state."""
    _, true = at_true_state(circuit, circuit.options)
    return (draw(circuit, true, noise, np.random.default_rng([1, k])) for k in range(count))


def squared_error(circuit, voltage):
    return float(np.nansum(np.abs(voltage - circuit.buses.truth) ** 2)) if np.isfinite(voltage).any() else np.inf
