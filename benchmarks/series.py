"""Days on which the load moves: time against power-grid-model's batch call, and memory.

    python benchmarks/series.py [CASE:DAYS[:field | :percent] ...]

A snapshot is taken every 15 minutes. The true states are PYPOWER's, for loads that follow a daily curve and wander; a
longer run goes through ten such days again and again, with fresh noise. The meters are those of `field.py`, on a clean
grid and with `field` also on a field grid. With `percent` they are those of `--measure scada`, whose deviations follow
the readings. ecsim's time is the whole command, from file to file, with the tests of the readings and the model.
power-grid-model's is its batch call alone, on arrays in memory. Both have every core, and take turns.
"""

import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow
from calibration import DAY, Grid, true_states
from field import GROSS, GROSS_SHARE
from harness import QUICK, banner, command, heading, row, timed
from peers import PowerGridModel
from power_grid_model.errors import PowerGridBatchError
from pyarrow import csv, parquet
from truth import metered

import ecsim
from ecsim.engine.simulation.noise import draw, true_readings

DEFAULT = ["case1354pegase:10:field", "case1354pegase:10:percent", "case300:10", "case118:365"]
TRUE_DAYS = 10


def true_values(case, circuit, days):
    states = true_states(case, 0, min(days, TRUE_DAYS) * DAY if not QUICK else 3)
    values = np.array([true_readings(circuit, *state)[1] for state in states])
    return np.resize(values, (days * DAY if not QUICK else 3, values.shape[1]))


def with_scada(case, days):
    circuit, random = metered(case, "scada"), np.random.default_rng(29)
    return circuit, np.array([draw(circuit, true, "gaussian", random) for true in true_values(case, circuit, days)])


def with_field_meters(case, days, kind):
    grid = Grid(case, kind, 0)
    true = true_values(case, grid.perfect, days)
    gross = (grid.random.random(true.shape) < GROSS_SHARE / 2 * grid.gross) * grid.random.choice([-1, 1], true.shape)
    return grid.stated, grid.read(true) + grid.noise(len(true)) + GROSS * grid.sd * gross


def write_series(path, circuit, values):
    times = pd.date_range("2026-01-01", periods=len(values), freq="15min", tz="UTC")
    table = pyarrow.table({"time": times} | dict(zip(circuit.readings.names, np.transpose(values))))
    (parquet.write_table if path.suffix == ".parquet" else csv.write_csv)(table, path)


def batch_call(circuit, values):
    """A function that gives the time of the quicker of its methods that solve every snapshot, and that method."""
    peer = PowerGridModel(circuit)
    updates = [peer.update(snapshot) for snapshot in values]
    batch = {kind: np.stack([update[kind] for update in updates]) for kind in updates[0]}
    model, methods = peer.model(peer.sensors(values[0])), list(peer.METHODS)

    def call():
        times = []
        for method in list(methods):
            try:
                times.append(
                    (
                        timed(lambda m=method: peer.solve(model, m, update_data=batch, threading=os.cpu_count()))[0],
                        method,
                    )
                )
            except PowerGridBatchError:
                methods.remove(method)
        return min(times, default=(np.nan, "fails"))

    return call


def compare(folder, label, circuit, values, suffixes, call=None):
    """Gives ecsim's least time."""
    ecsim.write(circuit, grid := folder / "grid.ecn")
    runs = {}
    for suffix in suffixes:
        write_series(series := folder / f"in{suffix}", circuit, values)
        runs[suffix] = ["run", grid, "--series", series, "-o", folder / f"out{suffix}", "--jobs", os.cpu_count()]
    rounds = [
        [call() if call else (np.nan, ""), *(command(*line)[:2] for line in runs.values())]
        for _ in range(3 if call and not QUICK else 1)
    ]
    (theirs, method), *ours = map(min, zip(*rounds))
    if call:
        row(label, len(values), f"power-grid-model, {method}", theirs, "", "")
    for suffix, (seconds, peak) in zip(suffixes, ours):
        row(label, len(values), f"ecsim, {suffix}", seconds, seconds / theirs if call else "", peak)
    return min(ours)[0]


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


def main(*runs):
    banner("power-grid-model")
    heading("Case", "Snapshots", "Program", "Time (s)", "÷ power-grid-model", "Peak of one process (MB)")
    with tempfile.TemporaryDirectory() as name:
        for run in runs or (["case14:1:field", "case14:1:percent"] if QUICK else DEFAULT):
            folder, (case, days, *kind) = Path(name), run.split(":")
            if kind == ["percent"]:
                series = with_scada(case, int(days))
                compare(folder, f"{case}, in percent", *series, (".parquet",), batch_call(*series))
                continue
            series = with_field_meters(case, int(days), "clean")
            clean = compare(folder, case, *series, (".parquet", ".csv"), batch_call(*series))
            if kind:
                series = with_field_meters(case, int(days), "field")
                wrong = compare(folder, f"{case}, field grid", *series, (".parquet",))
                row(f"{case}, field grid", "", "÷ the clean one", wrong / clean, "", "")
    print()
    standing_error(3 if QUICK else 200)


if __name__ == "__main__":
    main(*sys.argv[1:])
