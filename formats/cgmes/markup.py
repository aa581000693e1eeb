"""Walks an XML document. Each one is walked before pypowsybl sees it, so one with entities never gets there."""

from __future__ import annotations

from collections.abc import Callable
from xml.parsers import expat

from ecsim.formats.cgmes.archive import Document
from ecsim.models.errors import InputError, Position

# Called as each element ends with its depth (the root's is 0), namespace, name, attributes and text.
Visitor = Callable[[int, str, str, dict[str, str], str], None]


def walk(document: Document, visit: Visitor) -> None:
    """Children come before their parent. An attribute in a namespace is keyed "NAMESPACE NAME"."""
    parser = expat.ParserCreate(namespace_separator=" ")
    open_elements: list[dict[str, str]] = []
    text: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        open_elements.append(attributes)
        text.clear()

    def end(tag: str) -> None:
        attributes, (namespace, _, name) = open_elements.pop(), tag.rpartition(" ")
        visit(len(open_elements), namespace, name, attributes, "".join(text).strip())
        text.clear()

    def refuse_doctype(*declaration: object) -> None:
        message = "XML with a DOCTYPE is refused, since its entities can read other files or expand without end"
        raise InputError.of(message, Position(document.name, parser.CurrentLineNumber), "a grid model needs none")

    parser.buffer_text = True
    parser.StartElementHandler, parser.EndElementHandler, parser.CharacterDataHandler = start, end, text.append
    parser.StartDoctypeDeclHandler = refuse_doctype
    try:
        parser.Parse(document.data, True)
    except expat.ExpatError as error:
        at = Position(document.name, error.lineno, error.offset + 1)
        raise InputError.of(f"this XML is damaged or cut short: {expat.ErrorString(error.code)}", at) from None
    except (LookupError, ValueError) as error:
        raise InputError.of(f"cannot decode this XML: {error}", Position(document.name), "save it as UTF-8") from None
