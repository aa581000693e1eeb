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
from ecsim.results.outcome import Outcome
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
    results, count = Results(), len(circuit.sweep)
    finished = workers.map(_Step(circuit.sweep, overrides), range(count), count)
    for outcomes, point in zip(finished, circuit.sweep.points()):
        for outcome in outcomes:
            outcome.circuit, outcome.step = circuit, point  # a step changes values, never names or connections
        results += outcomes
    return results


def _analyse(circuit: Circuit, overrides: Mapping[str, Any], workers: Workers) -> list[Outcome]:
    outcomes: list[Outcome] = []
    analyses = planned(circuit)
    for analysis in analyses:
        # Each function takes its keys from the first analysis of its kind.
        focused = replace(circuit, analyses=(analysis, *analyses)) if len(analyses) > 1 else circuit
        if analysis.kind == "mc":
            outcomes.append(monte_carlo(focused, **vars(workers), **overrides))
        elif analysis.kind == "se":
            outcomes.append(estimate(focused, **overrides))
        else:
            outcomes.append(power_flow(focused, **overrides))
    return outcomes


@dataclass(frozen=True)
class _Step:
    sweep: Sweep
    overrides: Mapping[str, Any]

    def __call__(self, index: int) -> list[Outcome]:
        outcomes = [copy.copy(outcome) for outcome in _analyse(self.sweep.circuit(index), self.overrides, Workers())]
        for outcome in outcomes:
            del outcome.circuit  # it would be sent back, and kept, once for every step
        return outcomes
