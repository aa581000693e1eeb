"""Field grids: a little wrong everywhere, with meters of their class and a few gross errors.

    python benchmarks/field.py [trust] [cost]

The stated reactances, resistances and susceptances are off by 3%, 8% and 5%. Each meter has a fixed error of gain
(0.6%; voltage 0.3%) and of angle (0.3°), and noise (1% of its apparent power, at least 0.1 MW; voltage 0.4%). One meter
in a hundred has a gross error of 20 deviations. Loads follow a daily curve of ±18%, and each wanders by 4%. These sizes
are assumptions, from meter classes and from what temperature and wrong lengths do to impedances.
"""

import sys
import time
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from harness import QUICK, banner, heading, isolated, row
from model_errors import opened, pick_branches
from truth import metered, power_flow

import ecsim
from ecsim.engine.simulation.noise import true_readings, with_values
from ecsim.models import rtu
from ecsim.netlist.table import Spread

WRONG = {"x": 0.03, "r": 0.08, "b": 0.05}
GROSS, GROSS_SHARE = 20, 0.01
VISIBLE = 1.2  # times the threshold: the normalised residual that a gross error must cause to count as one to be seen


@dataclass
class Trial:
    """A snapshot as ecsim is given it, and the truth, with the `gross` errors in deviations and a wrong `branch`."""

    circuit: object
    voltage: np.ndarray
    flows: np.ndarray
    gross: np.ndarray
    branch: int | None


@cache
def _metered(case):
    """Voltage and injection at each connected bus, and flows at every first end and half of the second ones."""
    circuit = metered(case, "scada")
    table, ends = circuit.tables["R"], circuit.branches.nodes
    second = (table.branch >= 0) & (ends[table.branch, 1] == table.nodes[:, 0])
    unconnected = (table.branch < 0) & circuit.buses.zero[table.nodes[:, 0]]
    kept = ~unconnected & ~(second & (np.random.default_rng(0).random(len(table)) < 0.5))
    return replace(circuit, tables=circuit.tables | {"R": table.take(np.flatnonzero(kept))})


def _scaled(circuit, factors):
    """With these factors on keys of its tables."""
    tables = dict(circuit.tables)
    for (letter, key), factor in factors.items():
        tables[letter] = replace(
            tables[letter], values=tables[letter].values | {key: factor * tables[letter].values[key]}
        )
    return replace(circuit, tables=tables)


def _true_state(circuit, status, random):
    """At some time of day. A grid that cannot carry that load is tried nearer to its own."""
    swing = 1.0
    while True:
        level = 1 + swing * 0.18 * np.sin(random.uniform(0, 2 * np.pi))
        loads = level * (1 + swing * 0.04 * random.standard_normal(len(circuit.tables["D"])))
        demand = circuit.tables["D"].values["p"]
        loaded = _scaled(circuit, {("D", "p"): loads, ("D", "q"): loads, ("G", "p"): loads @ demand / demand.sum()})
        branch, is_open = (
            (int(pick_branches(circuit, 1, random)[0]), random.random() < 0.5) if status else (None, False)
        )
        if (flow := power_flow(opened(loaded, [branch] * is_open))) and np.abs(flow[0]).min() > 0.8:
            return flow, branch, is_open
        swing *= 0.8


def trial(case, seed, field=True, gross=True, status=False):
    """Without `field`, the model and the meters' gains are exact."""
    circuit, random = _metered(case), np.random.default_rng([23, seed])
    (voltage, current), branch, is_open = _true_state(circuit, status, random)
    readings, table = circuit.readings, circuit.tables["R"]
    true, count = true_readings(circuit, voltage, current)[1], len(table)
    p, q, vm = (readings.of(key) for key in ("p", "q", "vm"))
    power = true[p] + 1j * true[q]
    sd = np.where(vm, 0.004, 0.0)
    sd[p] = sd[q] = np.maximum(0.01 * np.abs(power), 0.1 / circuit.base_mva)
    if field:
        power *= (1 + 0.006 * random.standard_normal(len(power))) * np.exp(
            1j * np.radians(0.3) * random.standard_normal(len(power))
        )
        true[p], true[q] = power.real, power.imag
        true[vm] *= 1 + 0.003 * random.standard_normal(vm.sum())
    errors = np.zeros(len(true))
    for meter in np.flatnonzero(random.random(count) < GROSS_SHARE) if gross else ():
        errors[random.choice(np.flatnonzero(readings.row == meter))] = GROSS * random.choice([-1, 1])
    spreads = {key: Spread.blank(count) for key in ("p", "q", "vm")}
    for key, spread in spreads.items():
        spread.sd[readings.row[readings.of(key)]] = sd[readings.of(key)]
    stated = replace(circuit, tables=circuit.tables | {"R": replace(table, spreads=spreads)})
    stated = with_values(stated, true + sd * (random.standard_normal(len(true)) + errors))
    if field:
        sizes = {letter: len(circuit.tables[letter]) for letter in "LT"}
        stated = _scaled(
            stated,
            {
                (letter, key): 1 + share * random.standard_normal(size)
                for letter, size in sizes.items()
                for key, share in WRONG.items()
            },
        )
    if status and not is_open:
        stated = opened(stated, [branch])
    start = circuit.branches.nodes[:, 0]
    flows = voltage[start] * current[len(voltage) :][: len(start)].conj()
    return Trial(stated, voltage, flows, errors, branch)


def held(case_trial, result):
    """The shares of vm, of va and of the flows' P and Q that lie within their 95% intervals."""
    solution, free = result.solution, result.va_sd > 0
    vm = np.abs(result.vm - np.abs(case_trial.voltage)) < 1.96 * result.vm_sd
    va = np.abs(np.angle(result.voltage / case_trial.voltage, deg=True)) < 1.96 * result.va_sd
    ends, flows = solution.network.end_terminals(0), []
    for function, key, true in ((rtu.p, "p_from", case_trial.flows.real), (rtu.q, "q_from", case_trial.flows.imag)):
        flows.append(np.abs(solution.flows[key] - true) < 1.96 * solution.deviation_of(function, ends) + 1e-7)
    return vm.mean(), va[free].mean(), np.mean(flows)


def survey(case, count):
    """Over `count` snapshots: the shares of the visible gross errors that are named, of good readings blamed, and of
    snapshots with a false model error; those of `held` under `baddata=remove`; and the median tolerance."""
    tally, shares, tolerances = np.zeros(5), [], []
    for seed in range(count):
        one = trial(case, seed)
        flagged, removed = (ecsim.estimate(one.circuit, baddata=choice) for choice in ("flag", "remove"))
        findings = flagged.solution.findings
        wrong = one.gross != 0
        visible = (
            np.abs(one.gross) * np.sqrt(np.nan_to_num(findings.redundancy, nan=1.0)) > VISIBLE * findings.threshold
        )
        tally += (
            visible.sum(),
            findings.bad[visible].sum(),
            (~wrong).sum(),
            findings.bad[~wrong].sum(),
            bool(flagged.model_errors),
        )
        shares.append(held(one, removed))
        tolerances.append((flagged.summary["tolerance"] or {"x": 0.0})["x"])
    visible, named, good, blamed, false = tally
    return named / max(visible, 1), blamed / good, false / count, *np.mean(shares, axis=0), np.median(tolerances)


def intervals(case, count):
    """The shares of `held` alone. A snapshot's angles all err together, so theirs needs many snapshots."""
    trials = (trial(case, seed) for seed in range(count))
    return np.mean([held(one, ecsim.estimate(one.circuit, baddata="remove")) for one in trials], axis=0)


def status_survey(case, count):
    """Of the trials in which the branch carries, or would carry, over 1 MW: how many, and in how many it is named
    with no other model error."""
    named = []
    for seed in range(count):
        one = trial(case, seed, status=True)
        if max(abs(one.flows[one.branch]), _usual_flow(case, one.branch)) * one.circuit.base_mva > 1:
            errors = ecsim.estimate(one.circuit).model_errors
            found = [(error["kind"], {error["element"], *error["alternatives"]}) for error in errors]
            named.append(
                len(found) == 1 and found[0][0] == "status" and one.circuit.branches.names[one.branch] in found[0][1]
            )
    return len(named), sum(named)


def _usual_flow(case, branch):
    readings = _metered(case).readings
    return np.abs(readings.values[readings.branch == branch]).max()


def seconds(case, seed, **kind):
    """The processor time of a cold estimate with its whole summary."""
    circuit = trial(case, seed, **kind).circuit
    started = time.process_time()
    assert ecsim.estimate(circuit).summary
    return time.process_time() - started


def costs(case, count):
    """The median times of clean snapshots, of those with gross errors alone, and of field ones."""
    kinds = {"field": False, "gross": False}, {"field": False}, {}
    seconds(case, count)  # compiles the kernels
    return np.median([[seconds(case, seed, **kind) for kind in kinds] for seed in range(count)], axis=0)


def main(*parts):
    banner("pypower")
    if "trust" in parts or not parts:
        heading(
            "Grid",
            "Snapshots",
            "Named",
            "Good blamed",
            "False model error",
            "vm",
            "va",
            "Flows",
            "Tolerance",
            "One status",
        )
        for case, count in (
            {"case30": 1}.items() if QUICK else {"case118": 60, "case300": 60, "case2869pegase": 100}.items()
        ):
            named, blamed, *shares = survey(case, count)
            trials, alone = status_survey(case, count)
            row(
                case,
                count,
                f"{named:.1%}",
                f"{blamed:.3%}",
                *(f"{share:.1%}" for share in shares),
                f"{alone} of {trials}",
            )
        print()
    if "cost" in parts or not parts:
        heading("Grid", "Clean (s)", "Gross errors alone", "Field", "Peak (MB)")
        for case, count in (
            {"case30": 1}.items() if QUICK else {"case300": 15, "case2869pegase": 5, "case9241pegase": 3}.items()
        ):
            (clean, gross, field), peak = isolated(costs, case, count)
            row(case, float(clean), f"{gross / clean:.1f}×", f"{field / clean:.1f}×", peak)


if __name__ == "__main__":
    main(*sys.argv[1:])
