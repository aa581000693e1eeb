"""The objects of a CGMES model as its files state them, for what pypowsybl does not read or does not tell."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from urllib.parse import unquote_plus

import numpy as np

from ecsim.formats.cgmes.archive import Document
from ecsim.formats.cgmes.markup import walk
from ecsim.models.arrays import Floats, Mask, Texts
from ecsim.models.errors import InputError, Position
from ecsim.netlist.syntax.source import printable

_RDF = "http://www.w3.org/1999/02/22-rdf-syntax-ns#"
_ID, _ABOUT, _RESOURCE = (f"{_RDF} {name}" for name in ("ID", "about", "resource"))
TRUE = ("true", "1")
_BOOLEANS = (
    "open normalOpen retained connected inService normallyInService controlEnabled enabled discrete ltcFlag "
    "regulationCapability regulationStatus exponentModel"
)
_ENCODING = re.compile(rb"""<\?xml[^>]*?encoding=["']([\w.-]+)""")
_AS_DIGIT = re.compile(rf"(<[\w:]+\.(?:{_BOOLEANS.replace(' ', '|')})>)\s*([01])\s*(?=</)".encode())
_IRRELEVANT_PROFILES = ("Dynamics", "DiagramLayout")


def identifier(reference: str) -> str:
    """The mRID in "_1f", "#_1f" or "urn:uuid:1f", as pypowsybl spells it."""
    bare = reference.rpartition("#")[2].removeprefix("urn:uuid:").removeprefix("_")
    return unquote_plus(bare) if "%" in bare or "+" in bare else bare


def in_plain_form(document: Document) -> Document:
    """XML allows any encoding, and 1 for true. pypowsybl reads UTF-8, and takes 1 for false."""
    data, declared = document.data, _ENCODING.match(document.data)
    encoding = declared[1].decode() if declared else "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8"
    if encoding.lower() != "utf-8":
        with suppress(LookupError, ValueError):  # the parser then says what is wrong, and where
            data = re.sub(r"\A(<\?xml[^>]*?encoding=.)[\w.-]+", r"\1UTF-8", data.decode(encoding)).encode()
    data = _AS_DIGIT.sub(lambda match: match[1] + (b"true" if match[2] == b"1" else b"false"), data)
    return Document(document.name, data)


class Cim:
    """`columns` has for each attribute, such as "Switch.open", its text by mRID. That of a reference is the target's
    mRID, and that of an enumeration its member. A network from another format has an empty one."""

    def __init__(self) -> None:
        self.classes: dict[str, str] = {}
        self.columns: defaultdict[str, dict[str, str]] = defaultdict(dict)
        self.references: set[str] = set()  # the attributes that are references
        self.enumerations: set[str] = set()
        self.contradicted: defaultdict[str, list[str]] = defaultdict(list)

    def read(self, document: Document) -> bool:
        """Adds a document's objects. Returns whether it is one that describes the grid or its state."""
        objects: list[tuple[str, str, list[tuple[str, str]]]] = []
        pending: list[tuple[str, str]] = []
        profiles: list[str] = []
        root: list[str] = []

        def visit(depth: int, namespace: str, name: str, attributes: dict[str, str], text: str) -> None:
            if depth == 2:
                pending.append((name, self._target(name, attributes[_RESOURCE]) if _RESOURCE in attributes else text))
            elif depth == 1:
                if name == "DifferenceModel":
                    raise InputError.of("this is a difference model", Position(document.name), "export the full model")
                if name == "FullModel":
                    profiles.extend(value for key, value in pending if key == "Model.profile")
                else:
                    objects.append((identifier(attributes.get(_ID) or attributes.get(_ABOUT, "")), name, pending[:]))
                pending.clear()
            elif depth == 0:
                root.append(namespace + name)

        walk(document, visit)
        if root != [f"{_RDF}RDF"]:
            return False
        if not profiles:
            raise InputError.of("this CIM file has no CGMES header that names its profile", Position(document.name))
        if all(any(word in profile for word in _IRRELEVANT_PROFILES) for profile in profiles):
            return False
        for mrid, kind, values in objects:
            self._add(mrid, kind, values)
        return True

    def _target(self, key: str, resource: str) -> str:
        member = resource.rpartition("#")[2]
        if "://" in resource and "." in member and not member.startswith("_"):
            self.enumerations.add(key)
            return member.rpartition(".")[2]
        self.references.add(key)
        return identifier(resource)

    def _add(self, mrid: str, kind: str, values: list[tuple[str, str]]) -> None:
        # The profile that names an object gives its class. The others may call it by a parent's, such as Equipment.
        if mrid not in self.classes or any(key == "IdentifiedObject.name" for key, _ in values):
            self.classes[mrid] = kind
        for key, value in dict(values).items():
            if self.columns[key].setdefault(mrid, value) != value:
                self.contradicted[key].append(mrid)

    def of_class(self, *kinds: str) -> list[str]:
        return [mrid for mrid, kind in self.classes.items() if kind in kinds]

    def texts(self, key: str, mrids: Iterable[str], default: str = "") -> Texts:
        column = self.columns.get(key, {})
        return np.array([column.get(mrid, default) for mrid in mrids], object)

    def numbers(self, key: str, mrids: Iterable[str]) -> Floats:
        return np.array([number(text) for text in self.texts(key, mrids)], float)

    def flags(self, key: str, mrids: Iterable[str], default: bool) -> Mask:
        return np.array([text.lower() in TRUE for text in self.texts(key, mrids, str(default))], bool)

    def names(self, mrids: Iterable[str]) -> list[str]:
        column = self.columns.get("IdentifiedObject.name", {})
        return [printable(column.get(mrid) or mrid) for mrid in mrids]

    def pointing(self, key: str, targets: Iterable[str]) -> Texts:
        """For each target an object whose `key` refers to it, such as a terminal's SvPowerFlow, or "" for none."""
        sources = {target: mrid for mrid, target in self.columns.get(key, {}).items()}
        return np.array([sources.get(target, "") for target in targets], object)


def number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan
