"""`--series` with a PMU stream: each row is written as soon as it is solved, and the summary does not grow."""

from __future__ import annotations

from collections import Counter
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from ecsim.files import check_output, inputs_of, replacing
from ecsim.models.errors import InputError, Position, name_some
from ecsim.netlist.circuit import Circuit
from ecsim.reports.data import csv_line
from ecsim.reports.model_errors import MARK
from ecsim.studies.live.estimation import Follower
from ecsim.studies.live.output import RowFile, interruption, time_text
from ecsim.studies.live.watch import Listener, Watch
from ecsim.studies.persistence import Persistence
from ecsim.studies.snapshots import TEXTS, Row
from ecsim.studies.summary import Series, verdict_columns

MOST_ROWS = 2000  # in the summary


class Digest:
    """Each of `rows` stands for a `stretch` of time stamps, which doubles as they fill up. It is the worst of its
    stretch, and has the extremes of the figures."""

    def __init__(self, circuit: Circuit) -> None:
        self.persistence = Persistence(circuit)
        self.rows: list[Row] = []
        self.counts: Counter[str] = Counter()
        self.stretch, self.flagged = 1, 0

    def add(self, row: Row) -> None:
        total = self.counts.total()
        self.counts[row.status] += 1
        self.persistence.add(row.time, row.reason)
        self.flagged += bool(row.suspects)
        if total == MOST_ROWS * self.stretch:
            self.rows, self.stretch = list(map(_merged, self.rows[::2], self.rows[1::2])), 2 * self.stretch
        self.rows.append(_merged(self.rows.pop(), row) if total % self.stretch else row)


def _merged(one: Row, other: Row) -> Row:
    worse = max(one, other, key=lambda row: (row.status != "solved", bool(row.suspects), bool(row.reason)))
    objective, vm_max = np.fmax((one.objective, one.vm_max), (other.objective, other.vm_max)).tolist()
    return worse._replace(objective=objective, vm_min=float(np.fmin(one.vm_min, other.vm_min)), vm_max=vm_max)


def run_stream(follower: Follower, resume: bool, outputs: list[Path]) -> Series:
    """Parquet cannot be read until it is closed, so its rows collect in `OUT.partial`."""
    job, watch, listener, digest = follower.job, follower.watch, follower.listener, Digest(follower.circuit)
    names = ["time", *job.headings]
    files = {path: RowFile(_spool(path, follower, resume), csv_line(names)) for path in outputs}
    with ExitStack() as stack:
        stop = stack.enter_context(interruption())
        for path, file in files.items():
            stack.callback(_finish, file, path, names)
        for step in stack.enter_context(closing(follower.steps())):
            if step:
                absent = f"missing PMUs: {name_some(watch.missing)}" * bool(watch.missing)
                row = job.row(time_text(step.moment.time), step.solution, step.fault or absent)
                line = row.line
                for file in files.values():
                    file.append(line)
                listener.write(line if watch.rows else csv_line(names) + line)
                watch.count(step.moment)
                _report(row, watch, listener)
                digest.add(row._replace(cells="", reason=row.reason.removesuffix(absent).removesuffix("; ")))
            listener.show(watch)
            if stop.is_set():
                break
    if not watch.rows:
        raise KeyboardInterrupt if stop.is_set() else InputError.of("no time stamp is a multiple of the option every")
    return _summary(follower, digest, stop.is_set())


def _report(row: Row, watch: Watch, listener: Listener) -> None:
    """A model error is announced in the first row that has it."""
    errors = {match.group(1, 2): match[0] for match in MARK.finditer(row.reason)}
    for key in errors.keys() - watch.errors.keys():
        listener.say(f"{row.time} {errors[key]}")
    watch.status, watch.suspects, watch.errors = row.status, row.suspects.split(), errors


def _spool(output: Path, follower: Follower, resume: bool) -> Path:
    sheets = follower.feed.recording.sheets if follower.feed.recording else []
    inputs = [*follower.sources.files, *(sheet.path for sheet in sheets if sheet.path), *inputs_of(follower.circuit)]
    check_output(output, inputs)
    if output.suffix.lower() == ".csv":
        return output
    check_output(spool := Path(f"{output}.partial"), inputs)
    if resume and spool.exists():
        message = "these are the rows of an unfinished run, and a stream cannot go on from them"
        raise InputError.of(message, Position(str(spool)), "move the file, or use --restart to discard it")
    return spool


def _finish(file: RowFile, output: Path, names: list[str]) -> None:
    file.close()
    if file.rows and file.path != output:
        from ecsim.studies.parquet_states import write_parquet

        with replacing(output) as draft:
            write_parquet(file.path, draft, names, 1 + len(TEXTS), None)
        file.path.unlink()


def _summary(follower: Follower, digest: Digest, interrupted: bool) -> Series:
    feed, watch = follower.feed, follower.watch
    notes, delays = [*feed.notes, *watch.notes], watch.delays
    if watch.absences:
        counts = name_some(f"{name} ({count:,})" for name, count in watch.absences.most_common())
        notes.append(f"PMUs that were missing, and from how many time stamps: {counts}.")
    if delays:
        median, p99, most = (f"{1e3 * delay:,.1f} ms" for delay in delays.values())
        notes.append(f"Delay: median {median}, 99th percentile {p99}, longest {most}.")
    stream = watch.losses | {"missing_pmus": dict(watch.absences), "delay": delays or None, "stretch": digest.stretch}
    validators = [feed.channels.validator, *([feed.recording.validator] if feed.recording else [])]
    return Series(
        follower.circuit,
        verdict_columns(digest.rows),
        {name: count for validator in validators for name, count in validator.missing.items()},
        [*feed.channels.unused, *(name for validator in validators for name in validator.unknown)],
        notes,
        feed.warnings,
        int(np.sum(~np.isnan(feed.constant))),
        digest.persistence.entries(),
        counts=dict(digest.counts),
        more={"flagged": digest.flagged, "stream": stream},
        interrupted=interrupted,
    )
