"""Runs the analyses that a netlist asks for, at every point of its `.step`s."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ecsim.api import estimate, power_flow
from ecsim.netlist.circuit import Circuit, Sweep
from ecsim.netlist.options import Analysis
from ecsim.reports.printable import Results
from ecsim.results.base import BaseResult
from ecsim.studies.montecarlo import monte_carlo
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
    overrides = options | ({"method": method} if method else {})
    circuit.options.updated(overrides)
    workers = Workers(jobs, scheduler, progress)
    if not circuit.sweep:
        return Results(_analyse(circuit, overrides, workers))
    everything, count = Results(), len(circuit.sweep)
    finished = workers.map(_Step(circuit.sweep, overrides), range(count), count)
    for results, point in zip(finished, circuit.sweep.points()):
        for result in results:
            result.circuit, result.step = circuit, point  # a step changes values, never names or connections
        everything += results
    return everything


def _analyse(circuit: Circuit, overrides: Mapping[str, Any], workers: Workers) -> list[BaseResult]:
    results: list[BaseResult] = []
    analyses = planned(circuit)
    for analysis in analyses:
        # Each function takes its keys from the first analysis of its kind.
        focused = replace(circuit, analyses=(analysis, *analyses)) if len(analyses) > 1 else circuit
        if analysis.kind == "mc":
            results.append(monte_carlo(focused, **vars(workers), **overrides))
        elif analysis.kind == "se":
            results.append(estimate(focused, **overrides))
        else:
            results.append(power_flow(focused, **overrides))
    return results


@dataclass(frozen=True)
class _Step:
    sweep: Sweep
    overrides: Mapping[str, Any]

    def __call__(self, index: int) -> list[BaseResult]:
        results = [copy.copy(result) for result in _analyse(self.sweep.circuit(index), self.overrides, Workers())]
        for result in results:
            del result.circuit  # it would be sent back, and kept, once for every step
        return results
