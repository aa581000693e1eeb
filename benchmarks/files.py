"""From file to file: `ecsim run` beside a script in which power-grid-model reads its JSON, estimates and writes JSON.

    python benchmarks/files.py [CASE[:METHOD,...] ...]

Both get the paper's meters with noise on the angle, take turns, and are timed from the start of their processes.
"""

import sys
import tempfile
from pathlib import Path

from harness import QUICK, banner, heading, process, row
from peers import PowerGridModel
from power_grid_model.utils import json_serialize_to_file

import ecsim

DEFAULT = ["case9241pegase:wls,ecf", "case_ACTIVSg70k:wls"]
PEER = """
import sys
from pathlib import Path
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize_from_file, json_serialize_to_file

model = PowerGridModel(json_deserialize_from_file(Path(sys.argv[1])))
output = model.calculate_state_estimation(calculation_method="iterative_linear", max_iterations=100)
json_serialize_to_file(Path(sys.argv[2]), output)
"""


def compare(folder, case, methods):
    circuit = ecsim.convert(case, "paper", pf_noise="angle")
    peer, grid, theirs, out = PowerGridModel(circuit), folder / "grid.ecn", folder / "grid.json", folder / "out.json"
    ecsim.write(circuit, grid)
    json_serialize_to_file(theirs, peer.grid | peer.sensors(circuit.readings.values))
    lines = {"power-grid-model": ["-c", PEER, theirs, out]}
    lines |= {f"ecsim {method}": ["-m", "ecsim", "run", grid, "--method", method, "-o", out] for method in methods}
    rounds = [
        [process(*line)[:2] for line in lines.values()]
        for _ in range(1 if QUICK else 5 if len(circuit.buses) < 20_000 else 2)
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
