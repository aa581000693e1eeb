"""PMU streams at 50 frames a second: delay, the time to name an opened line, and memory.

    python benchmarks/stream.py [delay] [opening] [memory]

`ecsim serve` runs in a process of its own, on loopback. A delay runs from a frame's time stamp until its row is
written, and leaves out the first second, in which the first solve is made. It means nothing on a busy machine.
`memory` follows 100,000 frames, which takes seven minutes, so it runs only when it is named.
"""

import re
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from datetime import datetime
from pathlib import Path

import numpy as np
from harness import QUICK, banner, heading, isolated, row, sized

import ecsim
from ecsim.studies.live.watch import Listener

RATE, SECONDS, SETTLING = 50, 0.2 if QUICK else 8, 0 if QUICK else 1
DELAYS = [
    ("case1354pegase", None, ()),
    ("case1354pegase", None, ("--option", "noise=gaussian")),
    ("case1354pegase", None, ("--scada",)),
    ("case1354pegase", 1354, ()),
    ("case2869pegase", None, ()),
    ("case6468rte", None, ()),
]


class Enough(Exception):
    pass


@contextmanager
def served(folder, circuit, *flags):
    """The circuit with the table that `serve` prints, the addresses, and the rest of what `serve` says."""
    ecsim.write(circuit, grid := folder / "grid.ecn")
    line = [sys.executable, "-m", "ecsim", "serve", grid, "--port", "0", "--rate", str(RATE), *flags]
    with (folder / "table.csv").open("w") as table:
        server = subprocess.Popen(line, stdout=table, stderr=subprocess.PIPE, text=True)
    with server:
        try:
            addresses = next(filter(None, (re.findall(r"c37118://\S+", said) for said in server.stderr)))
            yield circuit.with_readings(table.name), addresses, server.stderr
        finally:
            server.terminate()


def follow(circuit, addresses, output, seconds, **options):
    """For each row: the time, the processor's time, the delay, how many were skipped so far, and the model errors."""
    seen = []

    def show(watch):
        if watch.rows > len(seen):
            seen.append((time.time(), time.process_time(), watch.delay, watch.losses["skipped"], list(watch.errors)))
            if seen[-1][0] - seen[0][0] > seconds:
                raise Enough

    with suppress(Enough):
        ecsim.run_series(circuit, addresses, output, listener=Listener(show=show), **options)
    return seen


def delay(folder):
    heading(
        "Grid", "PMUs", "serve", "Live readings", "CPU a row (ms)", "Skipped", "Median (ms)", "99th pct.", "Longest"
    )
    for case, pmus, flags in DELAYS[: 1 if QUICK else None]:
        circuit = ecsim.convert(sized(case), "paper", pmus=pmus)
        with served(folder, circuit, *flags) as (tagged, addresses, _):
            seen = follow(tagged, addresses, folder / "states.csv", SETTLING + SECONDS)
        times, cpu, delays, skipped = np.transpose([each[:4] for each in seen if each[0] >= seen[0][0] + SETTLING])
        stations = len(set(circuit.tables["P"].nodes.ravel().tolist()))
        size = sized(case), stations, " ".join(flags), len(tagged.readings) - len(circuit.readings)
        figures = (1e3 * np.quantile(delays, [0.5, 0.99, 1])).tolist()
        row(*size, float(1e3 * np.ptp(cpu) / max(len(times) - 1, 1)), int(np.ptp(skipped)), *figures)


def opening(folder):
    """Of the lines in a loop whose loss has a power flow, that with the median flow."""
    heading("Grid", "Line", "model_errors", "Named after (s)", "CPU a row after that (ms)")
    for case in ("case14",) if QUICK else ("case118", "case1354pegase"):
        circuit = ecsim.convert(case, "paper")
        flows = np.abs(ecsim.power_flow(circuit).solution.flows["p_from"])
        lines = sorted(circuit.branches.rows["L"].tolist(), key=flows.__getitem__)
        names = (circuit.branches.names[k] for k in lines[len(lines) // 2 :])
        name = next(name for name in names if ecsim.power_flow(circuit.set(name, off=True)).status == "solved")
        for mode in ("flag",) if QUICK else ("flag", "fix"):
            with served(folder, circuit, "--open", name, "--after", str(2 * SETTLING)) as (tagged, addresses, said):
                seen = follow(tagged, addresses, folder / "states.csv", SECONDS * 3 / 4, model_errors=mode)
                opened = datetime.fromisoformat(next(said).split()[-1]).timestamp()
            after = [each for each in seen if ("status", name) in each[4]]
            cpu = 1e3 * (after[-1][1] - after[0][1]) / max(len(after) - 1, 1) if after else ""
            row(case, name, mode, after[0][0] - opened if after else "not named", cpu)


def peaks(folder, frames):
    found = []

    def show(watch):
        if watch.rows >= (frames if found else frames // 10):
            found.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)

    with served(folder, ecsim.load("tutorial"), "--rate", "250", "--drop", "0.01") as (tagged, addresses, _):
        ecsim.run_series(tagged, addresses, folder / "states.csv", frames=frames, listener=Listener(show=show))
    return found[0], found[-1]


def memory(folder):
    frames = 100 if QUICK else 100_000
    heading("Grid", "Frames", "Peak (MB)", "÷ the peak after a tenth of them")
    (early, late), peak = isolated(peaks, folder, frames)
    row("tutorial", frames, peak, f"{late / early:.3f}")


def main(*parts):
    banner()
    for part in parts or ("delay", "opening", *["memory"] * QUICK):
        with tempfile.TemporaryDirectory() as folder:
            {"delay": delay, "opening": opening, "memory": memory}[part](Path(folder))
        print()


if __name__ == "__main__":
    main(*sys.argv[1:])
