"""The CSV file in which a series' states collect, and from which an interrupted run goes on."""

from __future__ import annotations

import hashlib
from pathlib import Path

from ecsim.files import check_output, writing
from ecsim.models.errors import InputError, Position


def fingerprint(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode("utf-8", "replace")).hexdigest()


class Spool:
    """`OUT.partial` holds the rows so far, one to a line, and `OUT.resume` the fingerprint of their inputs."""

    def __init__(self, output: Path, inputs: list[Path]) -> None:
        self.path, self._mark = Path(f"{output}.partial"), Path(f"{output}.resume")
        for path in (self.path, self._mark):
            check_output(path, inputs)

    def open(self, heading: str, identity: str, batch: int, resume: bool) -> int:
        """Returns how many rows are kept from an earlier run: as many whole batches as it finished."""
        with writing(self.path):
            if resume and self.path.exists():
                if not self._mark.exists() or self._mark.read_bytes() != identity.encode():
                    message = "this unfinished run had another netlist, series or options"
                    raise InputError.of(message, Position(str(self.path)), "use --restart to discard it")
                if kept := self._trim(batch):
                    return kept
            self.path.unlink(missing_ok=True)
            self._mark.write_text(identity)
            self.path.write_text(heading, "utf-8", newline="")
        return 0

    def _trim(self, batch: int) -> int:
        kept = size = end = 0
        with self.path.open("r+b") as file:
            for rows, line in enumerate(file):
                size += len(line)
                if line.endswith(b"\n") and rows % batch == 0:
                    kept, end = rows, size
            file.truncate(end)
        return kept

    def append(self, rows: str) -> None:
        with writing(self.path), self.path.open("a", encoding="utf-8", newline="") as file:
            file.write(rows)

    def discard(self) -> None:
        self.path.unlink(missing_ok=True)
        self._mark.unlink(missing_ok=True)
