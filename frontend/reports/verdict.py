"""What a result means, in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecsim.models.errors import name_some
from ecsim.reports import operating, series
from ecsim.results.base import BaseResult, Columns
from ecsim.results.series import SeriesSummary
from ecsim.results.steady_state import SteadyState

_KINDS = {"pf": "Power flow", "se": "State estimation", "mc": "Monte Carlo", "series": "Series"}
_INDICES = {
    "sum_sq": "sum of squared errors (sum_sq)",
    "xi": "squared error over the voltage meters' own (xi)",
    "max_abs": "largest error (max_abs)",
}
_CARDS, _LISTED = 40, 10  # changed cards, and alternatives, that are printed
_ALTERNATIVES = "finding", "cannot be told apart from"


@dataclass(frozen=True)
class Verdict:
    """`level` is good, doubtful or failed. Broken `limits` come first, then the `findings` and the `warnings`, a line
    each. `alternatives` pairs a finding with each other that fits about as well, and `details` are the small print."""

    heading: str
    level: str
    headline: str
    limits: Sequence[str] = ()
    findings: Sequence[str] = ()
    warnings: Sequence[str] = ()
    alternatives: Sequence[tuple[str, str]] = ()
    details: Sequence[str] = ()

    @property
    def lines(self) -> list[str]:
        return [self.headline, *self.limits, *self.findings, *self.warnings]

    @property
    def alternatives_table(self) -> Columns:
        return {key: [pair[k] for pair in self.alternatives] for k, key in enumerate(_ALTERNATIVES)}


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def verdict(result: BaseResult) -> Verdict:
    step = "".join(f", {name}={value:g}" for name, value in result.step.items())
    heading = f"{_KINDS[result.analysis]} (method {result.method}{step}): {result.status}"
    found = {"mc": _monte_carlo, "series": _series}.get(result.analysis, _single)(result, heading)
    failed = result.status in ("infeasible", "not_converged")
    return replace(found, level="failed" if failed else "doubtful" if result.status == "partial" else found.level)


def _level(doubtful: object) -> str:
    return "doubtful" if doubtful else "good"


def _single(result: BaseResult, heading: str) -> Verdict:
    assert isinstance(result, SteadyState)
    summary, buses, limits = result.summary, result.tables["buses"], operating.limits(result)
    solved = int(np.sum(~np.isnan(buses["vm"])))
    details = ([operating.voltage_range(result)] if solved else []) + operating.sentences(result)
    found = Verdict(heading, _level(limits), _outcome(result, solved), limits, warnings=result.warnings)
    if result.analysis == "se":
        found = _with_findings(found, result)
        details += _of_estimate(result)
    details += [note for note in summary["notes"] if note not in result.warnings]
    if off := [buses["name"][k] for k in np.flatnonzero(result.circuit.buses.off)]:
        details.append(f"Switched off: bus {name_some(off)}.")
    if solved and (indices := summary.get("indices")):
        scores = (f"{_INDICES[key]} {_figure(value)}" for key, value in indices.items() if np.isfinite(value))
        details.append(f"Against the true state: {'; '.join(scores)}.")
    return replace(found, details=details)


def _outcome(result: BaseResult, solved: int) -> str:
    summary, unseen = result.summary, result.summary["unobservable"]
    if result.status == "solved":
        return f"Solved {count(solved, 'bus', 'buses')} in {count(summary['iterations'], 'iteration')}."
    if result.status == "partial":
        dead = set(summary["dead"] if result.analysis == "se" else ())
        lack, whole = "not observable" if result.analysis == "se" else "not energised", solved + len(unseen)
        kinds = {lack: [bus for bus in unseen if bus not in dead], "dead": [bus for bus in unseen if bus in dead]}
        lacking = "; ".join(f"{kind}: bus {name_some(buses, 20)}" for kind, buses in kinds.items() if buses)
        return f"Solved {solved:,} of {count(whole, 'bus', 'buses')}; {lacking}."
    if result.status == "infeasible":
        return "No solution: the readings' bounds or exact values contradict each other."
    if summary.get("doubtful"):
        return "No solution that can be trusted."
    return f"No solution: the solver did not converge in {count(summary['iterations'], 'iteration')}."


def _with_findings(found: Verdict, result: BaseResult) -> Verdict:
    summary, removed = result.summary, int(result.tables["readings"]["removed"].sum())
    errors, suspects, test = summary["model_errors"], summary["suspects"], summary["chi_squared"]
    findings, agreement = _model_findings(errors), ""
    disagree = test and not test["passed"] and not summary["tolerance"]
    if suspects:
        findings.append(
            f"{count(len(suspects), 'reading looks', 'readings look')} wrong: {name_some(suspects)}."
            + f" {count(removed, 'was', 'were')} left out of the estimate." * bool(removed)
        )
    elif not test or any(not error["fixed"] for error in errors) or (summary["doubtful"] and not test["passed"]):
        pass  # a finding or a warning says it
    elif disagree:
        agreement = " The readings disagree more than their deviations allow, but no single one stands out."
    elif not test["degrees_of_freedom"]:
        agreement = " There are no spare readings, so an error in any of them would go unseen."
    else:
        agreement = f" The readings agree with each other{', within the tolerance' * bool(summary['tolerance'])}."
    alike = [(first, name_some(others, 4)) for first, *others in summary["indistinguishable"][:_LISTED]]
    return replace(
        found,
        level=_level(found.limits or len(suspects) > removed or summary["doubtful"] or disagree),
        headline=found.headline + agreement,
        findings=findings,
        alternatives=_model_alternatives(errors) + alike,
    )


def _of_estimate(result: BaseResult) -> list[str]:
    """How the estimate was made, and how well it is checked."""
    summary, readings = result.summary, result.tables["readings"]
    details, test = _of_tolerance(summary["tolerance"]) + _of_mending(summary["model_errors"]), summary["chi_squared"]
    if result.method == "ecf" or result.circuit.readings.of("vr", "vi", "va").any():  # else ecf is no choice
        details.append(f"Why {result.method}: {summary['reason']}.")
    if summary["distance_from_wls"] > 0:
        distance = f"This answer is within {summary['distance_from_wls']:.2g} p.u. of the weighted estimate"
        details.append(distance + ", which the tests of the readings belong to.")
    if test and summary["suspects"] and not readings["removed"].any():
        details.append("The estimate still includes the suspects; baddata=remove drops those that it safely can.")
    if test and test["degrees_of_freedom"]:
        freedom = count(test["degrees_of_freedom"], "degree") + " of freedom"
        word = "passed" if test["passed"] else "failed"
        details.append(
            f"Chi-squared test {word}: {test['value']:,.1f} against a limit of {test['limit']:,.1f} ({freedom})."
        )
    if summary["variance_inflation"] >= 1.05 and not summary["doubtful"]:
        details.append(f"The deviations are {summary['variance_inflation']:.2g} times as wide, for the misfit.")
    if readings["critical"].any():
        names = (f"{readings['element'][k]}.{readings['quantity'][k]}" for k in np.flatnonzero(readings["critical"]))
        details.append(f"Critical readings, which nothing else checks: {name_some(names)}.")
    if (islands := summary["observable_islands"]) and (groups := [group for group in islands if len(group) > 1]):
        details.append("Observable islands: " + name_some((f"({name_some(group, 6)})" for group in groups), 5) + ".")
    if summary["zero_injection"]:
        details.append(f"Taken as zero injection: bus {name_some(summary['zero_injection'], 12)}.")
    return details


def _of_tolerance(tolerance: dict[str, Any] | None) -> list[str]:
    if not tolerance:
        return []
    sizes = ", ".join(f"{key} {100 * tolerance[key]:.2g}%" for key in "xrb")
    return [f"Tolerance of the branches, {'as stated' if tolerance['stated'] else 'from the misfit'}: {sizes}."]


def _model_findings(errors: list[dict[str, Any]]) -> list[str]:
    return [("Mended: " if error["fixed"] else "Model error: ") + error["finding"] for error in errors]


def _model_alternatives(errors: list[dict[str, Any]]) -> list[tuple[str, str]]:
    found = []
    for error in errors:
        others = error.get("alternative_findings", error["alternatives"])
        more = [f"{len(others) - _LISTED:,} more, in the JSON output"] * (len(others) > _LISTED)
        found += [(error["element"], other) for other in others[:_LISTED] + more]
    return found


def _of_mending(errors: list[dict[str, Any]]) -> list[str]:
    if errors and not errors[0]["fixed"]:
        return ["The estimate uses the model as stated; model_errors=fix mends it and prints the changed cards."]
    if not (cards := [card for error in errors for card in error["cards"]]):
        return []
    more = [f"The JSON output has all {len(cards):,}."] * (len(cards) > _CARDS)
    return ["The input is as it was. These cards were changed:", *(f"  {card}" for card in cards[:_CARDS]), *more]


def _figure(value: float) -> str:
    return f"{value:.3g}" if np.isfinite(value) else "unknown"


def _monte_carlo(result: BaseResult, heading: str) -> Verdict:
    summary = result.summary
    failed = summary["failed"]
    headline = f"{count(summary['runs'], 'run')} with {summary['noise']} noise, seed {summary['seed']}: "
    headline += f"{len(failed):,} failed." if failed else "all solved."
    details = [
        f"{_INDICES[key]}: mean {_figure(mean)}, standard deviation {_figure(summary['indices_sd'][key])}"
        for key, mean in summary["indices"].items()
    ]
    details += [f"Run {run['run']} is {run['status']}: {run['reason']}" for run in failed[:20]]
    if len(failed) > 20:
        details.append("The JSON output lists every failed run.")
    return Verdict(heading, _level(failed), headline, details=details)


def _series(result: BaseResult, heading: str) -> Verdict:
    assert isinstance(result, SeriesSummary)
    errors, details = result.model_errors, series.operation(result) + _of_tolerance(result.tolerance)
    counts = ", ".join(f"{number:,} {status}" for status, number in result.counts.items())
    headline = f"{count(sum(result.counts.values()), 'snapshot')}: {counts}; {result.flagged:,} with suspect readings."
    if result.constant_readings:
        constant = count(
            result.constant_readings, "reading has no column and keeps", "readings have no column and keep"
        )
        details.append(f"{constant} the netlist's value.")
    details += result.notes + _of_mending(errors)
    limits, findings = series.limits(result), []
    if len(errors) > _LISTED:
        findings = [
            f"Of {len(errors):,} model errors, those in the most snapshots; the page and the JSON output have all."
        ]
        errors = sorted(errors, key=lambda error: -error["snapshots"])[:_LISTED]
    findings += _model_findings(errors) + series.suspects(result)
    warnings = list(map(series.counted, result.counted_notes))
    level = _level(limits or findings or warnings)
    return Verdict(heading, level, headline, limits, findings, warnings, _model_alternatives(errors), details)
