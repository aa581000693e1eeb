"""PSS/E's RAW files: sections of records, told apart by their order, whose fields are told apart by theirs."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from pathlib import Path

from ecsim.formats.psse.cards import from_records
from ecsim.formats.psse.layout import REVISIONS, SECTIONS, record_layouts, section_order
from ecsim.formats.psse.records import Records, numbers
from ecsim.models.errors import Diagnostic, InputError
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.syntax.source import Source, decoded, read_bytes

CELL = re.compile(r"""\s*('[^']*'|"[^"]*"|['"/].*|[^\s,'"/]+|(?=,))\s*,?""")
_CLOSING = re.compile(r"\s*0[\s,0]*(/.*|END\b.*)?", re.IGNORECASE)
_WRITTEN_BY = re.compile(r"PSS\W*(?:R|TM)?\W*E\W*(\d\d)\b|rawd(\d\d)", re.IGNORECASE)
_TITLE_LINES = 2
_OFTEN_ABSENT = {"gne", "indmach", "sub"}  # other programs stop before these, with no Q


@dataclass(frozen=True, eq=False)
class Original:
    """A file as it was read, and the circuit that it `stated`. `lines` has the numbers of each record's lines, by kind.
    Further loads belong before the line `after_loads`, which is 0 if the file has no section for them."""

    stated: Circuit
    name: Path
    data: bytes
    text: str
    revision: int
    lines: Mapping[str, list[list[int]]]
    after_loads: int


def from_raw(path: Path) -> Circuit:
    return from_bytes(read_bytes(path), path)


def from_bytes(data: bytes, path: Path) -> Circuit:
    source = decoded(data, path)
    reader = _Reader(source)
    reader.read_sections()
    circuit = from_records(path, reader.tables(), (*source.warnings, *reader.warnings))
    original = Original(circuit, path, data, source.text, reader.revision, dict(reader.lines), reader.after_loads)
    return replace(circuit, original=original)


def _labelled(line: str, word: str) -> str:
    """The section that a closing line's comment names after `word`, if any."""
    comment = " ".join(line.upper().split())
    return next((key for key, (_, label) in SECTIONS.items() if re.search(f"{word} ({label}) DATA", comment)), "")


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source, self.warnings = source, list[Diagnostic]()
        self._lines: Iterator[tuple[int, str]] = (
            (number, line) for number, line in enumerate(source.lines, 1) if not line.lstrip().startswith("@!")
        )
        self._number, self._line, self._section = 1, "", ""
        self._rows: dict[str, list[tuple[int, list[list[str]]]]] = defaultdict(list)
        self._settings: dict[str, tuple[int, dict[str, str]]] = {}
        self.lines: dict[str, list[list[int]]] = defaultdict(list)
        self.after_loads, self._record = 0, list[int]()
        header = self._next() or []
        self._rows["caseid"].append((self._number, [header]))
        self.revision = self._revision(header)
        self._layouts = record_layouts(self.revision)
        for _ in range(_TITLE_LINES):  # which may be blank
            next(self._lines, None)

    def _error(self, message: str, hint: str = "") -> InputError:
        return InputError.of(message, self.source.position(self._number), hint)

    def _warn(self, message: str) -> None:
        self.warnings.append(Diagnostic(message, self.source.position(self._number), severity="warning"))

    def _revision(self, header: list[str]) -> int:
        if not header or header[0] not in ("", "0", "1"):
            raise self._error("this is not a PSS/E RAW file, whose first line reads like: 0, 100.0, 33")
        written = _WRITTEN_BY.search(self._line)
        stated = "".join(header[2:3]) or (written[1] or written[2] if written else "")
        if not stated:
            raise self._error("the file does not say which revision it is", "give it as the third field: 0, 100.0, 33")
        if (revision := numbers([stated])[0] // 1) not in REVISIONS:
            hint = f"save it as revision {REVISIONS[0]} to {REVISIONS[-1]}"
            raise self._error(f"revision {stated[:20]} of the RAW format is not read", hint)
        return int(revision)

    def _next(self) -> list[str] | None:
        """The cells of the next line that has any, or None at the end of the file."""
        for number, line in self._lines:
            if not (cells := CELL.findall(line.rstrip())):
                continue
            self._number, self._line = number, line
            if cells[-1][:1] == "/":
                cells.pop()
            elif (quote := cells[-1][:1]) in ("'", '"') and cells[-1].count(quote) < 2:
                raise self._error("a quote is not closed", "is the file cut short?")
            if any(cells):
                return cells
        return None

    def _at_close(self) -> bool:
        return bool(_CLOSING.fullmatch(self._line))

    def _more(self) -> list[str]:
        """A further line of a record."""
        cells = self._next()
        if cells is None or cells in (["Q"], ["q"]) or _labelled(self._line if cells == ["0"] else "", "END OF"):
            raise self._cut_short()
        self._record.append(self._number)
        return cells

    def _cut_short(self) -> InputError:
        message = f"the file ends inside its {SECTIONS[self._section][0]} data"
        return self._error(message, "is it cut short? A whole file ends with a line that holds Q")

    def read_sections(self) -> None:
        """Some programs drop empty sections, so a comment that announces one overrules the count of closing lines."""
        order, done = section_order(self.revision), set()
        waiting, announced, empty = list(order), "", True
        while (cells := self._next()) is not None:
            if cells[0].upper() == "Q" and len(cells) == 1:
                if any(re.match(r"\s*[1-9']", line) for _, line in self._lines):
                    self._warn("Q ends the data here, and the records after it are left out")
                return
            if self._at_close():
                if not empty and _labelled(self._line, "END OF") not in ("", self._section):
                    hint = "is a closing 0 missing, or is the revision on the first line wrong?"
                    raise self._error(f"the records above were read as {SECTIONS[self._section][0]} data", hint)
                if self._closes_loads(empty, announced or "".join(waiting[:1])):
                    self.after_loads = self._number
                waiting, announced, empty = waiting[1:], _labelled(self._line, "BEGIN"), True
                continue
            if empty:
                if waiting[:1] == ["system"] and cells[0].isdigit():
                    announced = "bus"
                self._section, empty = announced or "".join(waiting[:1]), False
                if self._section in done or self._section not in order:
                    raise self._error(f"revision {self.revision} has no place for these records")
                waiting = order[order.index(self._section) :]
                done.add(self._section)
            self._read_record(cells)
        if waiting and not (empty and set(waiting) <= _OFTEN_ABSENT):
            self._section = waiting[0]
            raise self._cut_short()
        if waiting:
            self._warn(f"the file ends before its {SECTIONS[waiting[0]][0]} data, with no Q; it may be cut short")

    def _closes_loads(self, empty: bool, expected: str) -> bool:
        return not self.after_loads and (expected if empty else self._section) == "load"

    def _read_record(self, cells: list[str]) -> None:
        section, start, lines = self._section, self._number, [cells]
        self._record = [start]
        self.lines[section].append(self._record)
        if section == "system":
            pairs = re.findall(r"(\w+)\s*=\s*([^\s,]+)", self._line.lower())
            self._settings[cells[0].lower()] = start, dict(pairs)
            return
        if section == "impcor":
            self._rows[section] += [(start, [[cells[0], *point]]) for point in self._correction_points(cells[1:])]
            return
        if section == "gne":
            lines = [[cells[0], self._skip_model(cells)]]
        elif section == "transformer":
            lines += [self._more() for _ in range(4 if self._count(cells, 2) else 3)]
        elif section == "indmach":
            while len(cells) < len(self._layouts[section][0]) and self._line.partition("/")[0].rstrip().endswith(","):
                cells += self._more()
        else:
            lines += [self._more() for _ in self._layouts[section][1:]]
        self._rows[section].append((start, lines))
        if section == "ntermdc":
            for kind, count in [(part, self._count(cells, k)) for k, part in enumerate(("conv", "bus", "link"), 1)]:
                for _ in range(count):
                    self._add_part(section + kind, cells[0], self._more())
        elif section == "sub":
            for kind in ("subnode", "subswd", "subterm"):
                while (part := self._more()) and not self._at_close():
                    self._add_part(kind, cells[0], part)

    def _add_part(self, kind: str, whole: str, cells: list[str]) -> None:
        self._rows[kind].append((self._number, [[whole, *cells]]))

    def _count(self, cells: list[str], index: int) -> int:
        cell = "".join(cells[index : index + 1]) or "0"
        if not re.fullmatch(r"[+-]?[0-9]{1,9}", cell):
            raise self._error(f"field {index + 1} of this {SECTIONS[self._section][0]} must be a whole number")
        return abs(int(cell))

    def _skip_model(self, cells: list[str]) -> str:
        """Passes over the values of a user's own model, ten to a line, and returns its status."""
        counts = [self._count(cells, 3 + self._count(cells, 2) + k) for k in range(3)]
        status = self._more()[0]
        for _ in range(sum(math.ceil(count / 10) for count in counts)):
            self._more()
        return status

    def _correction_points(self, cells: list[str]) -> list[list[str]]:
        """Real factors on one line, or from revision 34 on complex ones, six to a line. Zeros end the table."""
        width = 3 if self.revision > 34 or (self.revision == 34 and len(cells) % 3 == 0) else 2
        while width == 3 and len(cells) % 18 == 0 and numbers(cells[-3:]).any():
            cells = cells + self._more()
        points = [cells[k : k + width] for k in range(0, len(cells), width)]
        return [point for point in points if numbers([cell or "0" for cell in point]).any()]

    def tables(self) -> dict[str, Records]:
        def table(kind: str, columns: dict[str, tuple[str, ...]], starts: list[int]) -> Records:
            return Records(kind, columns, len(starts), lambda row: self.source.position(starts[row]))

        tables = {}
        for kind, rows in self._rows.items():
            columns = {}
            for k, keys in enumerate(self._layouts[kind]):
                cells = zip_longest(*(lines[k] if k < len(lines) else () for _, lines in rows), fillvalue="")
                for place, column in enumerate(cells):
                    columns[keys[place] if place < len(keys) else f"{place - len(keys) + 1} after {keys[-1]}"] = column
            tables[kind] = table(kind, columns, [start for start, _ in rows])
        for kind, (start, pairs) in self._settings.items():
            tables.setdefault(kind, table(kind, {key: (value,) for key, value in pairs.items()}, [start]))
        return tables
