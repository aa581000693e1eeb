"""The objects that the API returns: results that can print, save and draw themselves."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

from ecsim.engine.notes import Note
from ecsim.netlist.extras import require
from ecsim.reports import model_errors, saving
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

    def plot(self, colour: str = "voltage", around: str | None = None) -> Any:
        """The diagram and the charts, as a matplotlib figure.

        `colour` is `voltage`, `loading`, `uncertainty`, `unbalance` or `level`. `around` names a bus or a card, to
        draw only its neighbourhood.
        """
        return Results([self]).plot(colour, around)

    def __str__(self) -> str:
        return render([self])

    def _repr_html_(self) -> str:
        return Results([self])._repr_html_()


class Result(SteadyState, Printable):
    """A power flow or an estimate."""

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
        return document(self)

    def save(self, path: str | os.PathLike[str], table: str | None = None) -> None:
        saving.save(self, Path(path), table)

    def plot(self, colour: str = "voltage", around: str | None = None) -> Any:
        require("matplotlib", "plot", "a picture")
        from ecsim.reports.plot import picture

        return picture(self, colour, around)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not self:
            raise AttributeError(name)
        return getattr(self[-1], name)

    def __str__(self) -> str:
        return render(self)

    def _repr_html_(self) -> str:
        from ecsim.reports.page import fragment

        return fragment(self)
