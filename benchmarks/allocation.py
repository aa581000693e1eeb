"""Medium-voltage grids with meters at the feeders' heads alone, over a week, beside pandapower's af-wls.

    python benchmarks/allocation.py [FIRST_DAY [GRID...]]

The profiles are SimBench's (simbench.de, ODbL), and the truth is pandapower's power flow. Both programs know each
load's and generator's stated power and its `type`. mv_oberrhein has no profiles, so its elements take them in turn.
"""

import copy
import logging
import os
import sys
import time
import warnings

import numpy as np
import pandapower as pp
import pandas as pd
import simbench
from pandapower import estimation, networks

import ecsim

QUICK = bool(os.environ.get("BENCH_QUICK"))
SNAPSHOTS, FORECASTS = 4 if QUICK else 7 * 96, 0.3
GRIDS = "mv_oberrhein", "1-MV-rural--0-sw", "1-MV-urban--0-sw"
SIGMAS = {"v": 0.002, "p": 0.05, "q": 0.05, "i": 0.002}  # p.u., MW, MVAr and kA
UNITS = {"v": "pu", "p": "MW", "q": "MVAr", "i": "kA"}


def with_profiles(name):
    """The net, and for each load and static generator the factors on its stated powers through the year."""
    net = simbench.get_simbench_net("1-MV-semiurb--0-sw" if name == "mv_oberrhein" else name)
    profiles = net.profiles
    if name == "mv_oberrhein":
        loads, solar = (
            net.load.profile.unique(),
            [key for key in profiles["renewables"] if key.startswith(("PV", "lv"))],
        )
        net = networks.mv_oberrhein()
        net.load["profile"], net.sgen["profile"] = np.resize(loads, len(net.load)), np.resize(solar, len(net.sgen))
        net.load["scaling"] = net.sgen["scaling"] = 1.0
    net.measurement.drop(net.measurement.index, inplace=True)
    net.load["type"] = net.load["type"].fillna("load").astype(object)
    p, q = (profiles["load"][[f"{key}_{part}load" for key in net.load.profile]].to_numpy() for part in "pq")
    return net, p, q, profiles["renewables"][net.sgen.profile].to_numpy()


def heads(net):
    """The busbars that the transformers feed, and each line that leaves one, with its end."""
    bars = set(net.trafo.lv_bus)
    couplers = net.switch[(net.switch.et == "b") & net.switch.closed]
    for _ in range(3):
        bars |= {*couplers.element[couplers.bus.isin(bars)], *couplers.bus[couplers.element.isin(bars)]}
    ends = [(line, side) for side in ("from", "to") for line in net.line.index[net.line[f"{side}_bus"].isin(bars)]]
    return list(net.trafo.lv_bus), ends


def true_week(net, p, q, sun, day):
    """For each snapshot, the tables of the buses and the lines."""
    net, stated, found = copy.deepcopy(net), (net.load.p_mw, net.load.q_mvar, net.sgen.p_mw), []
    for k in range(96 * day, 96 * day + SNAPSHOTS):
        net.load["p_mw"], net.load["q_mvar"], net.sgen["p_mw"] = (a * b[k] for a, b in zip(stated, (p, q, sun)))
        pp.runpp(net, init="results" if found else "auto")
        found.append((net.res_bus.copy(), net.res_line.copy()))
    return found


def metered(net, truth, keys):
    """A table of readings in pandapower's form, and their noisy values."""
    bars, ends = heads(net)
    rows = [("v", "bus", bus, None) for bus in bars] + [(key, "line", *end) for end in ends for key in keys]
    table = pd.DataFrame(rows, columns=["measurement_type", "element_type", "element", "side"])
    table = table.assign(value=np.nan, std_dev=table.measurement_type.map(SIGMAS), name=[f"m{k}" for k in table.index])

    def read(buses, lines):
        for key, _, element, side in rows:
            yield buses.vm_pu[element] if key == "v" else lines[f"{key}_{side}_{UNITS[key].lower()}"][element]

    values = np.array([list(read(*tables)) for tables in truth])
    values += table.std_dev.to_numpy() * np.random.default_rng(0).normal(size=values.shape)
    return table, pd.DataFrame(np.where(table.measurement_type == "i", np.abs(values), values), columns=table.name)


def with_ecsim(net, truth, table, series):
    """Its errors of flows, and its figures."""
    circuit = ecsim.convert(net).with_readings(table)
    started = time.perf_counter()
    states = ecsim.run_series(circuit, series.rename_axis("time").reset_index(), forecasts=FORECASTS, write="all")
    seconds = time.perf_counter() - started
    named = {label.split(":")[0]: name for name, label in zip(circuit.branches.names, circuit.branch_labels)}
    lines = [named[f"line {k}"] for k in net.line.index]
    buses = [f"b{k}" for k in net.bus.index]

    def holds(names, key, true):
        error = states[[f"{name}.{key}" for name in names]].to_numpy() - np.array(true)
        sd = states[[f"{name}.{key}_sd" for name in names]].to_numpy()
        return np.mean((np.abs(error) <= 1.96 * sd)[sd > 0])

    found = (states.suspects != "") | states.reason.str.contains("model error") | (states.status != "solved")
    flows = states[[f"{name}.p_from_mw" for name in lines]].to_numpy()
    return flows, {
        "With a finding": f"{found.mean():.1%}",
        "Direction in doubt": f"{states.reason.str.contains('either way').mean():.0%}",
        "`vm` holds": f"{holds(buses, 'vm', [each.vm_pu for each, _ in truth]):.1%}",
        "Loading holds": f"{holds(lines, 'loading', [each.loading_percent for _, each in truth]):.1%}",
        "Time (s)": f"{seconds:.0f}",
    }


def with_pandapower(net, table, series):
    """Its flows, with NaN where it fails."""
    net, flows = copy.deepcopy(net), np.full((len(series), len(net.line)), np.nan)
    for k, values in enumerate(series.to_numpy()):
        net.measurement = table.assign(value=values)
        try:
            result = estimation.estimate(net, algorithm="af-wls", maximum_iterations=20)
        except (UserWarning, np.linalg.LinAlgError, ValueError):
            continue
        if result["success"]:
            flows[k] = net.res_line_est.p_from_mw
    return flows


def main(day=120, *grids):
    warnings.simplefilter("ignore")
    logging.disable(logging.CRITICAL)
    rows = []
    for name in grids or GRIDS[: 1 if QUICK else None]:
        net, *profiles = with_profiles(name)
        truth = true_week(net, *profiles, int(day))
        true = np.array([lines.p_from_mw for _, lines in truth])
        for keys in ("pq", "i"):
            table, series = metered(net, truth, keys)
            ours, figures = with_ecsim(net, truth, table, series)
            theirs = with_pandapower(net, table, series)
            solved = ~np.isnan(theirs).any(axis=1)
            errors = [
                np.sqrt(np.mean((flows - true)[solved & ~np.isnan(ours).any(axis=1)] ** 2)) for flows in (ours, theirs)
            ]
            figures |= {"RMS flow error (kW)": f"{1e3 * errors[0]:.1f}", "af-wls": f"{1e3 * errors[1]:.1f}"}
            rows.append({"Grid": name, "Heads": keys, **figures, "It solved": f"{solved.mean():.0%}"})
            if len(rows) == 1:
                print("| " + " | ".join(rows[0]) + " |\n" + "|---" * len(rows[0]) + "|")
            print("| " + " | ".join(rows[-1].values()) + " |", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
