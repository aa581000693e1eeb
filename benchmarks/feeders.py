"""Three-phase feeders: a cold estimate against OpenDSS's power flow, and snapshots against power-grid-model.

    python benchmarks/feeders.py [LARGE.dss LOW_VOLTAGE.dss]

The scripts are the IEEE 8,500-node and European low-voltage feeders (github.com/dss-extensions/electricdss-tst).
Without them a made-up street stands for both. The second must be a source, one Dyn1 transformer, transposed lines and
single-phase loads. Both estimators get the same readings of it. Times are of the processor, without imports.
"""

import json
import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from harness import QUICK, banner, heading, isolated, row

import ecsim

REPEATS, SNAPSHOTS = (1, 2) if QUICK else (3, 100)
POWER_SD, VOLTAGE_SD, FLOOR = 0.02, 0.002, 1.0  # shares of the value, and the least deviation in W
ON = {"from_status": 1, "to_status": 1}


def street(size):
    lines = ["new circuit.street basekv=11", "new transformer.t buses=[sourcebus 0p] conns=[d w] kvs=[11 .416] xhl=4"]
    for k in range(1, size + 1):
        lines.append(f"new line.l{k} {k // 2}p {k}p r1=.3 x1=.08 r0=1.2 x0=.09 c1=0 c0=0 length=.01 units=km")
        lines += [f"new load.d{k} phases=1 bus1={k}p.{1 + k % 3} kv=.24 kw=1"] * (k % 4 == 0)
    return "\n".join([*lines, "set voltagebases=[11 .416]", "calcv", ""])


def cpu():
    return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])


def opendss(script):
    from dss import DSS

    start = cpu()
    DSS.Text.Command = f'redirect "{script}"'
    DSS.Text.Command = "solve maxiterations=100 maxcontroliter=100"
    return cpu() - start, DSS.ActiveCircuit


def load_and_solve(script):
    return opendss(script)[0]


def cold(path):
    load, convert, estimate, start = ecsim.load, ecsim.convert, ecsim.estimate, cpu()
    result = estimate(load(path) if path.suffix == ".ecn" else convert(path, "feeder"))
    assert result.status == "solved"
    return cpu() - start


def compare_cold(script, folder):
    ecsim.write(ecsim.convert(script, "feeder"), netlist := folder / "large.ecn")
    theirs, peak = min(isolated(load_and_solve, script) for _ in range(REPEATS))
    heading("Cold", "Time (s)", "Over OpenDSS", "Peak (MB)")
    row("OpenDSS: load and solve", theirs, 1, peak)
    for name, path in (("ecsim: load the netlist, estimate", netlist), ("ecsim: convert, meter, estimate", script)):
        seconds, peak = min(isolated(cold, path) for _ in range(REPEATS))
        row(name, seconds, seconds / theirs, peak)


def as_pgm(script):
    circuit = opendss(script)[1]
    node = {name: k for k, name in enumerate(circuit.AllBusNames)}
    volts = [round(circuit.Buses(k).kVBase * 3**0.5 * 1e3) for k in node.values()]
    data = {"node": [{"u_rated": u} for u in volts], "line": [], "asym_load": []}

    def buses():
        return [node[name.partition(".")[0]] for name in circuit.ActiveCktElement.BusNames]

    for line in circuit.Lines:
        own, mutual = line.Length * (line.Rmatrix + 1j * line.Xmatrix)[:2]
        z = {"1": own - mutual, "0": own + 2 * mutual}
        values = {f"{key}{k}": v for k in z for key, v in (("r", z[k].real), ("x", z[k].imag), ("c", 0), ("tan", 0))}
        data["line"].append(dict(zip(("from_node", "to_node"), buses())) | ON | values)
    for load in circuit.Loads:
        share = 1e3 * np.eye(3)[circuit.ActiveCktElement.NodeOrder[0] - 1]
        powers = {"p_specified": list(load.kW * share), "q_specified": list(load.kvar * share)}
        data["asym_load"].append({"node": buses()[0], "status": 1, "type": 0} | powers)
    for unit in circuit.Transformers:
        high, low = buses()
        plate = {"u1": volts[high], "u2": volts[low], "sn": 1e3 * unit.kVA, "uk": unit.Xhl / 100, "i0": 0, "p0": 0}
        plate |= {"pk": 20 * unit.R * unit.kVA, "winding_from": 2, "winding_to": 1, "clock": 1}
        plate |= dict.fromkeys(("tap_side", "tap_pos", "tap_min", "tap_max", "tap_size"), 0)
        data["transformer"] = [{"from_node": high, "to_node": low} | ON | plate]
        data["source"] = [{"node": high, "status": 1, "u_ref": 1.05, "sk": 6e7}]
    return data


def numbered(data):
    for k, record in enumerate(record for records in data.values() for record in records):
        record["id"] = k
    return json.dumps({"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data})


def add_sensors(data, truth):
    """P and Q at the head and at each load, and voltage at both ends of the transformer and at every fifth load."""
    head, power = truth["transformer"][0], []
    read = [(head["id"], 1, head["p_to"], head["q_to"]), *((d["id"], 4, d["p"], d["q"]) for d in truth["asym_load"])]
    for number, kind, p, q in read:
        power.append({"measured_object": int(number), "measured_terminal_type": kind})
        for key, value in (("p", p), ("q", q)):
            power[-1] |= {f"{key}_measured": list(value), f"{key}_sigma": list(POWER_SD * abs(value) + FLOOR)}
    ends = [data["transformer"][0][key] for key in ("from_node", "to_node")]
    nodes = truth["node"][[*ends, *(load["node"] for load in data["asym_load"][::5])]]
    data["asym_power_sensor"] = power
    data["asym_voltage_sensor"] = [
        {"measured_object": int(n["id"]), "u_measured": list(n["u"]), "u_sigma": VOLTAGE_SD * n["u"][0]} for n in nodes
    ]


def compare_snapshots(script, folder):
    from power_grid_model import PowerGridModel
    from power_grid_model.errors import PowerGridError
    from power_grid_model.utils import json_deserialize

    data = as_pgm(script)
    truth = PowerGridModel(json_deserialize(numbered(data))).calculate_power_flow(symmetric=False)
    add_sensors(data, truth)
    (path := folder / "low.json").write_text(text := numbered(data))
    exact, circuit, random = json_deserialize(text), ecsim.convert(path), np.random.default_rng(0)
    model, estimator = PowerGridModel(exact), ecsim.Estimator(circuit)
    place = {name: k for k, name in enumerate(circuit.readings.names)}
    methods, found = ("iterative_linear", "newton_raphson"), {}
    for _ in range(SNAPSHOTS + 1):
        update, values = {}, np.zeros(len(place))
        for kind, keys in (("asym_power_sensor", {"p": "p", "q": "q"}), ("asym_voltage_sensor", {"u": "vm"})):
            update[kind] = {"id": exact[kind]["id"].copy()}
            for theirs, ours in keys.items():
                mean, sd = (
                    exact[kind][f"{theirs}_measured"],
                    exact[kind][f"{theirs}_sigma"].reshape(len(data[kind]), -1),
                )
                update[kind][f"{theirs}_measured"] = drawn = random.normal(mean, sd)
                values[[place[f"R{k}_{phase}.{ours}"] for k in exact[kind]["id"] for phase in "abc"]] = drawn.ravel()
        values, start = values / circuit.reading_factors, time.process_time()
        vm = estimator.solve(values).vm.reshape(-1, 3)
        found.setdefault("ecsim", []).append((time.process_time() - start, np.mean((vm - truth["node"]["u_pu"]) ** 2)))
        for method in methods:
            start = time.process_time()
            model.update(update_data=update)
            asked = {"symmetric": False, "calculation_method": method, "output_component_types": ["node"]}
            asked |= {"error_tolerance": 1e-6, "max_iterations": 100}  # rounding keeps it from its default of 1e-8
            try:
                vm = model.calculate_state_estimation(**asked)["node"]["u_pu"]
            except PowerGridError:
                vm = np.nan
            result = time.process_time() - start, np.mean((vm - truth["node"]["u_pu"]) ** 2)
            found.setdefault(f"power-grid-model, {method}", []).append(result)
    heading("A further snapshot", "Solved", "Median (ms)", "RMS error of vm (p.u.)")
    for name, results in found.items():
        seconds, errors = np.array(results[1:]).T
        solved = np.isfinite(errors)
        figures = [1e3 * np.median(seconds[solved]), np.sqrt(errors[solved].mean())] if solved.any() else ["", ""]
        row(name, f"{solved.sum()} of {SNAPSHOTS}", *figures)


def main(*scripts):
    banner("dss-python", "power-grid-model")
    with tempfile.TemporaryDirectory() as name:
        (made_up := Path(name, "street.dss")).write_text(street(12 if QUICK else 900))
        large, low = [Path(script).resolve() for script in scripts] or [made_up] * 2
        compare_cold(large, Path(name))
        print()
        compare_snapshots(low, Path(name))


if __name__ == "__main__":
    main(*sys.argv[1:])
