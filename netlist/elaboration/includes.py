"""The title line, `.include` and `.lib`: many files become one list of statements."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from ecsim.models import CARDS
from ecsim.models.errors import InputError, did_you_mean
from ecsim.netlist import library, limits
from ecsim.netlist.elaboration.hierarchy import card_letter
from ecsim.netlist.elaboration.log import Log
from ecsim.netlist.elaboration.scope import GROUND_NAMES
from ecsim.netlist.syntax.scanner import scan
from ecsim.netlist.syntax.source import Source, read_source
from ecsim.netlist.syntax.statements import Statement

_DIRECTIVE = re.compile(r"\s*\.[A-Za-z]+(\s|$)")
_CONTINUED = re.compile(r"(?:\s*+[*;].*+)*+\s*+\+")
_WHOLE_NETLIST = re.compile(r"^[ \t]*\.(base|pf|se|mc)\b", re.IGNORECASE | re.MULTILINE)


@dataclass
class Includer:
    log: Log
    sources: list[Source] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)
    titled: set[Source] = field(default_factory=set)  # the included files that are netlists in their own right
    _scanned: dict[Path, list[Statement]] = field(default_factory=dict)
    _includes: int = 0
    _size: int = 0

    def read(self, source: Source) -> str:
        """Gathers the statements of a top-level file and returns its title."""
        title, skip = self._title(source)
        open_files = ((source.path.resolve(), ""),) if source.path else ()
        self._expand(self._scan(source, skip), "", open_files)
        return title

    def read_cards(self, source: Source) -> None:
        """The same for a text with no title."""
        self._expand(self._scan(source, 0), "", ())

    def _title(self, source: Source) -> tuple[str, int]:
        start = len(source.text) - len(source.text.lstrip())
        number = source.text.count("\n", 0, start) + 1
        line = source.text[start:].partition("\n")[0].strip()
        if line.lower().startswith(".title "):
            return line[7:].strip(), number
        if _DIRECTIVE.match(line) or _reads_as_card(line):
            if number > 1:
                return "", 0
            self.log.warn(
                "the first line is the title, so this is not part of the circuit",
                source.position(1),
                "put a title above it",
            )
        elif line.startswith(("*", ";")) and number > 1:
            return "", 0
        return line, number

    def _scan(self, source: Source, skip: int) -> list[Statement]:
        self._size += len(source.text)
        if self._size > limits.FILE_BYTES:
            raise self.log.refuse(f"the netlist is over the limit of {limits.FILE_BYTES >> 20} MB", source.position(0))
        if source.text.count("\n") > 2 * limits.CARDS:
            raise self.log.refuse(f"the file has more than the limit of {2 * limits.CARDS:,} lines", source.position(0))
        self.sources.append(source)
        for warning in source.warnings:
            self.log.warn(warning.message, warning.position, warning.hint, source.trail)
        statements, slips, ignored = scan(source, skip)
        for slip in slips:
            self.log.error(slip.message, slip.position, slip.hint, source.trail)
        if ignored:
            self.log.warn("everything after .end is ignored", ignored, trail=source.trail)
        return statements

    def _expand(self, statements: list[Statement], section: str, open_files: tuple[tuple[Path, str], ...]) -> None:
        for statement in self._section(statements, section):
            if statement.words[0].lower() in (".include", ".inc", ".lib"):
                self._include(statement, open_files)
            else:
                self.statements.append(statement)

    def _section(self, statements: list[Statement], wanted: str) -> Iterator[Statement]:
        """The statements between `.lib wanted` and `.endl`; with no name, those outside every section."""
        current, opened = "", None
        for statement in statements:
            directive = statement.words[0].lower()
            if directive == ".lib" and _opens_section(statement):
                if opened:
                    break
                current, opened = statement.words[1].lower(), statement
            elif directive == ".endl" and opened:
                current, opened = "", None
            elif current == wanted:
                yield statement
        if opened:
            self.log.error(f"section '{current}' has no .endl", opened.at_word(), trail=opened.source.trail)

    def _include(self, statement: Statement, open_files: tuple[tuple[Path, str], ...]) -> None:
        at, trail = statement.at_word(1), statement.source.trail
        is_lib = statement.name.lower() == ".lib"
        if statement.keys or not 2 <= len(statement.words) <= 2 + is_lib:
            form = ".lib FILE SECTION" if is_lib else ".include FILE"
            self.log.error(f"the form is {form}", at, "put a name that holds blanks in quotes", trail)
            return
        section = statement.words[2].lower() if len(statement.words) == 3 else ""
        self._includes += 1
        if self._includes > limits.INCLUDES or len(self.statements) > limits.CARDS:
            limit = f"{limits.INCLUDES:,} includes or {limits.CARDS:,} cards"
            raise self.log.refuse(f"the includes grow past the limit of {limit}", at, trail=trail)
        if len(open_files) > limits.INCLUDE_DEPTH:
            raise self.log.refuse(f"includes nest deeper than the limit of {limits.INCLUDE_DEPTH}", at)
        try:
            path = _locate(statement)
            identity = Path(os.path.realpath(path))
            if identity not in self._scanned:
                source = read_source(path, (f"included from {statement.at_word()}", *trail))
        except InputError as error:
            fault = error.diagnostics[0]
            raise self.log.refuse(
                f"cannot include {statement.words[1]}: {fault.message}", at, fault.hint, trail
            ) from None
        if (identity, section) in open_files:
            raise self.log.refuse(f"include cycle: {path.name} includes itself", at, trail=trail)
        if identity not in self._scanned:
            if has_title := _starts_with_title(source):
                self.titled.add(source)
            self._scanned[identity] = self._scan(source, int(has_title))
        statements = self._scanned[identity]
        if section:
            known = [s.words[1].lower() for s in statements if s.name.lower() == ".lib" and _opens_section(s)]
            if section not in known:
                hint = did_you_mean(section, known)
                raise self.log.refuse(f"{path.name} has no section '{section}'", statement.at_word(2), hint, trail)
        self._expand(statements, section, (*open_files, (identity, section)))


def _opens_section(statement: Statement) -> bool:
    return len(statement.words) == 2 and re.fullmatch(r"[\w-]+", statement.words[1]) is not None


def _locate(statement: Statement) -> Path:
    name = statement.words[1]
    if name[0] == "<":
        if path := library.find(name.strip("<>")):
            return path
        hint = did_you_mean(name.strip("<>"), library.entries()) or "`ecsim examples` lists them"
        raise InputError.of("the standard library has no such file", hint=hint)
    return beside(statement)


def beside(statement: Statement) -> Path:
    """The file that a directive names, relative to the file in which it stands."""
    folder = statement.source.path.parent if statement.source.path else Path()
    return folder / statement.words[1].strip("\"'").replace("\\", "/").replace("\0", "")


def _starts_with_title(source: Source) -> bool:
    """An included file needs no title, so its first line is one only where it cannot be meant as a card."""
    line, _, rest = source.text.partition("\n")
    words = line.partition(";")[0].split()
    if not words or words[0][0] in ".+$*" or "=" in line or _CONTINUED.match(rest):
        return line.lower().startswith(".title ")
    letter = card_letter(words[0])
    nodes = [word for word in words[1:] if word.lower() not in ("off", *GROUND_NAMES)]
    needs_no_key = letter in ("S", "D", "V")
    if nodes and (letter == "X" or (needs_no_key and len(nodes) == len(CARDS[letter].nodes))):
        return False
    like_a_broken_card = letter in CARDS and (needs_no_key or re.search(r"[0-9]", line))
    return not like_a_broken_card or _WHOLE_NETLIST.search(rest) is not None


def _reads_as_card(line: str) -> bool:
    card = CARDS.get(line[:1].upper())
    if card is None:
        return False
    statements, _, _ = scan(Source("", line))
    if len(statements) != 1:
        return False
    words, keys = statements[0].words, [key.lower() for key in statements[0].keys]
    if not keys:
        return re.fullmatch(r"[A-Za-z]\d+", words[0]) is not None and len(words) == len(card.nodes) + 1
    return 0 <= len(words) - len(card.nodes) - 1 <= 1 and any(key in card.numbers for key in keys)
