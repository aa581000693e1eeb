"""What each rule of the search for model errors is worth: the same snapshots are diagnosed without it.

    python benchmarks/rules.py [RULE ...]

A trial is right if the model errors are exactly the wrong statuses that were planted, each named first or as a tie.
"""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from functools import cache
from unittest import mock

import field
import model_errors
import numpy as np
from harness import QUICK, heading, row

import ecsim
from ecsim.engine.diagnosis import explanation, variance_components
from ecsim.engine.diagnosis.model_errors import candidates, hypothesis, identification, screening, search

# Each rule, and what switches it off.
WITHOUT = {
    "going on while the misfit falls": (search, "_PROGRESS", 0.0),
    "giving way to a tolerance": (search, "_AHEAD", 1e9),
    "revision": (search.Search, "_revised", lambda self, found, first: found),
    "slack for wild errors": (candidates, "_CURVATURE", 0.0),
    "fits only of likely changes": (candidates.Candidates, "may_match", lambda *arguments: True),
    "chance residuals": (hypothesis, "_CHANCE", 0.0),
    "neighbourhood": (identification, "_BAD_SHARE", np.inf),
    "weak sites wait": (screening, "_SHARE", 0.0),
    "contradicted sites": (screening.MultiplierScreening, "_contradicted", lambda *arguments: False),
    "second tolerance": (explanation, "_SAME", np.inf),
    "decisive tolerance": (explanation, "_DECISIVE", np.inf),
    "gross errors alone": (variance_components, "_FEW", 0.0),
}


@cache
def trials():
    """For each kind, its stated circuits with their wrong branches."""
    cases, count = (("case30",), 1) if QUICK else (("case118", "case300"), 8)
    seeds = [(case, seed) for case in cases for seed in range(count)]
    with_status = [field.trial(case, seed + more, status=True) for case, seed in seeds for more in (0, count)]
    found = {"Field": [(field.trial(*each).circuit, []) for each in seeds]}
    found["Field, one status"] = [(one.circuit, [one.branch]) for one in with_status]
    for kind, counts in {"Two statuses": (2, 0), "One, beside a bad meter": (1, 1)}.items():
        found[kind] = [
            model_errors.scenario(case, measure, *counts, seed)[1:]
            for case, seed in seeds
            for measure in model_errors.MIXES.values()
        ]
    return found


def is_right(circuit, branches):
    errors = ecsim.estimate(circuit, "wls").model_errors
    named = {name for each in errors if each["kind"] == "status" for name in (each["element"], *each["alternatives"])}
    return len(errors) == len(branches) and {circuit.branches.names[k] for k in branches} <= named


def score(rule):
    with mock.patch.object(*WITHOUT[rule]) if rule in WITHOUT else nullcontext():
        started = time.process_time()
        right = [f"{sum(is_right(*each) for each in some)} of {len(some)}" for some in trials().values()]
    return rule, *right, time.process_time() - started


def main(*rules):
    heading("Without", *trials(), "Time (s)")
    with ProcessPoolExecutor() as pool:
        for cells in pool.map(score, ["nothing", *(rules or WITHOUT)]):
            row(*cells)


if __name__ == "__main__":
    main(*sys.argv[1:])
