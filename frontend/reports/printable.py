"""The objects that the API returns: results that can print, save and draw themselves."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ecsim.circuit import Circuit, editable
from ecsim.engine.notes import Note
from ecsim.models.errors import Diagnostic
from ecsim.netlist.extras import require
from ecsim.reports import cases, model_errors, saving
from ecsim.reports.data import document
from ecsim.reports.findings import words
from ecsim.reports.terminal import render
from ecsim.results.base import BaseResult
from ecsim.results.series import SeriesSummary
from ecsim.results.steady_state import SteadyState


class Printable(BaseResult):
    def save(self, path: str | os.PathLike[str], table: str | None = None) -> None:
        """Writes `.json`, `.csv`, `.xlsx`, `.html`, `.raw`, `.png` or `.svg`. A `.csv` holds one `table`."""
        saving.save([self], Path(path), table)

    def plot(self, colour: str = "voltage", around: str | None = None, ax: Any = None) -> Any:
        """The diagram and the charts, as a matplotlib figure.

        `colour` is `voltage`, `loading`, `uncertainty`, `unbalance` or `level`. `around` names a bus or a card, to
        draw only its neighbourhood. With matplotlib axes as `ax`, the diagram alone is drawn on them.
        """
        return Results([self]).plot(colour, around, ax)

    def __str__(self) -> str:
        return render([self])

    def _repr_html_(self) -> str:
        return Results([self])._repr_html_()


class Result(SteadyState, Printable):
    """A power flow or an estimate. Check its `status`: `solved`, `partial`, `not_converged` or `infeasible`.

    The state: `bus_names`, `vm`, `va`, `voltage`, with `vm_sd`, `va_sd` and `covariance(names)`.
    What to doubt: `suspects`, `model_errors`, `unobservable`, `warnings`.
    Tables and files: `tables`, `to_dataframe(name)`, `summary`, `save(path)`, `plot()`.
    To go on from it: `to_circuit()`, `save_case(path)`, `to_pandapower(net)`. `circuit` is the one that was solved,
    with its stated loads.
    """

    def to_circuit(self) -> Circuit:
        """A circuit whose power flow is this result: with its injections, set points, states, taps and parameters, and
        no meters. What is not observable keeps its stated values, which the circuit's `warnings` name.

        Raises `SolveError` if the result has no state.
        """
        return editable(cases.solved(self._live_solution()))

    def save_case(self, path: str | os.PathLike[str]) -> tuple[Diagnostic, ...]:
        """Writes `to_circuit()` as `ecsim.write` does: `.ecn`, `.m`, `.raw`, `.json` or `.dss`. Gives the warnings."""
        circuit = self.to_circuit()
        return circuit.warnings + cases.save(circuit, Path(path), self._estimate).warnings

    def to_pandapower(self, net: Any) -> Any:
        """A copy of the `net` that the grid came from, whose `runpp` gives this result, with its `res_*_est` tables
        filled. Whatever falls short of that gives a `UserWarning`."""
        from ecsim.formats.pandapower.net import to_net

        circuit = self.to_circuit()
        net, said = to_net(circuit, net, cases.solver(circuit), self._estimate)
        cases.warn(circuit.warnings + said)
        return net

    @property
    def _estimate(self) -> Mapping[str, Any] | None:
        return self.tables if self.analysis == "se" else None

    def _words(self, note: Note) -> str:
        return words(note)

    def _model_error(self, note: Note) -> dict[str, Any]:
        return model_errors.entry(*note.figures)


class Series(SeriesSummary, Printable):
    """The summary of a recorded series or a stream."""


class Results(list[BaseResult]):
    """One entry for each analysis at each `.step` point. Other attributes, such as `vm`, are the last entry's."""

    @property
    def status(self) -> str:
        """That of the first entry that is not solved."""
        return next((entry.status for entry in self if entry.status != "solved"), "solved")

    def to_dict(self) -> dict[str, Any]:
        """The whole JSON document."""
        return document(self)

    def save(self, path: str | os.PathLike[str], table: str | None = None) -> None:
        """Writes all the entries to one file, in the formats of `Result.save`."""
        saving.save(self, Path(path), table)

    def plot(self, colour: str = "voltage", around: str | None = None, ax: Any = None) -> Any:
        """As on one entry; a stepped parameter gets charts of its own."""
        require("matplotlib", "plot", "a picture")
        from ecsim.reports.plot import draw_on, picture

        return picture(self, colour, around) if ax is None else draw_on(ax, self, colour, around)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not self:
            raise AttributeError(name)
        return getattr(self[-1], name)

    def __str__(self) -> str:
        return render(self)

    def _repr_html_(self) -> str:
        from ecsim.reports.page import fragment

        return fragment(self)
