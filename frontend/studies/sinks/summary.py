"""The verdicts that a series' summary keeps."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ecsim.netlist.writer import one_line
from ecsim.reports.findings import words
from ecsim.reports.snapshots import RecordWords
from ecsim.results.record import Record
from ecsim.results.series import CountedNote, VerdictRow


class SummarySink:
    """With a limit of `most` rows, each stands for a `stretch` of snapshots, which doubles as they fill up. It is the
    worst of its stretch, and has the extremes of the figures."""

    def __init__(self, words: RecordWords, most: int | None = None) -> None:
        self.rows: list[VerdictRow] = []
        self.notes: dict[tuple[str, str], CountedNote] = {}
        self.stretch = 1
        self._words = words
        self._most = most
        self._count = 0

    def add(self, records: list[Record]) -> None:
        for record, row in zip(records, self._words.rows(records)):
            self._add_row(record, row)

    def _add_row(self, record: Record, row: VerdictRow) -> None:
        # A stream's summary counts its missing PMUs by station instead.
        if record.remarks:
            record = replace(record, remarks=tuple(note for note in record.remarks if note.kind != "missing_pmus"))
            row = self._words.row(record)
        self._count_notes(record, row.time)
        if self._most and self._count == self._most * self.stretch:
            self.rows = list(map(_merged, self.rows[::2], self.rows[1::2]))
            self.stretch *= 2
        self.rows.append(_merged(self.rows.pop(), row) if self._count % self.stretch else row)
        self._count += 1

    def _count_notes(self, record: Record, time: str) -> None:
        for note in {note.kind: note for note in (*record.notes, *record.remarks)}.values():
            if known := self.notes.get((record.status, note.kind)):
                known.count, known.last = known.count + 1, time
            else:
                text = one_line(words(note) if record.status == "solved" else f"{record.status}: {words(note)}")
                self.notes[record.status, note.kind] = CountedNote(text, time, time)


def _merged(one: VerdictRow, other: VerdictRow) -> VerdictRow:
    worse = max(one, other, key=lambda row: (row.status != "solved", bool(row.suspects), bool(row.reason)))
    objective, vm_max = np.fmax((one.objective, one.vm_max), (other.objective, other.vm_max)).tolist()
    return worse._replace(objective=objective, vm_min=float(np.fmin(one.vm_min, other.vm_min)), vm_max=vm_max)
