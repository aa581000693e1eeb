"""`.mc`: estimates from many draws of the meters' noise about the true state."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ecsim.api import options_for
from ecsim.engine.simulation.noise import at_true_state, draw
from ecsim.models.arrays import Floats
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.options import Options
from ecsim.reports.findings import explained, shortfall
from ecsim.reports.printable import Printable
from ecsim.results.base import Columns
from ecsim.results.phases import as_written, voltage_tables
from ecsim.studies.batch import BatchJob
from ecsim.studies.workers import Progress, Workers

INDICES = ("sum_sq", "xi", "max_abs")


@dataclass
class _Tally:
    """`moments` holds, by bus, the count, sum and sum of squares of the errors in vm and in va."""

    moments: Floats
    runs: list[dict[str, Any]] = field(default_factory=list)


@dataclass
class _Draws(BatchJob):
    true: Floats

    def __call__(self, numbers: range) -> _Tally:
        estimator, truth = self.begin(), self.circuit.buses.truth
        tally = _Tally(np.zeros((3, 2, len(truth))))
        for number in numbers:
            random = np.random.default_rng([self.options.seed, number])
            solution = estimator.solve(draw(self.circuit, self.true, self.options.noise, random))
            entry = {"run": number, "method": solution.method, "status": solution.status, "reason": shortfall(solution)}
            tally.runs.append(entry | (solution.indices or dict.fromkeys(INDICES, np.nan)))
            voltage = solution.voltage
            errors = np.array([np.abs(voltage) - np.abs(truth), np.degrees(np.angle(voltage * truth.conj()))])
            tally.moments += np.nan_to_num([~np.isnan(errors), errors, errors**2])
        return tally


class MonteCarlo(Printable):
    """`vm` and `va` are means over the runs, `vm_sd` and `va_sd` their spreads, and `vm_error` and `va_error` the
    root-mean-square errors. `indices` and `indices_sd` are the mean and spread of the paper's three."""

    analysis = "mc"

    def __init__(self, circuit: Circuit, options: Options, tally: _Tally) -> None:
        self.circuit, self.options, self.step, self._runs = as_written(circuit), options, {}, tally.runs
        self._solved = circuit  # by node in a three-phase grid, with inner nodes last
        self.units = options.units
        self.method = Counter(run["method"] for run in tally.runs).most_common(1)[0][0]
        self.failed = [
            {key: run[key] for key in ("run", "status", "reason")} for run in tally.runs if run["status"] != "solved"
        ]
        nothing = len(self.failed) == len(tally.runs)
        self.status = "solved" if not self.failed else self.failed[0]["status"] if nothing else "partial"
        size = len(self.bus_names)
        count, total, squares = tally.moments[:, :, :size]
        with np.errstate(all="ignore"):
            bias = total / count
            self.vm, self.va = bias + np.array([circuit.buses.true_vm, circuit.buses.true_va])[:, :size]
            self.vm_error, self.va_error = np.sqrt(squares / count)
            self.vm_sd, self.va_sd = np.sqrt((squares - total * bias).clip(min=0.0) / (count - 1))
        self._unseen = np.flatnonzero((count[0] == 0) & ~circuit.buses.off[:size] & (self.status == "partial"))
        scores = {key: [run[key] for run in tally.runs if np.isfinite(run[key])] for key in INDICES}
        self.indices = {key: float(np.mean(found)) if found else np.nan for key, found in scores.items()}
        self.indices_sd = {key: float(np.std(s, ddof=1)) if len(s) > 1 else np.nan for key, s in scores.items()}

    @property
    def summary(self) -> dict[str, Any]:
        settings = {key: getattr(self.options, key) for key in ("runs", "seed", "noise")}
        found = {"indices": self.indices, "indices_sd": self.indices_sd, "failed": self.failed}
        unobservable = [self.bus_names[k] for k in self._unseen]
        return {"iterations": None, "objective": None, **settings, **found, "unobservable": unobservable}

    @property
    def tables(self) -> dict[str, Columns]:
        voltage = self.vm * np.exp(1j * np.radians(self.va))
        buses = {"name": self.bus_names, "vm": self.vm, "va": self.va, "vr": voltage.real, "vi": voltage.imag}
        buses |= {key: getattr(self, key) for key in ("vm_sd", "va_sd", "vm_error", "va_error")}
        kv = self._solved.buses.kv[: len(self.vm)]
        tables = voltage_tables(self._solved, buses | {"kv": kv, "vm_kv": self.vm * kv})
        draws: Columns = {key: [run[key] for run in self._runs] for key in ("run", "status")}
        return tables | {"draws": draws | {key: np.array([run[key] for run in self._runs]) for key in INDICES}}


def monte_carlo(
    circuit: Circuit,
    method: str | None = None,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: object,
) -> MonteCarlo:
    """Keywords are those of `.mc` (`runs`, `seed`, `noise`), `.se` and `.options`."""
    stated = next((analysis.settings for analysis in circuit.analyses if analysis.kind == "mc"), {})
    settings = options_for(circuit, "se", {**stated, **options, **({"method": method} if method else {})})
    with explained():
        circuit, true = at_true_state(replace(circuit, options=settings), options_for(circuit, "pf", {}))
    job = _Draws(circuit, settings, true)
    batches = [
        range(start, min(start + job.size, settings.runs + 1)) for start in range(1, settings.runs + 1, job.size)
    ]
    tally = _Tally(np.zeros((3, 2, len(circuit.buses))))
    for part in Workers(jobs, scheduler, progress).map(job, batches, len(batches)):
        tally.moments += part.moments
        tally.runs += part.runs
    return MonteCarlo(circuit, settings, tally)
