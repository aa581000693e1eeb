"""Finds a bus or a branch by its name, or by what the user's own model calls it."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

from ecsim.models.errors import did_you_mean
from ecsim.netlist.circuit import Circuit
from ecsim.netlist.origins import OPENDSS, PANDAPOWER, PSSE, Origin

_NUMBERED = re.compile(r"[A-Za-z]\d+")


def _folded(text: str) -> str:
    return " ".join(text.lower().split())


def _numbers(text: str) -> list[str]:
    return [digits.lstrip("0") for digits in re.findall(r"[0-9]+", text)]


def respelt(text: str, choices: Iterable[str]) -> str:
    """A hint for a slip of the pen. A name with other numbers in it is another element's, and is never offered."""
    numbers = _numbers(text[:1000])
    return did_you_mean(text, (choice for choice in choices if _numbers(choice) == numbers))


def _own_names(name: str, label: str, origin: Origin | None) -> Iterator[str]:
    """What the model that this element came from calls it. A bus has no `origin`."""
    yield label
    if origin is None:
        yield name[1:] if re.fullmatch(r"b\d+", name) else ""  # an importer's b7 is the model's bus 7
    elif origin.format == PANDAPOWER:
        yield from (origin._replace(name="").label, origin._replace(name="", side="").label, origin.name)
    elif label and origin.format in (PSSE, OPENDSS):
        yield origin.name
    elif name[1:2] == "_" or not label:
        yield name[1:].removeprefix("_")
    spelling, _, mrid = label.rpartition(" ")  # CGMES has a name as it is spelt, and then the mRID
    if spelling and name.endswith(re.sub(r"[^\w-]+", "_", spelling).strip("_-") or " "):
        yield from (spelling, mrid)


class Names:
    """Of the buses or of the branches, as `kind` says. `index` has their places by their names in lower case."""

    def __init__(self, circuit: Circuit, kind: str, names: list[str], labels: Mapping[int, str]) -> None:
        self._circuit, self.kind, self.names, self.labels = circuit, kind, names, labels
        self.index = {name.lower(): k for k, name in enumerate(names)}

    @classmethod
    def of_buses(cls, circuit: Circuit) -> Names:
        return cls(circuit, "bus", circuit.buses.names, circuit.buses.comments)

    @classmethod
    def of_branches(cls, circuit: Circuit) -> Names:
        labels = {k: text for k, text in enumerate(circuit.branch_labels) if text}
        return cls(circuit, "branch", circuit.branches.names, labels)

    @cached_property
    def _own(self) -> dict[str, list[tuple[str, int]]]:
        found = defaultdict(list)
        for k, name in enumerate(self.names):
            origin = self._circuit.branch_origins[k] if self.kind == "branch" else None
            for own in dict.fromkeys(filter(None, _own_names(name, self.labels.get(k, ""), origin))):
                found[_folded(own)].append((own, k))
        return found

    def named(self, text: str) -> int | None:
        """The one that has this name in the netlist."""
        return self.index.get(text.lower(), self.index.get(text.lower().removesuffix(".0")))

    def labelled(self, text: str) -> list[int]:
        """Those that their own model calls so. Letter case counts only where it tells them apart."""
        found = self._own.get(_folded(text)) or self._own.get(_folded(text).removesuffix(".0"), [])
        return list(dict.fromkeys([k for own, k in found if own == text] or [k for _, k in found]))

    def hint(self, text: str) -> str:
        """An importer's L8 need not be its model's line 8, so such a name is offered only for another like it."""
        own = (spelling for entries in self._own.values() for spelling, _ in entries)
        names = (name for k, name in enumerate(self.names) if k not in self.labels or not _NUMBERED.fullmatch(name))
        return respelt(text, [*(self.names if _NUMBERED.fullmatch(text) else names), *own])
