"""A recorded series, from its files to its outputs, going on from an interrupted run if there is one."""

from __future__ import annotations

import os
import shutil
from collections.abc import Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.files import RowFile, check_output, inputs_of, replacing, writing
from ecsim.formats.tables.recording import Recording
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.elaboration.reader import paused_collector
from ecsim.netlist.energies import as_powers
from ecsim.netlist.options import Options
from ecsim.netlist.writer import write_netlist
from ecsim.reports.printable import Series
from ecsim.studies.journal import Journal, fingerprint
from ecsim.studies.outputs import Outputs, Web, is_json_lines, is_parquet
from ecsim.studies.runner import OrderedPass, solve_in_batches
from ecsim.studies.session import Session
from ecsim.studies.sinks.states import CsvSink, StateTable
from ecsim.studies.sources import SnapshotMaker, rows_of
from ecsim.studies.workers import Workers


def run_recorded(
    circuit: Circuit,
    sources: Sequence[Any],
    options: Options,
    workers: Workers,
    paths: list[Path],
    resume: bool,
    as_frame: bool,
    web: Web | None,
) -> tuple[Series, Any]:
    """The summary, and the DataFrame if one is asked for."""
    with paused_collector():
        recording = Recording(circuit, sources, options)
    circuit = as_powers(circuit, recording.intervals)
    session = Session(circuit, options)
    session.estimator().check_method()
    inputs = [*(sheet.path for sheet in recording.sheets if sheet.path), *inputs_of(circuit)]
    for path in paths:
        check_output(path, inputs)
    maker = SnapshotMaker(circuit, recording.slots, options.unlisted == "keep")
    table = StateTable(circuit, options.write, recording.time_name)
    journal = Journal(paths[0], inputs) if paths else None
    with ExitStack() as stack:
        outputs = Outputs(table, options, paths, as_frame, stack, None)
        sinks, kept = outputs.sinks, 0
        if journal:
            stack.callback(journal.close)
            kept = journal.open(_identity(session, recording), resume, session.batch_size)
            rows = stack.enter_context(closing(RowFile(journal.partial)))
            sinks = [journal, CsvSink(table, [rows.append]), *sinks]
        snapshots = islice(rows_of(recording, maker), kept, None)
        solved = stack.enter_context(closing(solve_in_batches(session, snapshots, recording.size - kept, workers)))
        ordered = OrderedPass(circuit, sinks)
        if web:
            outputs.serve(web, session, ordered)
        ordered.run(chain(journal.replay() if journal else (), solved))
        validator = recording.validator
        of_source = {
            "missing": dict(validator.missing),
            "skipped": list(validator.unknown),
            "notes": validator.notes,
            "warnings": recording.warnings,
            "constant_readings": int(np.sum(~np.isnan(maker.constant))),
            "resumed": kept,
        }
        summary = outputs.summary(ordered, of_source)
        times = recording.typed(summary.snapshots["time"]) if outputs.parquets or as_frame else None
        for sink in outputs.parquets:
            sink.save(times)
    if journal:
        _publish(journal.partial, paths)
        journal.discard()
    frame = outputs.frame.frame(times) if outputs.frame else None
    if frame is not None and recording.indexed_by_time:
        frame = frame.set_index(frame.columns[0]).rename_axis(recording.time_name or None)
    return summary, frame


def _identity(session: Session, recording: Recording) -> str:
    """A fingerprint of all that the records depend on."""
    options, netlist = session.options, write_netlist(replace(session.circuit, title=""))
    digests = (sheet.digest() for sheet in recording.sheets)
    stated = repr(sorted(options.stated - {"method"}))
    return fingerprint(*digests, repr(options), stated, netlist, recording.slots.tobytes().hex())


def _publish(rows: Path, paths: list[Path]) -> None:
    """Makes the finished `rows` each of the CSV outputs."""
    for path in reversed(paths):
        if is_parquet(path) or is_json_lines(path):
            continue
        if path is paths[0] and not path.is_symlink():
            with writing(path):
                os.replace(rows, path)
        else:
            with replacing(path) as draft:
                shutil.copyfile(rows, draft)
