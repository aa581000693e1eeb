"""Calibrates on one day of 96 snapshots, and scores the result on another. The truth is PYPOWER's.

    python benchmarks/calibration.py [field] [faults] [clean] [scale]

The grids and their meters are those of `field.py`. An error is the mean square of the flows' P and Q, over that of a
perfect grid with the same noise.
"""

import sys
import tempfile
import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from field import GROSS, GROSS_SHARE, WRONG, _metered, _scaled
from harness import QUICK, banner, heading, isolated, row
from truth import power_flow

import ecsim
from ecsim.engine.simulation.noise import true_readings
from ecsim.models import rtu
from ecsim.netlist.table import Spread

DAY, SCORED = 96, 24
FAULTY_SHARE = 0.05


@dataclass
class Day:
    """By snapshot: the true readings, voltages, and powers into the branches."""

    readings: np.ndarray
    voltages: np.ndarray
    flows: np.ndarray


@cache
def true_states(case, number, count=DAY):
    """Loads follow a daily curve of ±18%, and each wanders by 4%; less of both, where the grid cannot carry that."""
    circuit, random, found = _metered(case), np.random.default_rng([26, number]), []
    demand = circuit.tables["D"].values["p"]
    for k in range(count):
        swing, flow = 1.0, None
        while not flow or np.abs(flow[0]).min() < 0.8:
            level = 1 - swing * 0.18 * np.cos(2 * np.pi * k / min(count, DAY))
            loads = level * (1 + swing * 0.04 * random.standard_normal(len(demand)))
            factors = {("D", "p"): loads, ("D", "q"): loads, ("G", "p"): loads @ demand / demand.sum()}
            flow, swing = power_flow(_scaled(circuit, factors)), 0.8 * swing
        found.append(flow)
    return found


@cache
def true_day(case, number, count=DAY):
    circuit, found = _metered(case), []
    start = circuit.branches.nodes[:, 0]
    for voltage, current in true_states(case, number, count):
        flows = voltage[start] * current[len(voltage) :][: len(start)].conj()
        found.append((true_readings(circuit, voltage, current)[1], voltage, flows))
    return Day(*map(np.array, zip(*found)))


class Grid:
    """A `perfect` circuit, the `stated` one, and its meters' fixed errors. `planted` has the names of the faults.

    `kind` is `clean`, `field` (a little wrong everywhere), or `faults`: 5% of the gains off by 1 to 3%, three
    reactances by 10 to 20%, and a tap by 2.5%.
    """

    def __init__(self, case, kind, seed, correlation=0.0):
        self.case, self.correlation, self.random = case, correlation, np.random.default_rng([26, 1, seed])
        circuit, random = _metered(case), self.random
        readings, table, true = circuit.readings, circuit.tables["R"], true_day(case, 0).readings
        self._p, self._q, self._vm = (np.flatnonzero(readings.of(key)) for key in ("p", "q", "vm"))
        self.sd = np.full(len(readings), 0.004)
        usual = np.abs(true[:, self._p] + 1j * true[:, self._q]).mean(axis=0)
        self.sd[self._p] = self.sd[self._q] = np.maximum(0.01 * usual, 0.1 / circuit.base_mva)
        spreads = {key: Spread.blank(len(table)) for key in ("p", "q", "vm")}
        for key, spread in spreads.items():
            spread.sd[readings.row[readings.of(key)]] = self.sd[readings.of(key)]
        self.perfect = self.stated = replace(circuit, tables=circuit.tables | {"R": replace(table, spreads=spreads)})
        self._of_powers, self._of_volts, self.planted = np.ones(len(self._p), complex), np.ones(len(self._vm)), set()
        self.gross = kind == "field"
        if kind == "field":
            self._of_powers *= 1 + 0.006 * random.standard_normal(len(self._p))
            self._of_powers *= np.exp(1j * np.radians(0.3) * random.standard_normal(len(self._p)))
            self._of_volts += 0.003 * random.standard_normal(len(self._vm))
            sizes = {letter: len(circuit.tables[letter]) for letter in "LT"}
            wrong = {(k, key): 1 + WRONG[key] * random.standard_normal(sizes[k]) for k in sizes for key in WRONG}
            self.stated = _scaled(self.stated, wrong)
        if kind == "faults":
            self._plant()

    def _plant(self):
        readings, tables, random = self.perfect.readings, self.perfect.tables, self.random

        def spoil(factors, count, low, high):
            chosen = random.choice(len(factors), count, replace=False)
            factors[chosen] *= 1 + random.choice([-1, 1], count) * random.uniform(low, high, count)
            return chosen

        for k in spoil(self._of_powers, round(FAULTY_SHARE * len(self._p)), 0.01, 0.03):
            self.planted.add(readings.elements[self._p[k]])
        for k in spoil(self._of_volts, round(FAULTY_SHARE * len(self._vm)), 0.01, 0.03):
            self.planted.add(readings.names[self._vm[k]])
        x, tap = np.ones(len(tables["L"])), np.ones(len(tables["T"]))
        self.planted |= {tables["L"].names[k] for k in spoil(x, 3, 0.1, 0.2)}
        self.planted |= {tables["T"].names[k] for k in spoil(tap, 1, 0.025, 0.025)}
        self.stated = _scaled(self.stated, {("L", "x"): x, ("T", "tap"): tap})

    def noise(self, count):
        found = self.random.standard_normal((count, len(self.sd)))
        for k in range(1, count):
            found[k] = self.correlation * found[k - 1] + np.sqrt(1 - self.correlation**2) * found[k]
        return found * self.sd

    def read(self, true):
        """What the meters make of true values, before their noise."""
        values, power = true.copy(), (true[:, self._p] + 1j * true[:, self._q]) * self._of_powers
        values[:, self._p], values[:, self._q] = power.real, power.imag
        values[:, self._vm] *= self._of_volts
        return values

    def series(self, days=1):
        true = np.tile(true_day(self.case, 0).readings, (days, 1))
        values = self.read(true) + self.noise(len(true))
        if self.gross:
            values += (
                GROSS * self.sd * (self.random.random(values.shape) < GROSS_SHARE / 2) * np.sign(self.noise(len(true)))
            )
        return pd.DataFrame(values, columns=self.perfect.readings.names).rename_axis("time").reset_index()

    def score(self, *circuits):
        """On another day, for each circuit: its error, and how often the 95% intervals of vm, va and flows hold."""
        day = true_day(self.case, 1, SCORED)
        noise = self.noise(len(day.readings))
        best = _errors(self.perfect, day.readings + noise, day)[0]
        found = [_errors(each, self.read(day.readings) + noise, day) for each in circuits]
        return [(error / best, *holds) for error, *holds in found]

    def judge(self, findings):
        """How many of the planted faults are named, and how many findings are false. One that is among the
        alternatives is not named, and makes no finding true."""
        places = [each["element"].removesuffix(".p").removesuffix(".q") for each in findings]
        return len(self.planted & {*places}), sum(place not in self.planted for place in places)


def _errors(circuit, values, day):
    estimator, found = ecsim.Estimator(circuit, "wls"), []
    for one, voltage, flows in zip(values, day.voltages, day.flows):
        result = estimator.solve(one)
        solution, free = result.solution, result.va_sd > 0
        errors = np.append(solution.flows["p_from"] - flows.real, solution.flows["q_from"] - flows.imag)
        sd = np.append(*(solution.deviation_of(part, solution.network.end_terminals(0)) for part in (rtu.p, rtu.q)))
        vm = np.abs(result.vm - np.abs(voltage)) < 1.96 * result.vm_sd
        va = np.abs(np.angle(result.voltage / voltage, deg=True)) < 1.96 * result.va_sd
        found.append((np.mean(errors**2), vm.mean(), va[free].mean(), np.mean(np.abs(errors) < 1.96 * sd + 1e-7)))
    return np.mean(found, axis=0)


def run(case, kind, seed, correlation=0.0):
    """The faults that are planted and named, the false findings, and the score after calibration."""
    grid = Grid(case, kind, seed, correlation)
    calibration = ecsim.calibrate(grid.stated, grid.series())
    (after,) = grid.score(ecsim.parse(ecsim.write(calibration.circuit)))
    return len(grid.planted), *grid.judge(calibration.findings), *after


def _calibrate_files(folder):
    started = time.perf_counter()
    ecsim.calibrate(ecsim.load(folder / "grid.ecn"), folder / "days.csv").save(folder / "calibrated.ecn")
    return time.perf_counter() - started


def scale(case, days):
    """The time and the peak memory in one process, and the errors: before, without a tolerance and with, and after."""
    grid = Grid(case, "field", 0)
    with tempfile.TemporaryDirectory() as name:
        ecsim.write(grid.stated, (folder := Path(name)) / "grid.ecn")
        grid.series(days).to_csv(folder / "days.csv", index=False, float_format="%.7g")
        seconds, peak = isolated(_calibrate_files, folder)
        scores = grid.score(
            grid.stated.add(".options tolerance=off model_errors=off baddata=off"),
            grid.stated,
            ecsim.load(folder / "calibrated.ecn"),
        )
    return seconds, peak, *(error for error, *_ in scores)


def main(*parts):
    banner("pypower")
    trials = [("field", "case118", 0.0), ("field", "case300", 0.0), ("faults", "case118", 0.0)]
    trials += [("faults", "case300", 0.0), ("clean", "case118", 0.0), ("clean", "case118", 0.9)]
    heading(
        "Grid", "Kind", "Correlation", "Named", "False findings: mean, most", "Error: mean, most", "vm", "va", "Flows"
    )
    for kind, case, correlation in [("field", "case14", 0.0)] if QUICK else trials:
        if kind in parts or not parts:
            found = np.array([run(case, kind, seed, correlation) for seed in range(1 if QUICK else 10)])
            (planted, named, false, error, *holds), most = found.mean(axis=0), found.max(axis=0)
            figures = (
                f"{named / planted:.0%}" if planted else "",
                f"{false:.1f}, {most[2]:.0f}",
                f"{error:.2f}, {most[3]:.2f}",
            )
            row(case, kind, correlation, *figures, *(f"{share:.1%}" for share in holds))
    if ("scale" in parts or not parts) and not QUICK:
        print()
        heading("Grid", "Snapshots", "Time (s)", "Peak (MB)", "Error as stated", "With a tolerance", "Calibrated")
        for days in (1, 10):
            row("case2869pegase", DAY * days, *map(float, scale("case2869pegase", days)))


if __name__ == "__main__":
    main(*sys.argv[1:])
