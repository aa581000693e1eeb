"""Real readings: voltages that are left out are predicted from the rest, by ecsim and by power-grid-model.

    python benchmarks/syslab.py FOLDER

The readings are those of five three-phase meters on a 400 V grid in DTU's SYSLAB, published at
github.com/A-Obushevs/VEHICLE under the GPL. The folder has the netlist `grid.ecn`, the table `meters.csv` with a tag
for each reading, and `series.csv` with a column for each tag, in V, W and VAr. Only the two meters at the head keep
their voltages.
"""

import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import ecsim

HEAD = "grid", "xbar"


def _inputs(folder):
    """The circuit, its meters, the series without the far voltages, and those."""
    meters, series = pd.read_csv(folder / "meters.csv"), pd.read_csv(folder / "series.csv", index_col=0)
    far = meters[(meters.type == "vm") & ~meters.bus.isin(HEAD)]
    circuit = ecsim.load(folder / "grid.ecn").with_readings(folder / "meters.csv")
    left_out = series[far.tag].set_axis(far.bus + "." + far.phase, axis=1)
    return circuit, meters.drop(far.index), series.assign(**dict.fromkeys(far.tag, np.nan)), left_out


def with_ecsim(folder):
    """The errors in volts, by snapshot and voltage, and how many snapshots have a finding or a warning."""
    circuit, _, series, left_out = _inputs(folder)
    states = ecsim.run_series(circuit, series, write="flows")
    errors = 1000 * states[[f"{node}.vm_kv" for node in left_out]].to_numpy() - left_out.to_numpy()
    return errors, int(((states.suspects != "") | (states.reason != "")).sum())


def _as_pgm(circuit, meters, values):
    """Its input for one snapshot. Each bus of the netlist with a load has one, and the head has the source."""
    volts, lines, names = 1000 * circuit.buses.kv[0], circuit.tables["L"], circuit.buses.names
    ohms, ids = volts**2 / (1e6 * circuit.base_mva), iter(range(len(names), 1000))
    data = {"node": [{"id": k, "u_rated": volts} for k in range(len(names))], "line": []}
    for k, (start, end) in enumerate(lines.nodes.tolist()):
        line = {"id": next(ids), "from_node": start, "to_node": end, "from_status": 1, "to_status": 1}
        keys = {"r1": "r", "x1": "x", "r0": "r0", "x0": "x0"}
        line |= {theirs: ohms * lines.values[ours][k] for theirs, ours in keys.items()}
        data["line"].append(
            line | {"c1": lines.values["b"][k] / ohms / (100 * np.pi), "tan1": 0, "c0": 1e-9, "tan0": 0}
        )
    loads = {bus: next(ids) for bus in circuit.tables["D"].nodes[:, 0].tolist()}
    data["asym_load"] = [{"id": number, "node": bus, "status": 1, "type": 0} for bus, number in loads.items()]
    data["source"] = [{"id": next(ids), "node": 0, "status": 1, "u_ref": 1.0}]
    data["asym_voltage_sensor"], data["asym_power_sensor"] = [], []
    for bus, own in meters.groupby("bus"):
        read = {key: values[part.sort_values("phase").tag].tolist() for key, part in own.groupby("type")}
        sd, branches = own.groupby("type").sigma.first(), own.branch.dropna().tolist()
        if "vm" in read:
            sensor = {"measured_object": names.index(bus), "u_measured": read["vm"], "u_sigma": sd["vm"]}
            data["asym_voltage_sensor"].append({"id": next(ids)} | sensor)
        if "p" in read:
            at = data["line"][lines.names.index(branches[0])]["id"] if branches else loads[names.index(bus)]
            sensor = {"id": next(ids), "measured_object": at, "measured_terminal_type": 0 if branches else 4}
            sensor |= {f"{key}_measured": read[key] for key in "pq"} | {f"{key}_sigma": [sd[key]] * 3 for key in "pq"}
            data["asym_power_sensor"].append(sensor)
    return json.dumps({"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data})


def with_pgm(folder, method):
    """The errors of the snapshots that it solves."""
    from power_grid_model import PowerGridModel
    from power_grid_model.errors import PowerGridError
    from power_grid_model.utils import json_deserialize

    circuit, meters, series, left_out = _inputs(folder)
    places, errors = [circuit.buses.names.index(node[:-2]) * 3 + "abc".index(node[-1]) for node in left_out], []
    for (_, values), true in zip(series.iterrows(), left_out.to_numpy()):
        model = PowerGridModel(json_deserialize(_as_pgm(circuit, meters, values)))
        try:
            found = model.calculate_state_estimation(symmetric=False, calculation_method=method, max_iterations=100)
        except PowerGridError:
            continue
        errors.append(found["node"]["u"].ravel()[places] - true)
    return np.array(errors)


def calibrated(folder):
    """The mean objective of the second half, with every reading and the stated deviations, before and after calibrating
    on the first."""
    circuit, series = _inputs(folder)[0], pd.read_csv(folder / "series.csv")
    after = ecsim.calibrate(circuit, series[: len(series) // 2]).circuit
    after = replace(after, tables=after.tables | {"R": replace(after.tables["R"], spreads=circuit.tables["R"].spreads)})
    plain = {"tolerance": "off", "baddata": "off", "model_errors": "off"}
    return [ecsim.run_series(each, series[len(series) // 2 :], **plain).objective.mean() for each in (circuit, after)]


def main(folder):
    from harness import banner, heading, row

    banner("power-grid-model")
    heading("Program", "Snapshots solved", "RMS error (V)", "Largest (V)", "With a finding")
    results = {"ecsim": with_ecsim(Path(folder))}
    for method in ("iterative_linear", "newton_raphson"):
        results[f"power-grid-model, {method}"] = with_pgm(Path(folder), method), ""
    for name, (errors, findings) in results.items():
        figures = (float(np.sqrt(np.mean(errors**2))), float(np.abs(errors).max())) if len(errors) else ("", "")
        row(name, len(errors), *figures, findings)
    print(
        "\nCalibrating on the first half takes the second's objective from {:.1f} to {:.1f}".format(
            *calibrated(Path(folder))
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) == 2 else sys.exit(__doc__)
