"""Reads a script with all that it redirects to, and writes out again, in full, only what the allow-list knows.

OpenDSS never sees a line of the file itself, nor the name of any file. Any list can ask it for one, as `(file=NAME)`,
so every = in a command is one that is written here.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from ecsim.formats.fields import Omissions
from ecsim.formats.opendss import paths, vocabulary
from ecsim.formats.opendss.syntax import Parameter, commands, parameters
from ecsim.formats.opendss.vocabulary import CLASSES, COMMANDS, HARMLESS, MATTERS, OPTIONS, Words
from ecsim.models.errors import InputError, Position
from ecsim.netlist import limits
from ecsim.netlist.syntax.source import Source, read_source

_VARIABLE = re.compile(r"@\w+")
_USER_MODELS = {"generator": "6", "pvsystem": "3", "storage": "3"}
_PLAIN = ("calcvoltagebases", "allocateloads", "makebuslist", "reprocessbuses", "setloadandgenkv")
_ON_ELEMENTS = ("open", "close", "enable", "disable", "setkvbase", "reconductor", "remove")
_GROWTH, _SMALL = 100, 100_000  # a script may expand to this many times its files' size, and so many characters more
_SHAPE_FILES = ("csvfile", "sngfile", "dblfile", "pqcsvfile")


def read_script(path: Path, omissions: Omissions) -> Script:
    """Load shapes count only if one holds actual powers, which the script may say after it has read them."""
    script = Script(path, omissions)
    return Script(path, omissions, shapes=True) if script.has_actual_shapes else script


class Script:
    """`commands` are for OpenDSS, and `places` say where each came from. `defined` is the place of each object, and
    `size` that of the files, each counted once. The numbers of load shapes are passed on only with `shapes`."""

    def __init__(self, path: Path, omissions: Omissions, shapes: bool = False) -> None:
        self.commands: list[str] = []
        self.places: list[tuple[Source, int]] = []
        self.defined: dict[str, tuple[Source, int]] = {}
        self.coordinates: dict[str, str] = {}  # by bus, as the keys of `.bus`
        self.omissions, self._folder = omissions, path.parent
        self._open: list[Path] = []
        self._variables: dict[str, str] = {}
        self._kind = self._name = ""  # the active object
        self._snapshot, self._shapes, self.has_actual_shapes = True, shapes, False
        self._sources: dict[Path, Source] = {}
        self.size = self._bytes = self._files = 0
        self._run(path)
        if "vsource.source" not in self.defined:
            hint = "convert the master file, which has `New Circuit` and redirects to this one"
            raise InputError.of("the script defines no circuit", Position(str(path)), hint)

    @property
    def files(self) -> tuple[Source, ...]:
        """Those that were read, without their texts. The script itself is the first."""
        return tuple(Source(source.name, "", path) for path, source in self._sources.items())

    @property
    def _at(self) -> Position:
        return self._place[0].position(self._place[1])

    def _read(self, path: Path) -> Source:
        if not (source := self._sources.get(path.resolve())):
            source = self._sources[path.resolve()] = read_source(path)
            self.size += len(source.text)
        self._spend(len(source.text))
        self._files += 1
        if self._files > limits.INCLUDES:
            raise InputError.of(f"the script reads more than {limits.INCLUDES} files", self._at)
        return source

    def _spend(self, size: int) -> None:
        self._bytes += size
        if self._bytes > limits.FILE_BYTES:
            raise InputError.of(f"the script is larger than the limit of {limits.FILE_BYTES // 2**20} MB", self._at)
        if self._bytes > _GROWTH * self.size + _SMALL:
            message = f"redirects and variables make the script more than {_GROWTH} times as long as its files"
            raise InputError.of(message, self._at)

    def _run(self, path: Path) -> None:
        source = self._read(path)
        self._open.append(path.resolve())
        self._folder = path.parent
        for line, given in commands(source.lines):
            self._place = source, line
            try:
                self._command([self._substituted(p) if "@" in p.value else p for p in given])
            except ValueError as fault:
                raise InputError.of(str(fault), self._at) from None
        self._open.pop()

    def _substituted(self, parameter: Parameter) -> Parameter:
        def value(match: re.Match[str]) -> str:
            self._spend(len(found := self._variables.get(match[0].lower(), match[0])))
            return found

        return parameter._replace(value=_VARIABLE.sub(value, parameter.value))

    def _emit(self, *words: str) -> None:
        self.commands.append(" ".join(words))
        self.places.append(self._place)

    def _leave_out(self, kind: str, name: str, why: str = "left out, which may change the solution") -> None:
        self.omissions.note(kind, [name], why, self._at)

    def _command(self, given: list[Parameter]) -> None:
        first, *rest = given
        if first.name:  # Line.L1.length=2
            target, _, key = first.name.rpartition(".")
            if target:
                self._select(target)
            self._edit("edit", [first._replace(name=key), *rest])
            return
        place = COMMANDS.place(first.value)
        verb = MATTERS + first.value if place is None else COMMANDS.words[place]
        if verb in ("new", "edit", "select", "batchedit") and rest:
            self._select(rest[0].value)
            if verb != "select":
                self._edit(verb, rest[1:])
        elif verb in ("more", "m", "~"):
            self._edit("edit", rest)
        elif verb in ("set", "solve", "solveall"):
            self._set(rest)
            if verb != "set" and self._snapshot:
                self._emit("solve")
        elif verb in ("redirect", "compile") and rest:
            self._redirect(rest[0].value, returns=verb == "redirect")
        elif verb in ("clear", "clearall"):
            self.defined, self.coordinates, self._snapshot = {}, {}, True
            self._emit("clear")
        elif verb in _PLAIN:
            self._emit(verb)
        elif verb == "reset":
            self._emit(verb, *(re.findall("^[A-Za-z]+", rest[0].value) if rest else ()))
        elif verb in _ON_ELEMENTS and rest:
            self._on_element(verb, rest)
        elif verb in ("buscoords", "latlongcoords", "setbusxy") and rest:
            self._place_buses(verb, rest)
        elif verb == "var":
            self._variables |= {p.name: p.value for p in rest}
        elif verb == "cd" and rest:
            self._folder = paths.locate(self._folder, rest[0].value) or self._folder
        elif verb[0] != HARMLESS:
            self._leave_out("command", verb.removeprefix(MATTERS)[:40])

    def _redirect(self, name: str, returns: bool) -> None:
        folder = self._folder
        path = paths.locate(folder, name) or paths.locate(folder, name + ".dss")
        if path is None:
            raise ValueError(f"there is no file '{name}' in {folder}")
        if path.resolve() in self._open:
            raise ValueError(f"'{name}' redirects to itself")
        if len(self._open) >= limits.INCLUDE_DEPTH:
            raise ValueError(f"redirects are nested more than {limits.INCLUDE_DEPTH} deep")
        self._run(path)
        self._folder = folder if returns else path.parent

    def _select(self, target: str) -> None:
        if "=" in target:
            raise ValueError(f"the name '{target[:60]}' has = in it, which OpenDSS could take for a command")
        kind, dot, name = target.lower().partition(".")
        self._kind, self._name = (kind, name) if dot else (self._kind, kind)

    def _edit(self, verb: str, given: list[Parameter]) -> None:
        """The object is always named, so that a property cannot reach another class than it was checked for."""
        target = f"{self._kind}.{self._name}"
        if self._kind == "circuit":
            self._kind, self._name, self.defined = "vsource", "source", {} if verb == "new" else self.defined
            target = target if verb == "new" else "vsource.source"
        kind, full = self._kind, f"{self._kind}.{self._name}"
        if kind in vocabulary.REFUSED_CLASSES:
            raise ValueError(f"{full} is of a class that cannot be converted")
        if kind not in CLASSES:
            if kind not in vocabulary.HARMLESS_CLASSES:
                self._leave_out("object", full)
            return
        if verb == "new" and full in self.defined:
            self._leave_out(kind, self._name, "defined twice; the second definition edits the first, as in OpenDSS")
            verb = "edit"
        elif verb == "new":
            self.defined[full] = self._place
        allowed = list(self._allowed(CLASSES[kind], given, "property"))
        user_model = _USER_MODELS.get(kind)  # its library is held back, and named; constant power stands in
        allowed = [p._replace(value="1") if (p.name, p.value) == ("model", user_model) else p for p in allowed]
        self.has_actual_shapes |= any(p.name == "useactual" and p.value[0] in "yYtT" for p in allowed)
        if kind == "loadshape" and self._shapes and any(p.name[1:] in _SHAPE_FILES for p in CLASSES[kind].named(given)):
            self._leave_out(kind, self._name, "its file is not read, though it may set the size of a load")
        values = (self._inlined(p) if "=" in p.value else self._action(p) for p in allowed)
        self._emit(verb, Parameter("", target).text, *(f"{p.name}={p.text}" for p in values if p.value))

    def _action(self, parameter: Parameter) -> Parameter:
        """With no value if it is an action that is held back."""
        if parameter.name != "action" or self._kind not in vocabulary.ACTIONS:
            return parameter
        action = vocabulary.ACTIONS[self._kind].get(parameter.value[0].lower(), "")
        if action.startswith(MATTERS):
            self._leave_out(self._kind, self._name, f"action={action[1:]} is left out, which may change the solution")
        passed = not action.startswith(MATTERS) and (self._shapes or self._kind != "loadshape")
        return Parameter("action", action if passed else "")

    def _allowed(self, words: Words, given: list[Parameter], what: str) -> Iterator[Parameter]:
        for parameter in words.named(given):
            if parameter.name[0] == MATTERS:
                self._leave_out(what, parameter.name[1:])
            elif parameter.name[0] != HARMLESS:
                yield parameter

    def _inlined(self, parameter: Parameter) -> Parameter:
        """Any list may be `(file=NAME)`."""
        request, numbers = parameters(parameter.value), ""
        if self._kind != "loadshape" or self._shapes:
            path = paths.locate(self._folder, request[0].value) if request and request[0].name == "file" else None
            numbers = paths.column(self._read(path), request) if path else ""
            if not numbers:
                self._leave_out(self._kind, self._name, f"{parameter.name}= names no text file of numbers: left out")
        return Parameter(parameter.name, numbers, True)

    def _set(self, given: list[Parameter]) -> None:
        for option in self._allowed(OPTIONS, given, "option"):
            if option.name == "datapath":
                self._folder = paths.locate(self._folder, option.value) or self._folder
            elif option.name in ("object", "element"):
                self._select(option.value)
            elif option.name in ("class", "type"):
                self._kind = option.value.lower()
            elif option.name == "mode":
                self._snapshot = option.value[0] in "sS"
                if not self._snapshot:
                    self._leave_out("mode", option.value, "not run; the netlist is the snapshot, without load shapes")
            elif "=" in option.value:
                self._leave_out("option", option.name)
            else:
                self._emit("set", f"{option.name}={option.text}")

    def _on_element(self, verb: str, given: list[Parameter]) -> None:
        if given[0].value.lower().partition(".")[0] in vocabulary.HARMLESS_CLASSES:
            return
        sound = len(given) <= 3 and all("=" not in p.value and re.fullmatch(r"\w*", p.name) for p in given)
        if verb in vocabulary.PASTED:
            given = list(vocabulary.PASTED[verb].named(given))
            sound = all(p.name[0] != MATTERS and re.fullmatch(r"[\w.#&+-]+", p.value) for p in given)
        if not sound:
            self._leave_out("command", verb)
        else:
            self._emit(verb, *(f"{p.name}={p.text}" if p.name else p.text for p in given))

    def _place_buses(self, verb: str, given: list[Parameter]) -> None:
        if verb == "setbusxy":
            keys = {p.name[:1] or key: p.value for key, p in zip("bxy", given)}
            found = paths.coordinates(Source("", " ".join(keys.get(key, "") for key in "bxy")))
        elif path := paths.locate(self._folder, given[0].value):
            found = paths.coordinates(self._read(path))
        else:
            self._leave_out("file", given[0].value, "not found, so its coordinates are left out")
            return
        for bus, (first, second) in found.items():
            on_earth = verb == "latlongcoords" and abs(first) <= 90 and abs(second) <= 180
            self.coordinates[bus] = f"lon={second!r} lat={first!r}" if on_earth else f"x={first!r} y={second!r}"
