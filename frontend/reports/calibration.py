"""What `calibrate` returns: the circuit, and its findings in words, as JSON and as a page."""

from __future__ import annotations

import json
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.circuit import Circuit
from ecsim.engine.calibration.findings import Finding, KindSummary
from ecsim.engine.calibration.noise import Noise
from ecsim.engine.calibration.validation import Misfit
from ecsim.files import check_output, replacing
from ecsim.models.errors import Diagnostic, InputError, Position, name_some
from ecsim.netlist.writer import write_netlist
from ecsim.reports import data
from ecsim.reports.charts import BLUE, GREY, RED, Chart, Trace
from ecsim.reports.verdict import Verdict, count
from ecsim.results.base import plain

FORMATS = (".ecn", ".html", ".json")
_PRINTED, _PLOTTED = 30, 600
_POOR = 2.0  # a misfit that the stated deviations do not explain
_CORRELATED = 0.3


def check_target(path: Path, inputs: list[Path]) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError.of(f"a calibration goes to {', '.join(FORMATS)}", Position(str(path)))
    check_output(path, inputs)


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """`circuit` is the one to use from now on: calibrated if that `helps`, and otherwise as it was given."""

    circuit: Circuit
    helps: bool
    found: list[Finding]
    kinds: list[KindSummary]
    noise: Noise
    misfit: Misfit
    snapshots: dict[str, int]
    gross_errors: int
    unread: list[str]
    source_notes: list[str]
    warnings: list[Diagnostic]
    inputs: list[Path]

    @property
    def findings(self) -> list[dict[str, Any]]:
        """What is worth a visit, the worst first."""
        keys = "kind", "element", "quantity", "stated", "estimated", "sd", "unit"
        return [
            plain({key: getattr(each, key) for key in keys})
            | {"alternatives": list(each.alternatives), "finding": _words(each)}
            for each in self.found
        ]

    def to_dict(self) -> dict[str, Any]:
        """Its entry in the JSON format."""
        return {
            "analysis": "calibration",
            "method": "wls",
            "status": "calibrated" if self.helps else "unchanged",
            "findings": self.findings,
            "misfit": plain({"before": self.misfit.before, "after": self.misfit.after}),
            "snapshots": self.snapshots,
            "gross_errors": self.gross_errors,
            "kinds": [vars(each) | {"undetermined": list(each.undetermined)} for each in self.kinds],
            "notes": [*self.verdict.warnings, *self.verdict.details],
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the netlist as `.ecn`, a page as `.html`, or `.json`."""
        check_target(path := Path(path), self.inputs)
        if path.suffix.lower() == ".ecn":
            text = write_netlist(self.circuit)
        elif path.suffix.lower() == ".json":
            text = json.dumps({"format": data.FORMAT, "title": self.circuit.title, "analyses": [self.to_dict()]}) + "\n"
        else:
            from ecsim.reports.page import render_page

            text = render_page("calibration.html", title=self.circuit.title or "ecsim", calibration=self)
        with replacing(path) as draft:
            draft.write_text(text, "utf-8", "replace", "\n")

    @property
    def verdict(self) -> Verdict:
        misfit, kept_out = self.misfit, count(self.snapshots["kept_out"], "snapshot")
        headline = f"The misfit of {kept_out} kept out of the fit goes from {misfit.before:.3g} to {misfit.after:.3g}."
        warnings = []
        if not self.snapshots["kept_out"]:
            headline = "None of the snapshots that were kept out of the fit could check it."
        if not self.helps:
            headline += " Calibration does not help, and nothing is changed."
        elif not self.found:
            headline += " Nothing stands out."
        if misfit.after > _POOR:
            warnings.append(
                "Warning: that is still more than the stated deviations explain. They are too small, or the model has "
                "an error of another kind, which `ecsim run` with the series may name."
            )
        return Verdict(
            heading=f"Calibration: {'calibrated' if self.helps else 'unchanged'}",
            level="doubtful" if self.found or warnings else "good",
            headline=headline,
            findings=list(map(_words, self.found)),
            warnings=warnings,
            details=[*self._details(), *self.source_notes],
        )

    def _details(self) -> list[str]:
        lines = [
            f"Fitted {count(self.snapshots['fitted'], 'snapshot')}, less {count(self.gross_errors, 'gross error')}."
        ]
        if unusable := self.snapshots["unusable"]:
            lines.append(f"Left out, with no new value or no plausible estimate: {count(unusable, 'snapshot')}.")
        if self.unread:
            lines.append(f"Not calibrated, with too few new values: {name_some(self.unread, 5)}.")
        if (correlation := self.noise.correlation.max()) > _CORRELATED:
            lines.append(f"The noise is correlated in time, by up to {correlation:.2f}, and counts for that much less.")
        if not self.helps:
            return lines
        quantities = np.array(self.circuit.readings.quantities)
        pairs = dict.fromkeys(zip(quantities.tolist(), self.noise.common.round(2).tolist()))
        if changed := [f"{key} {factor:g}" for key, factor in pairs if factor != 1]:
            lines.append(f"The noise is not as stated, and the deviations have these factors: {', '.join(changed)}.")
        if any(each.kind == "phase" for each in self.found):
            lines.append(
                "Unless each phase of the mains is metered, phases are named so as to need the fewest changes."
            )
        options = self.circuit.options
        return [
            *lines,
            "All voltages times a, with all powers times a², would read alike: that scale rests on the meters' mean.",
            f"For what is still uncertain, intervals are wider by {options.widen_vm:g} for vm, {options.widen_va:g} "
            f"for va and {options.widen_flows:g} for flows.",
        ]

    @property
    def kind_rows(self) -> list[tuple[str, str, str, str]]:
        """For each kind of unknown: its name, their number, their usual error, and how many the data leaves open."""
        return [(each.name, f"{each.count:,}", _spread(each), f"{len(each.undetermined):,}") for each in self.kinds]

    @property
    def charts(self) -> list[Chart]:
        """Of the snapshots that were kept out."""
        readings, snapshots = self.misfit.readings, self.misfit.snapshots
        worst = np.flatnonzero(~np.isnan(readings).any(axis=0))
        worst = worst[np.argsort(-readings[0, worst])]
        ranks = np.unique(np.geomspace(1, max(len(worst), 1), _PLOTTED).round().astype(int)) - 1
        ranks = np.arange(len(worst)) if len(worst) <= _PLOTTED else ranks
        times = np.unique(np.linspace(0, snapshots.shape[1] - 1, _PLOTTED).round().astype(int))
        if not len(worst):
            return []
        return [
            _chart(
                "Residuals of each reading", "reading, the worst first", "rms, in deviations", ranks, readings[:, worst]
            ),
            _chart("Misfit of each snapshot", "snapshot that was kept out", "misfit", times, snapshots),
        ]

    def __str__(self) -> str:
        from ecsim.reports.terminal import table

        said = self.verdict
        lines = [self.circuit.title, "", said.heading, said.headline, *said.warnings]
        if said.findings:
            lines += ["", "Worth a visit, the worst first:", *(f"  {line}" for line in said.findings[:_PRINTED])]
        if len(said.findings) > _PRINTED:
            lines.append(f"  and {len(said.findings) - _PRINTED:,} more, which -o with .html or .json lists")
        columns = dict(zip(("unknowns", "number", "usual error", "undetermined"), map(list, zip(*self.kind_rows))))
        return "\n".join([*lines, "", *said.details, "", *table(columns)])

    def __repr__(self) -> str:
        return f"<{self.verdict.heading}, {count(len(self.found), 'finding')}>"


def _chart(title: str, x_label: str, y_label: str, chosen: np.ndarray, values: np.ndarray) -> Chart:
    x = chosen + 1.0
    traces = [Trace("dots", x, values[0, chosen], "before", RED), Trace("dots", x, values[1, chosen], "after", BLUE)]
    return Chart(title, x_label, y_label, [*traces, Trace("level", x[[0, -1]], np.ones(2), "as stated", GREY)])


def _spread(kind: KindSummary) -> str:
    if kind.name.endswith("angle"):
        return f"{kind.spread:.2g}°"
    return f"{kind.spread:.2g} sd" if kind.name.endswith("offset") else f"{100 * kind.spread:.2g}%"


def _words(found: Finding) -> str:
    stated, estimated, unit = found.stated, found.estimated, f" {found.unit}".rstrip()
    if found.kind == "phase":
        others = f" Phase {' or '.join(found.alternatives)} fits nearly as well." if found.alternatives else ""
        return f"{found.element} is on phase {estimated}, not {stated}.{others}"
    if isinstance(stated, str) or isinstance(estimated, str):
        text = f"{found.element} is {estimated} throughout"
    elif found.kind == "noise":
        text = f"{found.element} has {estimated / stated:.1f} times its stated noise"
    elif found.kind in ("angle", "offset"):
        text = f"{found.element} has an {found.kind} of {estimated:+.3g} ± {found.sd:.2g}{unit}"
    elif np.isnan(found.sd):
        text = f"{found.element} reads " + (
            "with the wrong sign" if estimated == -1 else f"{estimated:.4g} times the truth"
        )
        text += ", as do the others of its kind" if found.quantity != "gain" else ""
    else:
        size = f"{abs(estimated / stated - 1):.1%} ± {found.sd / abs(stated):.1%}"
        way, side = ("high", "above") if estimated / stated > 1 else ("low", "below")
        claim = f"reads {size} {way}" if found.kind == "gain" else f"has {found.quantity} {size} {side} its card's"
        text = f"{found.element} {claim}"
    return text + (f"; or else the fault is in {', '.join(found.alternatives)}." if found.alternatives else ".")
