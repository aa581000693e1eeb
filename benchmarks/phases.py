"""Finds the customers of a low-voltage feeder that are on another phase than the record has, from a day of meters.

    python benchmarks/phases.py SCRIPT [TRIALS]

The script is the IEEE European low-voltage feeder, and the truth is OpenDSS's, with the demand of `smart_meters.py`.
The record has a fifth of the customers on a wrong phase. Each has a meter of class 0.5, for P and volts: its noise is
a third of that, and so is its fixed error. Nothing is read at the head.
"""

import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from smart_meters import true_day

import ecsim

WRONG, ERROR, VOLTS = 0.2, 0.005 / 3, 230.0


def trial(script, seed):
    """How many customers were on a wrong phase, how many are afterwards, and the number of other findings."""
    random, text = np.random.default_rng([26, seed]), Path(script).read_text()
    _, kw, volts = true_day(script, random)
    wrong, true = random.permutation(kw.columns)[: round(WRONG * kw.shape[1])], {}

    def misplace(load):
        name, phase = load[2].lower(), int(load[3])
        true[name] = "abc"[phase - 1]
        return load[1] + str((phase - 1 + (name in wrong) * random.integers(1, 3)) % 3 + 1)

    with tempfile.TemporaryDirectory() as folder:
        record = Path(folder, "record.dss")
        record.write_text(re.sub(r"(?i)(New Load\.(\w+) .*?Bus1=\w+\.)(\d)", misplace, text))
        circuit = ecsim.convert(record)
    rows = [("p", name, f"{ERROR:%}", "kW", f"{name}.P") for name in kw]
    rows += [("vm", name, ERROR * VOLTS, "V", f"{name}.U") for name in kw]
    table = pd.DataFrame(rows, columns=["type", "device", "sigma", "unit", "tag"])
    values = np.hstack([kw, volts])
    values *= 1 + ERROR * (random.standard_normal(values.shape) + random.standard_normal(values.shape[1]))
    series = pd.DataFrame(values, pd.date_range("2026-03-02", periods=len(values), freq="15min"), table.tag)
    calibration = ecsim.calibrate(circuit.with_readings(table), series)
    loads = ecsim.parse(ecsim.write(calibration.circuit)).tables["D"]
    left = sum(true[name[1:].lower()] != phase for name, phase in zip(loads.names, loads.note("ph")))
    return len(wrong), left, sum(each["kind"] != "phase" for each in calibration.findings)


if __name__ == "__main__":
    for number in range(int(sys.argv[2]) if len(sys.argv) > 2 else 20):
        started = time.process_time()
        before, after, others = trial(sys.argv[1], number)
        print(
            f"{before} wrong, then {after}; {others} other findings; {time.process_time() - started:.0f} s", flush=True
        )
