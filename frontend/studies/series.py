"""`--series`: estimates every row of a file of recorded readings, streaming in and out."""

from __future__ import annotations

import csv
import os
import shutil
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.api import options_for
from ecsim.engine.estimator import StateEstimator
from ecsim.files import check_output, inputs_of, replacing, writing
from ecsim.models.arrays import Ints
from ecsim.models.errors import InputError, Position
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.extras import require
from ecsim.netlist.syntax.source import check_readable
from ecsim.netlist.writer import one_line, write_netlist
from ecsim.reports.data import csv_line, unguarded
from ecsim.reports.findings import shortfall
from ecsim.reports.printable import Printable
from ecsim.results.outcome import Columns
from ecsim.studies.batch import BatchJob
from ecsim.studies.csv_series import CsvSeries
from ecsim.studies.spool import Spool, fingerprint
from ecsim.studies.workers import Progress, Workers
from ecsim.version import VERSION

STATE_FORMATS = (".csv", ".parquet")
_TEXTS, _NUMBERS = ("status", "method", "suspects", "reason"), ("objective", "vm_min", "vm_max")
_MOST_SUSPECTS = 1000


@dataclass
class _Snapshots(BatchJob):
    format: Any
    readings: Ints

    def __call__(self, rows: list[Any]) -> str:
        estimator = self.begin()
        template = ",%.12g" * (len(_NUMBERS) + 2 * len(self.circuit.buses)) + "\n"
        lines = []
        for row in rows:
            texts, numbers = self._solve(estimator, row)
            cells = template % tuple(numbers.tolist())
            lines.append(csv_line([self.format.time(row).replace("\n", " "), *texts])[:-1] + cells.replace("nan", ""))
        return "".join(lines)

    def _solve(self, estimator: StateEstimator, row: Any) -> tuple[list[str], Any]:
        circuit = self.circuit
        numbers = np.full(len(_NUMBERS) + 2 * len(circuit.buses), np.nan)
        try:
            values = circuit.readings.values.copy()
            values[self.readings] = self.format.values(row)
            solution = estimator.solve(values)
        except InputError as error:
            first = error.diagnostics[0]
            place = f"line {first.position.line}: " if first.position and first.position.line else ""
            return ["invalid", "", "", one_line(place + first.message)], numbers
        vm = np.abs(solution.voltage)
        numbers[: len(_NUMBERS)] = solution.objective, np.fmin.reduce(vm), np.fmax.reduce(vm)
        numbers[len(_NUMBERS) :] = np.column_stack([vm, np.degrees(np.angle(solution.voltage))]).ravel()
        suspects = " ".join(circuit.readings.names[k] for k in np.flatnonzero(solution.suspects)[:_MOST_SUSPECTS])
        return [solution.status, solution.method, suspects, shortfall(solution)], numbers


class Series(Printable):
    """The verdict on each snapshot. The states themselves are in the output file."""

    analysis = "series"

    def __init__(self, circuit: Circuit, spool: Path, constant: int, resumed: int) -> None:
        self.circuit, self.step, self.constant_readings, self.resumed = circuit, {}, constant, resumed
        count = 1 + len(_TEXTS) + len(_NUMBERS)
        with spool.open(encoding="utf-8", newline="\n") as file:
            verdicts = (line if '"' in line else ",".join(line.split(",", count)[:count]) for line in file)
            rows = [cells[:count] for cells in islice(csv.reader(verdicts), 1, None)]
        columns = list(zip(*rows))
        self.snapshots: Columns = {key: list(map(unguarded, cells)) for key, cells in zip(("time", *_TEXTS), columns)}
        for key, cells in zip(_NUMBERS, columns[1 + len(_TEXTS) :]):
            self.snapshots[key] = np.array([float(cell or "nan") for cell in cells])
        self.counts: dict[str, int] = dict(Counter(self.snapshots["status"]))
        self.method = "+".join(sorted(set(self.snapshots["method"]) - {""})) or "none"
        some = "solved" in self.counts or "partial" in self.counts
        self.status = "solved" if list(self.counts) == ["solved"] else "partial" if some else "not_converged"

    @property
    def summary(self) -> dict[str, Any]:
        found = {"counts": self.counts, "constant_readings": self.constant_readings}
        return {"iterations": None, "objective": None, "unobservable": [], **found}

    @property
    def tables(self) -> dict[str, Columns]:
        return {"snapshots": self.snapshots}


def run_series(
    circuit: Circuit,
    series: str | os.PathLike[str],
    output: str | os.PathLike[str] | Sequence[Path],
    method: str | None = None,
    *,
    resume: bool = True,
    jobs: int = 1,
    scheduler: str | None = None,
    progress: Progress | None = None,
    **options: object,
) -> Series:
    """Reads and writes `.csv` or `.parquet`. The output appears when the run is complete; until then the rows are
    in `OUTPUT.partial`, from which the same call goes on unless `resume` is False."""
    path, workers = Path(series), Workers(jobs, scheduler, progress)
    outputs = [Path(output)] if isinstance(output, str | os.PathLike) else list(output)
    inputs = [path, *inputs_of(circuit)]
    for target in outputs:
        if target.suffix.lower() not in STATE_FORMATS:
            raise InputError.of("the states of a series go to .csv or .parquet", Position(str(target)))
        if target.suffix.lower() == ".parquet":
            require("pyarrow", "tables", "Parquet")
        check_output(target, inputs)
    if circuit.sweep:
        raise InputError.of("a series cannot be combined with .step")
    settings = options_for(circuit, "se", {"method": method, **options})
    StateEstimator(circuit, settings).check_method()
    source = _open(path, circuit)
    count = source.count()
    if not count:
        raise InputError.of("the series has no rows", Position(str(path)))
    job = _Snapshots(circuit, settings, source.format, source.header.readings)

    names = [one_line(source.header.cells[source.header.time]) or "time", *_TEXTS, *_NUMBERS]
    names += [f"{bus}.{key}" for bus in circuit.buses.names for key in ("vm", "va")]
    identity = fingerprint([path], write_netlist(replace(circuit, title="")), repr(settings), VERSION)
    spool = Spool(outputs[0], inputs)
    kept = spool.open(csv_line(names), identity, job.size, resume)
    batches = _batched(islice(source.rows(), kept, None), job.size)
    for rows in workers.map(job, batches, -(-(count - kept) // job.size)):
        spool.append(rows)
    result = Series(circuit, spool.path, len(circuit.readings) - len(source.header.readings), kept)
    _deliver(spool, outputs, names, getattr(source, "time_type", None))
    return result


def _open(path: Path, circuit: Circuit) -> Any:
    check_readable(path, None)
    with path.open("rb") as file:
        if file.read(4) != b"PAR1" and path.suffix.lower() != ".parquet":
            return CsvSeries(path, circuit)
    require("pyarrow", "tables", "Parquet")
    from ecsim.studies.parquet_series import ParquetSeries

    return ParquetSeries(path, circuit)


def _batched(rows: Iterator[Any], size: int) -> Iterator[list[Any]]:
    while batch := list(islice(rows, size)):
        yield batch


def _deliver(spool: Spool, outputs: list[Path], names: list[str], time_type: Any) -> None:
    for target in reversed(outputs):
        if target.suffix.lower() == ".parquet":
            from ecsim.studies.parquet_series import write_parquet

            with replacing(target) as draft:
                write_parquet(spool.path, draft, names, set(range(1 + len(_TEXTS))), time_type)
        elif target is outputs[0] and not target.is_symlink():
            with writing(target):
                os.replace(spool.path, target)
        else:
            with replacing(target) as draft:
                shutil.copyfile(spool.path, draft)
    spool.discard()
