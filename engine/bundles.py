"""Estimates several snapshots at once, where there is nothing to say of them that was not said of an earlier one.

That *leader* has had the whole diagnosis, and has shown that its readings leave nothing in doubt by their placement
alone. Each member of a *bundle* has the same readings. It passes if it clears every test that depends on their values,
and is otherwise left for the whole diagnosis too. So a bundle changes the time, never the answer.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ecsim.engine.diagnosis.deviations import VAGUE
from ecsim.engine.diagnosis.model_errors.changes import MissingUnit, written
from ecsim.engine.diagnosis.model_errors.hypothesis import flows_when_open
from ecsim.engine.diagnosis.statistics import (
    deviations_within,
    members_passing,
    passes_chi_squared,
    residual_threshold,
)
from ecsim.engine.estimation.allocation import assumptions
from ecsim.engine.estimation.fitting import Fitter, WeightedFit
from ecsim.engine.estimation.method import COLLAPSED
from ecsim.engine.estimation.tolerances import Allowance
from ecsim.engine.estimation.warm_start import WarmStart
from ecsim.engine.solution import Solution
from ecsim.models.arrays import Floats, Mask


@dataclass(frozen=True, eq=False)
class Bundle:
    """Its `solution` has a row for each member in its state, values and objective, and in all that follows from those.
    Only the rows that have `passed` count. `residuals` are as a diagnosis gives them."""

    solution: Solution
    residuals: tuple[Floats, Floats]
    passed: Mask


def can_lead(fitter: Fitter, solution: Solution) -> bool:
    """Whether it is a plain weighted estimate of a balanced circuit, with no assumption, fault or doubt in it."""
    options, circuit = fitter.options, fitter.network.circuit
    if options.method != "wls" or options.solver == "ipopt" or Allowance.stated(options).tolerance or circuit.phasing:
        return False
    if solution.state is None or solution.network is not fitter.network or solution.values is None:
        return False
    structure = fitter.structure(fitter.usable & ~np.isnan(solution.values))
    if not structure.one_minimum or structure.pairing.devices.any or structure.pairing.sourceless.any():
        return False
    if solution.tolerance or solution.suspects.any() or solution.warnings or MissingUnit.of(written(circuit)):
        return False
    return not any(note.is_model_error for note in solution.remarks)


def follow(fitter: Fitter, warm_start: WarmStart, leader: Solution, values: Floats) -> Bundle | None:
    """`values` has a row for each member, and lacks the readings that the leader lacks. None if they cannot be fitted
    together."""
    options, present = fitter.options, fitter.usable & ~np.isnan(values[0])
    measured = fitter.weighting.measure(np.where(present, values, np.nan))
    if not (weighted := warm_start.fit(measured, present)):
        return None
    threshold = residual_threshold(int(present.sum()), options.alpha)
    solution = replace(
        leader, state=weighted.fit.state, objective=weighted.fit.objective, values=values, diagnosis=None
    )
    passed = passes_chi_squared(weighted, options.alpha**2) & ~(np.abs(solution.voltage) < COLLAPSED).any(axis=1)
    if options.baddata != "off":
        passed = members_passing(fitter, weighted, threshold, passed)
    passed &= deviations_within(fitter, weighted, VAGUE / max(options.widen_vm, options.widen_va))
    if weighted.structure.pairing.read_twice.size or np.any(~present & ~np.isnan(values[0])):
        for k in np.flatnonzero(passed).tolist():
            passed[k] = not _has_notes(fitter, weighted, values[k], threshold)
    if passed.any():
        warm_start.keep(weighted.member(int(np.flatnonzero(passed)[-1])))
    return Bundle(solution, weighted.reading_residuals(), passed)


def _has_notes(fitter: Fitter, weighted: WeightedFit, values: Floats, threshold: float) -> bool:
    """Whether two meters of one injection disagree, or one on an open branch shows a flow."""
    pairing = weighted.structure.pairing
    measured = replace(fitter.weighting.measure(np.where(pairing.present, values, np.nan)), given=values)
    return bool(assumptions(pairing, measured) or len(flows_when_open(fitter, measured, threshold)[0]))
