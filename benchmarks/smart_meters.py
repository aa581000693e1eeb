"""A low-voltage feeder whose customers' meters give kWh and volts, with a fifth of the meters missing.

    python benchmarks/smart_meters.py SCRIPT [SEED]

The script is the IEEE European low-voltage feeder, with no commands that read other files. The truth is OpenDSS's.
Demand follows a daily curve, and each house's is log-normal about that, with a power factor from 0.9 to 1.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

import ecsim

SNAPSHOTS, MISSING, SPREAD = 96, 0.2, 0.8
VOLTS_SD, ENERGY_SD = 0.5, 0.01


def true_day(script, random):
    """By snapshot, every node's voltage in per unit, and each load's kW and volts."""
    from dss import DSS

    engine = DSS.NewContext()
    engine.Text.Commands(Path(script).read_text())
    circuit, nodes, kw, volts = engine.ActiveCircuit, [], [], []
    for k in range(SNAPSHOTS):
        level = 0.55 - 0.35 * np.cos(2 * np.pi * (k / SNAPSHOTS - 0.25))
        for load in circuit.Loads:
            load.kW, load.PF = level * random.lognormal(-(SPREAD**2) / 2, SPREAD), random.uniform(0.9, 1.0)
        circuit.Solution.Solve()
        nodes.append(circuit.AllBusVmagPu.copy())
        read = [(circuit.ActiveCktElement.Powers[0], circuit.ActiveCktElement.VoltagesMagAng[0]) for _ in circuit.Loads]
        kw.append([power for power, _ in read])
        volts.append([size for _, size in read])
    names = [name[:-1] + "abc"[int(name[-1]) - 1] for name in circuit.AllNodeNames]
    return pd.DataFrame(nodes, columns=names), *(pd.DataFrame(x, columns=circuit.Loads.AllNames) for x in (kw, volts))


def survey(script, seed=0):
    """The errors of the voltages in deviations, by snapshot and node; those in volts; and which rows have a warning."""
    random = np.random.default_rng(seed)
    true, kw, volts = true_day(script, random)
    metered = random.permutation(kw.columns)[round(MISSING * kw.shape[1]) :]
    table = pd.DataFrame(
        [("p", name, f"{ENERGY_SD:.0%}", "kWh", f"{name}.E") for name in metered]
        + [("vm", name, VOLTS_SD, "V", f"{name}.U") for name in metered],
        columns=["type", "device", "sigma", "unit", "tag"],
    )
    noise = random.normal(size=(2, SNAPSHOTS, len(metered)))
    values = np.hstack([kw[metered] / 4 * (1 + ENERGY_SD * noise[0]), volts[metered] + VOLTS_SD * noise[1]])
    series = pd.DataFrame(values, pd.date_range("2026-03-02 00:15", periods=SNAPSHOTS, freq="15min"), table.tag)
    states = ecsim.run_series(ecsim.convert(script).with_readings(table), series, forecasts=0.3, write="sd")
    true = true.loc[:, ~true.columns.str.startswith("sourcebus")]
    errors = states[true.columns + ".vm"].to_numpy() - true.to_numpy()
    warned = (states.reason != "") | (states.suspects != "")
    return errors / states[true.columns + ".vm_sd"].to_numpy(), 416 / np.sqrt(3) * errors, warned.to_numpy()


if __name__ == "__main__":
    scores, errors, warned = survey(sys.argv[1], *map(int, sys.argv[2:]))
    worst = np.abs(scores).max(axis=1)
    print(f"RMS error {np.sqrt(np.mean(errors**2)):.2f} V; 95% intervals hold {np.mean(np.abs(scores) < 1.96):.1%}")
    print(f"{warned.sum()} of {len(warned)} snapshots have a warning or a suspect")
    print(f"Of the others, {np.sum(worst[~warned] > 4)} are past 4 deviations; at most {worst[~warned].max():.1f}")
