"""A snapshot's record in words."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

from ecsim.engine.diagnosis.model_errors.changes import written
from ecsim.engine.notes import Note
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.writer import one_line
from ecsim.reports.findings import words
from ecsim.reports.model_errors import mark
from ecsim.results.record import Record
from ecsim.results.series import VerdictRow

_MOST_SUSPECTS = 1000  # in one cell


class RecordWords:
    """The words for the records of one circuit."""

    def __init__(self, circuit: Circuit) -> None:
        self.circuit = written(circuit)
        self._last: tuple[list[Record], list[VerdictRow]] | None = None

    @cached_property
    def _separator(self) -> str:
        return "; " if any(len(tag.split()) > 1 for tag in self.circuit.readings.tags) else " "

    def suspects(self, record: Record) -> list[str]:
        """Each by its tag, as that was typed, or else by its name."""
        readings = self.circuit.readings
        return [readings.tags[k] or readings.names[k] for k in record.suspects[:_MOST_SUSPECTS]]

    def marks(self, record: Record) -> dict[tuple[str, ...], str]:
        """The short form of each model error, by its kind and its element."""
        errors = record.model_errors
        return {(each.change.kind, each.change.element(self.circuit)): mark(self.circuit, each) for each in errors}

    def reason(self, record: Record) -> str:
        """A mark for each model error, why the snapshot was not solved in full, and what not to trust in it."""
        marks = [mark(self.circuit, error) for error in record.model_errors]
        return _with_remarks(marks + [words(note) for note in record.notes], record.remarks)

    def rows(self, records: list[Record]) -> list[VerdictRow]:
        """The last ones are kept, since each sink asks in turn."""
        if not (last := self._last) or last[0] is not records:
            last = self._last = records, list(map(self.row, records))
        return last[1]

    def row(self, record: Record) -> VerdictRow:
        """Its figures have the twelve digits that a CSV file holds, so that every output has the same."""
        return VerdictRow(
            time=record.time.replace("\n", " "),
            status=record.status,
            method=record.method,
            suspects=one_line(self._separator.join(self.suspects(record))) if record.suspects else "",
            reason=self.reason(record),
            objective=float(f"{record.objective:.12g}"),
            vm_min=float(f"{record.vm_min:.12g}"),
            vm_max=float(f"{record.vm_max:.12g}"),
        )


def _with_remarks(sentences: list[str], remarks: Iterable[Note]) -> str:
    return one_line("; ".join(filter(None, [" ".join(sentences), *map(words, remarks)])))
