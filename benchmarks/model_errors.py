"""How often a wrong status is named, how often a right model is called wrong, and what looking costs.

python benchmarks/model_errors.py
"""

import time

import numpy as np
from harness import QUICK, banner, heading, row
from truth import at_state, metered, power_flow

import ecsim
from ecsim.engine.simulation.noise import draw, with_values
from ecsim.netlist.graph import components
from ecsim.netlist.switching import switched

MIXES = {"half of the flows": "scada", "paper's mix": "paper"}
REVEALED = 50.0  # a wrong status raises the objective by this much, or the readings cannot be said to reveal it
GROSS = 20  # deviations
KINDS = {"one": (1, 0), "two": (2, 0), "one, beside a bad meter": (1, 1)}


def opened(circuit, branches):
    return switched(circuit, np.array(branches, int), np.zeros(len(branches)), np.full(len(branches), np.nan))


def pick_branches(circuit, count, random):
    """At random, from those whose opening leaves the grid whole. Half of the time a second one adjoins the first."""
    ends, size = circuit.branches.nodes, len(circuit.buses)
    while True:
        chosen = random.choice(len(ends), count, replace=False)
        if count > 1 and random.random() < 0.5:
            chosen[1] = random.choice(np.flatnonzero(np.isin(ends, ends[chosen[0]]).any(axis=1)))
        if len(set(chosen)) == count and not components(size, np.delete(ends, chosen, axis=0)).any():
            return chosen


def scenario(case, measure, wrong, bad, seed):
    """The right circuit, the stated one, and the branches whose status differs: each is as likely to be really open as
    really closed. `bad` readings are off by `GROSS` deviations, at an end of the first such branch if there is one."""
    circuit, random = metered(case, measure), np.random.default_rng([seed, wrong, bad])
    while True:
        branches, is_open = pick_branches(circuit, wrong, random), random.random(wrong) < 0.5
        if flow := power_flow(opened(circuit, branches[is_open])):
            break
    circuit = at_state(circuit, *flow)
    true = circuit.readings.values
    readings, values = circuit.readings, draw(circuit, true, "gaussian", random)
    if measure == "scada":
        values[np.append(random.random(len(circuit.branches)) < 0.5, False)[readings.branch]] = np.nan
    eligible = ~np.isnan(values) & ~np.isin(readings.branch, branches)
    if wrong:
        eligible &= np.isin(readings.bus, circuit.branches.nodes[branches[0]])
    shift = np.zeros(len(values))
    shift[random.choice(np.flatnonzero(eligible), bad, replace=False)] = GROSS * random.choice([-1, 1], bad)
    shift *= np.maximum(readings.deviations(true), circuit.options.sd_floor)
    values = np.where(readings.admits(values + shift), values + shift, values - shift)
    circuit = with_values(circuit, values)
    return opened(circuit, branches[is_open]), opened(circuit, branches[~is_open]), branches


def revealed(right, branch):
    """Whether the readings tell the right model from one in which this branch alone is wrong."""
    is_live = right.branches.live[branch]
    on_it = right.readings.values[(right.readings.branch == branch) & right.readings.of("p", "q", "im", "ir", "ii")]
    if is_live and np.nanmax(np.abs(on_it), initial=0.0) * right.base_mva > 1:  # MW
        return True
    other = switched(right, np.array([branch]), np.array([float(not is_live)]), np.array([np.nan]))
    first, second = (ecsim.estimate(each, "wls", model_errors="off", max_iter=60).objective for each in (right, other))
    return not second - first < REVEALED


def status_trial(case, measure, wrong, bad, seed):
    """None if the readings cannot reveal it. Else whether each branch is named, whether first and with nothing else,
    and the squared errors after `fix` and with the right model."""
    right, stated, branches = scenario(case, measure, wrong, bad, seed)
    if not all(revealed(right, branch) for branch in branches):
        return None
    best, fixed = (
        ecsim.estimate(c, "wls", baddata="remove", model_errors=m) for c, m in ((right, "off"), (stated, "fix"))
    )
    wanted, errors = {right.branches.names[branch] for branch in branches}, fixed.model_errors
    named = {
        name for error in errors if error["kind"] == "status" for name in (error["element"], *error["alternatives"])
    }
    exactly = {(error["kind"], error["element"]) for error in errors} == {("status", name) for name in wanted}
    return wanted <= named, exactly, fixed.indices["sum_sq"], best.indices["sum_sq"]


def false_alarm(case, measure, seed):
    return bool(ecsim.estimate(scenario(case, measure, 0, seed % 4, seed)[0], "wls").model_errors)


def wrong_statuses(trials_by_case):
    print("\nWrong statuses, Gaussian noise. Named: first, or as a tie. Error: after fix, over the right model's.\n")
    heading("Grid", "Meters", "Wrong", "Revealed", "Named", "First and alone", "Error: median", "within 2×")
    for case, trials in trials_by_case.items():
        for mix, measure in MIXES.items():
            for kind, counts in KINDS.items():
                found = [trial for seed in range(trials) if (trial := status_trial(case, measure, *counts, seed))]
                named, exactly, fixed, best = np.array(found, float).reshape(-1, 4).T
                shares = (f"{np.mean(share):.0%}" for share in (named, exactly))
                errors = (
                    f"{np.median(np.nan_to_num(fixed / best, nan=np.inf)):.2f}×",
                    f"{np.mean(fixed < 2 * best):.0%}",
                )
                row(case, mix, kind, f"{len(found)} of {trials}", *shares, *errors)


def right_models(trials_by_case):
    print(f"\nThe right model, with none to three readings off by {GROSS} deviations\n")
    heading("Grid", "Meters", "Trials", "Called wrong")
    for case, trials in trials_by_case.items():
        for mix, measure in MIXES.items():
            row(case, mix, trials, f"{np.mean([false_alarm(case, measure, seed) for seed in range(trials)]):.1%}")


def _seconds(circuit, part, **options):
    start = time.process_time()
    getattr(ecsim.estimate(circuit, "wls", **options), part)
    return time.process_time() - start


def costs(case, trials):
    print(f"\n{case}, {trials} trials. A diagnosis is the estimate and the finding of one wrong status.\n")
    heading("Meters", "Cold estimate (s)", "Clean readings, flag over off", "Diagnosis: median", "slowest")
    for mix, measure in MIXES.items():
        cold, clean, diagnosis = [], [], []
        for seed in range(trials):
            right, stated, _ = scenario(case, measure, 1, 0, seed)
            cold.append(_seconds(right, "vm", model_errors="off"))
            clean.append([_seconds(right, "summary", model_errors=choice) for choice in ("off", "flag")])
            diagnosis.append(_seconds(stated, "model_errors"))
        (off, flag), diagnosis = np.median(clean, axis=0), np.array(diagnosis) / np.median(cold)
        row(mix, np.median(cold), f"{flag / off:.2f}×", f"{np.median(diagnosis):.1f}×", f"{diagnosis.max():.1f}×")


def main():
    trials = {"case14": 1} if QUICK else {"case118": 100, "case300": 100, "case2869pegase": 20}
    wrong_statuses(trials)
    right_models(trials)
    costs(*(("case14", 1) if QUICK else ("case13659pegase", 5)))


if __name__ == "__main__":
    banner()
    main()
