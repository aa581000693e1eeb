"""A recorded series of case2869pegase: time against power-grid-model's batch mode, and memory as it grows.

    python benchmarks/series.py [SNAPSHOTS]

ecsim's time is the whole command, from file to file, with the tests of the readings and the model.
power-grid-model's is its batch call alone, on arrays in memory.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from harness import QUICK, banner, command, heading, row, sized, snapshots, timed
from peers import PowerGridModel
from power_grid_model.errors import PowerGridBatchError
from pyarrow import csv, parquet

import ecsim
from ecsim.engine.simulation.noise import draw, true_readings


def write_series(path, circuit, draws, repeats):
    table = pyarrow.concat_tables([pyarrow.table(dict(zip(circuit.readings.names, np.transpose(draws))))] * repeats)
    table = table.add_column(0, "time", pyarrow.array(np.arange(len(table))))
    (parquet.write_table if path.suffix == ".parquet" else csv.write_csv)(table, path)


def standing_error(count):
    """A snapshot's processor time, with the model right and with a line that is really open all along."""
    stated = ecsim.convert("case118", "scada")
    heading("case118, scada", "A snapshot (ms)", "Rows with a model error")
    for name, true in (("clean", stated), ("L30 is open", stated.set("L30", off=True))):
        flow = ecsim.power_flow(true).solution
        values = true_readings(stated, flow.voltage, flow.network.currents(flow.state))[1]
        draws = [draw(stated, values, "gaussian", np.random.default_rng(k)) for k in range(count)]
        frame, started = pd.DataFrame(draws, columns=stated.readings.names), time.process_time()
        marked = ecsim.run_series(stated, frame).reason.str.contains("model error").sum()
        row(name, 1e3 * (time.process_time() - started) / count, marked)


def main(count=1000):
    banner("power-grid-model")
    count, cores = 3 if QUICK else int(count), os.cpu_count()
    circuit = ecsim.convert(sized("case2869pegase"), "paper", pf_noise="angle")
    draws, peer = list(snapshots(circuit, count)), PowerGridModel(circuit)
    updates = [peer.update(values) for values in draws]
    batch = {kind: np.stack([update[kind] for update in updates]) for kind in updates[0]}
    model = peer.model(peer.sensors(circuit.readings.values))
    heading("Run", "Snapshots", "Cores", "Time (s)", "÷ power-grid-model", "Peak of one process (MB)")
    times = []
    for method in peer.METHODS:
        try:
            seconds, _ = timed(lambda method: peer.solve(model, method, update_data=batch, threading=cores), method)
            times.append(seconds)
            row(f"power-grid-model {method}", count, cores, seconds, "", "")
        except PowerGridBatchError as error:
            row(f"power-grid-model {method}", count, cores, f"{len(error.failed_scenarios)} failed", "", "")
    with tempfile.TemporaryDirectory() as name:
        ecsim.write(circuit, grid := Path(name, "grid.ecn"))
        for suffix, repeats in ((".parquet", 1), (".csv", 1), (".csv", 10)):
            write_series(series := Path(name, f"in{suffix}"), circuit, draws, repeats)
            seconds, peak, _ = command(
                "run", grid, "--series", series, "-o", Path(name, f"out{suffix}"), "--jobs", cores
            )
            ratio = seconds / repeats / min(times, default=np.nan)
            row(f"ecsim, {suffix}", repeats * count, cores, seconds, ratio, peak)
    print()
    standing_error(min(count, 200))


if __name__ == "__main__":
    main(*sys.argv[1:])
