"""Seeded problems that are hard for the solver, and what solving each one costs.

`python tests/engine/solvers/hard_cases.py` takes out each heuristic in turn and prints the cases that get worse.
"""

import sys
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from unittest import mock

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[2]))
from support import grid

import ecsim
from ecsim.engine.estimation import fitting, reading_rows, restarts
from ecsim.engine.estimator import StateEstimator
from ecsim.engine.solvers import chord, gain, gauss_newton

# Each heuristic, and the constant that switches it off.
WITHOUT = {
    "trust radius": (gauss_newton, "_TRUST_RADIUS", np.inf),
    "full first steps": (gauss_newton, "_FULL_STEPS", 0),
    "second-order corrections": (gauss_newton, "_CORRECTIONS", 1),
    "damping": (gauss_newton, "_DAMPING_FACTORS", (0, 0, 0)),
    "no end under heavy damping": (gauss_newton, "_HEAVY_DAMPING", np.inf),
    "chord steps": (gauss_newton, "_CHORD_RADIUS", 0.0),
    "Anderson mixing": (gauss_newton, "_ANDERSON_DEPTH", 1),
    "warm radius": (chord, "_WARM_RADIUS", np.inf),
    "tiny steps": (gauss_newton, "_TINY_STEP", 0.0),
    "rounding stop": (gauss_newton, "_ROUNDING", 0.0),
    "residual step": (gauss_newton, "_RESIDUAL_STEP", 0.0),
    "stagnation stop": (gauss_newton, "_STAGNATION", (np.inf, 0)),
    "weak ridge": (gain, "_WEAK_RIDGE", 0.0),
    "ridge above rounding": (gain, "_ABOVE_ROUNDING", 0.0),
    "local constraint weight": (gain, "_CONSTRAINT_EXCESS", (0.0, 1e4)),
    "median constraint weight": (gain, "_CONSTRAINT_EXCESS", (30.0, 1e-6)),
    "curvature of magnitudes": (reading_rows.ReadingRows, "_curvature", lambda *arguments: None),
    "coarse flows": (fitting, "_COARSE_FLOW", 0.0),
    "coarse voltages": (fitting, "_COARSE_VOLTAGE", 0.0),
    "widened lone readings": (fitting, "_LONE_WIDTHS", ()),
    "prior": (fitting, "_PRIOR_WIDTHS", ()),
    "weight drift": (chord, "WEIGHT_DRIFT", np.inf),
    "restarts": (restarts, "_MOST", 0),
}


@contextmanager
def without(heuristic):
    with mock.patch.object(*WITHOUT[heuristic]):
        yield


@cache
def metered(case, kind):
    if kind == "magnitudes":
        solved = grid(case)
        forecasts = solved.cards("R", solved.buses, "p q", "+-20%")
        return solved.with_meters(
            solved.cards("R", solved.buses, "vm"), solved.cards("R", solved.ends, "im"), forecasts
        )
    return ecsim.convert(case, "paper" if kind in ("paper", "holes") else "scada", noise="none")


def snapshots(case, kind, seed):
    """Noisy readings: whole, thinned, with a gross error, or followed by a very different snapshot."""
    circuit, random = metered(case, kind), np.random.default_rng(seed)
    readings, count = circuit.readings, len(circuit.readings)
    values = readings.values + (kind != "exact") * readings.deviations(readings.values) * random.uniform(-1, 1, count)
    values[readings.power_factors] = values[readings.power_factors].clip(-1, 1)
    values = np.where(readings.of("im"), np.abs(values), values)
    if kind in ("sparse", "exact"):
        values[random.random(count) > random.uniform(0.2, 0.5)] = np.nan
    if kind == "holes":
        lost = (random.random(readings.order.max() + 1) < 0.3)[readings.order]
        values[lost & readings.of("im", "pf", "vm")] = np.nan
    if kind == "gross":
        values[random.choice(np.flatnonzero(readings.of("p", "q")))] *= random.choice([-1, 0, 100])
    if kind == "jump":
        return [values, values * np.where(readings.of("p", "q"), random.choice([0.05, -1, 3, 1.01]), 1)]
    return [values]


@dataclass
class Cost:
    converged: bool
    objective: float
    work: int

    def worse_than(self, other):
        """In what way, or nothing."""
        if other.converged and not self.converged:
            return "fails"
        if other.converged and self.objective > 1.01 * other.objective + 1e-4:
            return "ends higher"
        return "works more" if other.converged and self.work > 1.3 * other.work + 3 else ""


def counted(kind, method):
    return mock.patch.object(kind, method, autospec=True, side_effect=getattr(kind, method))


def solve(case, kind, seed):
    """A factorisation counts as four steps, and one of the augmented system as forty."""
    circuit = metered(case, kind)
    estimator = StateEstimator(circuit, circuit.options.updated({"method": "wls", "baddata": "off"}))
    with (
        counted(gauss_newton.GaussNewton, "_step") as steps,
        counted(gain.Gain, "correction") as warm_steps,
        counted(gain.Gain, "factor") as factorisations,
        counted(gain.Gain, "_factor_augmented") as augmented,
    ):
        solutions = [estimator.solve(values) for values in snapshots(case, kind, seed)]
    work = steps.call_count + warm_steps.call_count + 4 * factorisations.call_count + 40 * augmented.call_count
    return Cost(solutions[-1].state is not None, solutions[-1].objective, work)


CASES = [(case, kind, seed) for case in ("case30", "case57") for kind in ("sparse", "holes") for seed in range(8)]
CASES += [("case30", kind, seed) for kind in ("exact", "gross", "jump", "magnitudes") for seed in range(6)]
CASES += [(case, kind, 0) for case in ("case89pegase", "case300", "case1888rte") for kind in ("paper", "scada")]
CASES += [("case33bw", "magnitudes", 0), ("case118", "magnitudes", 0), ("case1354pegase", "holes", 0)]

if __name__ == "__main__":
    usual = {case: solve(*case) for case in CASES}
    print("unsolved:", [case for case, cost in usual.items() if not cost.converged])
    for heuristic in sys.argv[1:] or WITHOUT:
        with without(heuristic):
            costs = {case: solve(*case) for case in CASES}
        worse = [(*case, how, usual[case].work) for case in CASES if (how := costs[case].worse_than(usual[case]))]
        better = sum(bool(usual[case].worse_than(costs[case])) for case in CASES)
        print(f"{heuristic}: {better} better, {len(worse)} worse: {worse[:6]}", flush=True)
