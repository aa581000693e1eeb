"""What an edit from Python costs, as a share of loading the netlist that it changes."""

import tempfile
import time
from functools import partial
from pathlib import Path

from harness import QUICK, banner, heading, row, sized

import ecsim

TARGET = 0.1


def least(function):
    """Of several runs' processor time."""
    times = []
    for _ in range(1 if QUICK else 3):
        start = time.process_time()
        function()
        times.append(time.process_time() - start)
    return min(times)


def main():
    banner()
    heading("Circuit", "Call", "ms", "Share of loading", f"Under {TARGET}")
    for measure in (None, "scada"):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "grid.ecn")
            ecsim.write(ecsim.convert(sized("case13659pegase"), measure), path)
            loading, circuit = least(partial(ecsim.load, path)), ecsim.load(path)
        line, demand, bus = circuit.tables["L"].names[-1], circuit.tables["D"].names[-1], circuit.buses.names[-1]
        calls = {
            "set a reactance": partial(circuit.set, line, x=0.1),
            "open a line": partial(circuit.set, line, off=True),
            "set a demand": partial(circuit.set, demand, p="5MW"),
            "add a demand": partial(circuit.add, f"Dnew {bus} p=5MW q=1MVAr"),
            "remove a demand": partial(circuit.remove, demand),
        }
        if measure:
            calls["set a reading"] = partial(circuit.set, circuit.tables["R"].names[-1], p="50MW+-1MW")
        name = f"{len(circuit.buses):,} buses, {len(circuit.readings):,} readings"
        row(name, "load", round(1000 * loading), "", "")
        for call, function in calls.items():
            seconds = least(function)
            row(name, call, 1000 * seconds, seconds / loading, "yes" if seconds < TARGET * loading else "no")


if __name__ == "__main__":
    main()
