"""Runs the analyses that a netlist asks for, at every point of its `.step`s."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecsim.api import estimate, power_flow
from ecsim.netlist.circuit import BUS_KEYS, Buses, Circuit, Sweep
from ecsim.netlist.options import Analysis
from ecsim.reports.printable import Results
from ecsim.results.base import BaseResult
from ecsim.studies.workers import Progress, Workers


def planned(circuit: Circuit) -> tuple[Analysis, ...]:
    return circuit.analyses or (Analysis("se" if len(circuit.readings) else "pf"),)


def run(
    circuit: Circuit,
    method: str | None = None,
    *,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: object,
) -> Results:
    """Keywords override `.options` and the analyses' own keys. `.step` and `.mc` run on `jobs` local processes, or
    on the Dask cluster at `scheduler`; `progress(done, total)` is called as they go."""
    overrides = {key: value for key, value in {"method": method or None, **options}.items() if value is not None}
    circuit.options.updated(overrides)
    workers = Workers(jobs, scheduler, progress)
    if not circuit.sweep:
        return Results(_analyse(circuit, overrides, workers))
    everything, count = Results(), len(circuit.sweep)
    step = _Step(circuit.sweep, overrides, circuit.base_mva, circuit.buses)
    for results, point in zip(workers.map(step, range(count), count), circuit.sweep.points()):
        for result in results:
            own = getattr(result, "circuit", None)
            result.circuit = replace(own, sweep=circuit.sweep) if own else circuit
            result.step = point
        everything += results
    return everything


def _analyse(circuit: Circuit, overrides: Mapping[str, Any], workers: Workers) -> list[BaseResult]:
    results: list[BaseResult] = []
    analyses = planned(circuit)
    for analysis in analyses:
        # Each function takes its keys from the first analysis of its kind.
        focused = replace(circuit, analyses=(analysis, *analyses)) if len(analyses) > 1 else circuit
        if analysis.kind == "mc":
            from ecsim.studies.montecarlo import monte_carlo

            results.append(monte_carlo(focused, **vars(workers), **overrides))
        elif analysis.kind == "se":
            results.append(estimate(focused, **overrides))
        else:
            results.append(power_flow(focused, **overrides))
    return results


@dataclass(frozen=True)
class _Step:
    """A step changes values, never names or connections. So its results do without a circuit of their own, which
    would be sent back and kept for every step, unless it changes the bases or limits by which they are reported."""

    sweep: Sweep
    overrides: Mapping[str, Any]
    base_mva: float
    buses: Buses

    def __call__(self, index: int) -> list[BaseResult]:
        circuit = self.sweep.circuit(index)
        results = [copy.copy(result) for result in _analyse(circuit, self.overrides, Workers())]
        columns = (
            (getattr(circuit.buses, key), getattr(self.buses, key)) for key in BUS_KEYS if key not in ("vm", "va")
        )
        if circuit.base_mva == self.base_mva and all(np.array_equal(*pair, equal_nan=True) for pair in columns):
            for result in results:
                del result.circuit
        return results
