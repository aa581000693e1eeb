"""`.mc`: estimates from many draws of the meters' noise about the true state."""

from __future__ import annotations

from collections import Counter
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np

from ecsim.engine.simulation.noise import at_true_state
from ecsim.netlist.circuit import Circuit, options_for
from ecsim.netlist.corrections import without_corrections
from ecsim.netlist.energies import as_powers
from ecsim.netlist.options import Options
from ecsim.reports.findings import explained
from ecsim.reports.printable import Printable
from ecsim.results.base import Columns
from ecsim.results.phases import as_written, voltage_tables
from ecsim.studies.runner import OrderedPass, solve_in_batches
from ecsim.studies.session import Session
from ecsim.studies.sinks.errors import INDICES, ErrorSink
from ecsim.studies.sources import draws
from ecsim.studies.workers import Progress, Workers


class MonteCarlo(Printable):
    """`vm` and `va` are means over the runs, `vm_sd` and `va_sd` their spreads, and `vm_error` and `va_error` the
    root-mean-square errors. `indices` and `indices_sd` are the mean and spread of the paper's three."""

    analysis = "mc"

    def __init__(self, circuit: Circuit, options: Options, tally: ErrorSink) -> None:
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
        count, total, squares = tally.moments
        with np.errstate(all="ignore"):
            bias = total / count
            self.vm, self.va = bias + tally.true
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
        runs: Columns = {key: [run[key] for run in self._runs] for key in ("run", "status")}
        return tables | {"draws": runs | {key: np.array([run[key] for run in self._runs]) for key in INDICES}}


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
    given = {key: value for key, value in {"method": method, **options}.items() if value is not None}
    settings = options_for(circuit, "se", {**stated, **given})
    circuit = without_corrections(as_powers(circuit, settings.interval))  # its meters have noise and no other error
    with explained():
        circuit, true = at_true_state(replace(circuit, options=settings), options_for(circuit, "pf", {}))
    session = Session(circuit, replace(settings, write="states"), scored=True)
    session.estimator().check_method()
    workers, errors = Workers(jobs, scheduler, progress), ErrorSink(circuit)
    with closing(solve_in_batches(session, draws(circuit, true, settings), settings.runs, workers)) as batches:
        OrderedPass(circuit, [errors]).run(batches)
    return MonteCarlo(circuit, settings, errors)
