"""From file to file: `ecsim run` beside a script in which power-grid-model reads its JSON, estimates and writes JSON.

    python benchmarks/files.py [CASE[:METHOD,...] ...]

Both get the paper's meters with noise on the angle, take turns, and are timed from the start of their processes.
The second layout has a card for each reading, with its deviation.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import QUICK, banner, heading, process, row
from peers import PowerGridModel
from power_grid_model.utils import json_serialize_to_file

import ecsim

DEFAULT = ["case9241pegase:wls,ecf", "case_ACTIVSg70k:wls"]
LARGE = 20_000  # buses
PEER = """
import sys
from pathlib import Path
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize_from_file, json_serialize_to_file

model = PowerGridModel(json_deserialize_from_file(Path(sys.argv[1])))
output = model.calculate_state_estimation(calculation_method="iterative_linear", max_iterations=100)
json_serialize_to_file(Path(sys.argv[2]), output)
"""


def card_for_each_reading(circuit):
    readings, buses, branches = (
        circuit.readings,
        circuit.buses.names,
        [f" branch={name}" for name in circuit.branches.names],
    )
    lines = [line for line in ecsim.write(circuit).splitlines() if not line.startswith(("R", "P", ".end"))]
    deviations = np.maximum(readings.deviations(readings.values), 1e-5)
    columns = readings.elements, readings.bus, readings.branch, readings.quantities, readings.values, deviations
    for k, (name, bus, branch, key, value, sd) in enumerate(zip(*columns)):
        unit = "pu" if abs(value) > 9 and key != "phi" else ""
        lines.append(
            f"{name[0]}{k} {buses[bus]}{branches[branch] if branch >= 0 else ''} {key}={value}{unit}+-{sd:.4g}{unit}"
        )
    return "\n".join([*lines, ""])


def compare(folder, case, methods):
    circuit = ecsim.convert(case, "paper", pf_noise="angle")
    peer, grid, theirs, out = PowerGridModel(circuit), folder / "grid.ecn", folder / "grid.json", folder / "out.json"
    ecsim.write(circuit, grid)
    json_serialize_to_file(theirs, peer.grid | peer.sensors(circuit.readings.values))
    lines = {"power-grid-model": ["-c", PEER, theirs, out]}
    lines |= {f"ecsim {method}": ["-m", "ecsim", "run", grid, "--method", method, "-o", out] for method in methods}
    if len(circuit.buses) < LARGE:
        (cards := folder / "cards.ecn").write_text(card_for_each_reading(circuit))
        for method in methods:
            lines[f"ecsim {method}, a card each"] = ["-m", "ecsim", "run", cards, "--method", method, "-o", out]
    rounds = [
        [process(*line)[:2] for line in lines.values()]
        for _ in range(1 if QUICK else 5 if len(circuit.buses) < LARGE else 2)
    ]
    best = [min(runs) for runs in zip(*rounds)]
    for name, (seconds, peak) in zip(lines, best):
        row(case, name, seconds, seconds / best[0][0], peak)


if __name__ == "__main__":
    banner("power-grid-model")
    heading("Case", "Program", "Time (s)", "÷ power-grid-model", "Peak (MB)")
    for run in sys.argv[1:] or (["case14:wls"] if QUICK else DEFAULT):
        case, _, methods = run.partition(":")
        with tempfile.TemporaryDirectory() as name:
            compare(Path(name), case, (methods or "wls").split(","))
