"""What a result means, in plain words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ecsim.models.errors import name_some
from ecsim.reports import operating
from ecsim.results.base import BaseResult
from ecsim.results.series import SeriesSummary

_KINDS = {"pf": "Power flow", "se": "State estimation", "mc": "Monte Carlo", "series": "Series"}
_INDICES = {
    "sum_sq": "sum of squared errors (sum_sq)",
    "xi": "squared error over the voltage meters' own (xi)",
    "max_abs": "largest error (max_abs)",
}
_CARDS = 40  # that are printed


@dataclass(frozen=True)
class Verdict:
    """`level` is good, doubtful or failed."""

    heading: str
    level: str
    headline: str
    details: list[str]


def count(number: int, noun: str, plural: str = "") -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def verdict(result: BaseResult) -> Verdict:
    step = "".join(f", {name}={value:g}" for name, value in result.step.items())
    heading = f"{_KINDS[result.analysis]} (method {result.method}{step}): {result.status}"
    headline, details, doubtful = {"mc": _monte_carlo, "series": _series}.get(result.analysis, _single)(result)
    failed = result.status in ("infeasible", "not_converged")
    level = "failed" if failed else "doubtful" if doubtful or result.status == "partial" else "good"
    return Verdict(heading, level, headline, details)


def _single(result: BaseResult) -> tuple[str, list[str], bool]:
    summary, buses = result.summary, result.tables["buses"]
    vm, unseen, details = buses["vm"], summary["unobservable"], []
    solved = int(np.sum(~np.isnan(vm)))
    if result.status == "solved":
        headline = f"Solved {count(solved, 'bus', 'buses')} in {count(summary['iterations'], 'iteration')}."
    elif result.status == "partial":
        lack = "not observable" if result.analysis == "se" else "not energised"
        headline = (
            f"Solved {solved:,} of {count(solved + len(unseen), 'bus', 'buses')}; {lack}: bus {name_some(unseen, 20)}."
        )
    elif result.status == "not_converged" and summary.get("doubtful"):
        headline = "No solution that can be trusted."
    elif result.status == "infeasible":
        headline = "No solution: the readings' bounds or exact values contradict each other."
    else:
        headline = f"No solution: the solver did not converge in {count(summary['iterations'], 'iteration')}."
    if solved:
        details.append(operating.voltage_range(result))
    details += operating.sentences(result)
    doubtful = False
    if result.analysis == "se":
        trust, more, doubtful = _trust(summary, result.tables["readings"])
        errors = summary.get("model_errors", [])
        headline += _of_model(errors) + trust + " Heed the warnings below." * summary["doubtful"]
        details[:0] = _model_details(errors)
        if result.method == "ecf" or result.circuit.readings.of("vr", "vi", "va").any():  # else ecf is no choice
            details.append(f"Why {result.method}: {summary['reason']}.")
        if summary["distance_from_wls"] > 0:
            distance = f"This answer is within {summary['distance_from_wls']:.2g} p.u. of the weighted estimate"
            details.append(distance + ", which the tests of the readings belong to.")
        details += more
    details += summary["notes"]
    if off := [buses["name"][k] for k in np.flatnonzero(result.circuit.buses.off)]:
        details.append(f"Switched off: bus {name_some(off)}.")
    if solved and (indices := summary.get("indices")):
        scores = (f"{_INDICES[key]} {_figure(value)}" for key, value in indices.items() if np.isfinite(value))
        details.append(f"Against the true state: {'; '.join(scores)}.")
    return headline, details, doubtful or bool(result.tables["violations"]["kind"])


def _of_model(errors: list[dict[str, Any]]) -> str:
    if not errors:
        return ""
    state = "was mended" if errors[0]["fixed"] else "looks wrong"
    return f" The model {state} in {count(len(errors), 'place')}." if len(errors) > 1 else f" The model {state}."


def _model_details(errors: list[dict[str, Any]]) -> list[str]:
    details = [("Mended: " if error["fixed"] else "Model error: ") + error["finding"] for error in errors]
    cards = [card for error in errors for card in error["cards"]]
    if errors and not errors[0]["fixed"]:
        details.append("The estimate uses the model as stated; model_errors=fix mends it and prints the changed cards.")
    elif cards:
        details += ["The input is as it was. These cards were changed:", *(f"  {card}" for card in cards[:_CARDS])]
        details += [f"The JSON output has all {len(cards):,}."] * (len(cards) > _CARDS)
    return details


def _trust(summary: dict[str, Any], readings: dict[str, Any]) -> tuple[str, list[str], bool]:
    suspects, test, details = summary["suspects"], summary["chi_squared"], []
    removed = int(readings["removed"].sum())
    if suspects:
        headline = f" {count(len(suspects), 'reading looks', 'readings look')} wrong: {name_some(suspects)}."
        if removed:
            headline += f" {count(removed, 'was', 'were')} left out of the estimate."
        elif test:
            details.append("The estimate still includes the suspects; baddata=remove drops those that it safely can.")
    elif any(not error["fixed"] for error in summary.get("model_errors", ())):
        headline = ""
    elif test and not test["passed"]:
        headline = " The readings disagree more than their deviations allow, but no single one stands out."
    elif test and not test["degrees_of_freedom"]:
        headline = " There are no spare readings, so an error in any of them would go unseen."
    else:
        headline = " The readings agree with each other." if test else ""
    for first, *others in summary["indistinguishable"][:10]:
        details.append(f"An error in {first} cannot be told apart from one in {name_some(others, 4)}.")
    if test and test["degrees_of_freedom"]:
        freedom = count(test["degrees_of_freedom"], "degree") + " of freedom"
        word = "passed" if test["passed"] else "failed"
        details.append(
            f"Chi-squared test {word}: {test['value']:,.1f} against a limit of {test['limit']:,.1f} ({freedom})."
        )
    if readings["critical"].any():
        names = (f"{readings['element'][k]}.{readings['quantity'][k]}" for k in np.flatnonzero(readings["critical"]))
        details.append(f"Critical readings, which nothing else checks: {name_some(names)}.")
    if (islands := summary["observable_islands"]) and (groups := [group for group in islands if len(group) > 1]):
        details.append("Observable islands: " + name_some((f"({name_some(group, 6)})" for group in groups), 5) + ".")
    if summary["zero_injection"]:
        details.append(f"Taken as zero injection: bus {name_some(summary['zero_injection'], 12)}.")
    return headline, details, len(suspects) > removed or bool(summary["doubtful"] or (test and not test["passed"]))


def _figure(value: float) -> str:
    return f"{value:.3g}" if np.isfinite(value) else "unknown"


def _monte_carlo(result: BaseResult) -> tuple[str, list[str], bool]:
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
    return headline, details, bool(failed)


def _series(result: BaseResult) -> tuple[str, list[str], bool]:
    assert isinstance(result, SeriesSummary)
    examples, details = result.examples, []
    counts = ", ".join(f"{number:,} {status}" for status, number in result.counts.items())
    headline = f"{count(sum(result.counts.values()), 'snapshot')}: {counts}; {result.flagged:,} with suspect readings."
    headline += _of_model(result.model_errors)
    if result.constant_readings:
        constant = count(
            result.constant_readings, "reading has no column and keeps", "readings have no column and keep"
        )
        details.append(f"{constant} the netlist's value.")
    details += result.notes + _model_details(result.model_errors)
    details += [f"{row.time}: {row.status}: {row.reason}" for row in examples.failed]
    details += [f"{time}: {warning}" for time, warning in examples.warned]
    details += [f"{time}: suspect {name_some(suspects)}" for time, suspects in examples.suspected]
    return headline, details, bool(result.flagged or examples.warned or result.model_errors)
