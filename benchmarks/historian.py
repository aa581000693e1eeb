"""A historian's long export (time, tag, value, quality): time and memory as its rows grow tenfold.

    python benchmarks/historian.py [ROWS]

The grid is case2869pegase with SCADA meters. The file is sorted by tag, so no snapshot is whole before the last tag is
read, and each value has its own time. "Reading" ends with the aligned snapshots; the command also estimates them.
"""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import QUICK, banner, command, heading, isolated, row, sized, snapshots

import ecsim
from ecsim.formats.tables.recording import Recording

ALIGNED = {"every": "1min", "max_age": "1min"}


def write_export(path, circuit, count):
    draws = np.array(list(snapshots(circuit, min(count, 20))))
    minutes = np.datetime64("2026-03-01T00:00", "ms") + 60_000 * np.arange(1, count + 1)
    random = np.random.default_rng(0)
    with path.open("w") as file:
        file.write("time,tag,value,quality\n")
        for name, values in zip(circuit.readings.names, draws.T):
            times = np.datetime_as_string(minutes - random.integers(0, 50_000, count)).tolist()
            rests = [f",{name},{value:.7g},Good\n" for value in values.tolist()]
            file.writelines(time + rests[k % len(rests)] for k, time in enumerate(times))


def read(grid, export):
    circuit, start = ecsim.load(grid), time.process_time()
    recording = Recording(circuit, [export], circuit.options.updated(ALIGNED))
    return sum(len(block.times) for block in recording.blocks()), time.process_time() - start


def main(rows=10_000_000):
    banner()
    circuit = ecsim.convert(sized("case2869pegase"), "scada")
    most = 10 if QUICK else -(-int(rows) // len(circuit.readings))
    heading("Rows", "Snapshots", "Reading, CPU (s)", "µs a row", "Peak (MB)", "Command (s)", "Peak (MB)")
    with tempfile.TemporaryDirectory() as name:
        grid, export, states = (Path(name, file) for file in ("grid.ecn", "in.csv", "out.csv"))
        ecsim.write(circuit, grid)
        for count in (max(1, most // 10), most):
            write_export(export, circuit, count)
            (found, reading), peak = isolated(read, grid, export)
            options = [word for key, value in ALIGNED.items() for word in ("--option", f"{key}={value}")]
            seconds, whole, _ = command("run", grid, "--series", export, "-o", states, *options)
            size = count * len(circuit.readings)
            row(f"{size:,}", found, reading, 1e6 * reading / size, peak, seconds, whole)


if __name__ == "__main__":
    main(*sys.argv[1:])
