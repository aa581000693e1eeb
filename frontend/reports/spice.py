"""SPICE's formats: the solved split circuit as a deck, and results as a rawfile."""

from __future__ import annotations

import re
import time
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ecsim.engine.split_circuit import Element, SplitCircuit
from ecsim.models.errors import InputError
from ecsim.netlist.writer import number, one_line
from ecsim.results.base import BaseResult


def spice_names(names: Iterable[str]) -> list[str]:
    """Names that no simulator can take for anything else, and that stay distinct."""
    found: dict[str, None] = {}
    for name in names:
        stem = safe = re.sub(r"[^a-z0-9_]", "_", name.lower())
        count = 1
        while safe in found:
            count += 1
            safe = f"{stem}_{count}"
        found[safe] = None
    return list(found)


def deck(circuit: SplitCircuit, title: str) -> str:
    stems = spice_names(circuit.nodes)
    nodes = [[*(f"{stem}_{side}" for stem in stems), "0"] for side in "ri"]
    lines = [
        f"ecsim: {_comment(title)}",  # the prefix keeps a simulator from reading a title as a command
        "* The solved split circuit, in per unit. Node B_r holds the real part of bus B's voltage, B_i the imaginary.",
        "* Resistors are conductances within one circuit; G sources couple the two.",
        *(f"* {stem} is {_comment(name)}" for stem, name in zip(stems, circuit.nodes) if stem != name.lower()),
    ]
    count = 0
    for description, elements in circuit.groups.items():
        lines.append(f"* {_comment(description)}")
        for element in elements:
            for letter, rest in _cards(element, nodes):
                count += 1
                lines.append(f"{letter}{count} {rest}")
    return "\n".join([*lines, ".op", ".end", ""])


def _comment(text: str) -> str:
    """A backslash at the end of a line would join the next line to it."""
    return one_line(text).replace("\\", "/")


def _cards(element: Element, nodes: list[list[str]]) -> Iterator[tuple[str, str]]:
    value = complex(element.value)
    control = element.control or (element.plus, element.minus)
    for side, sign in ((0, -1), (1, 1)):
        own, other = nodes[side], nodes[1 - side]
        ends = f"{own[element.plus]} {own[element.minus]}"
        if element.kind != "Y":
            yield element.kind, f"{ends} DC {number((value.real, value.imag)[side])}"
            continue
        if 1e-9 < value.real < 1e3 and not element.control:  # some simulators round resistances outside this range
            yield "R", f"{ends} {number(1 / value.real)}"
        elif value.real:
            yield "G", f"{ends} {own[control[0]]} {own[control[1]]} {number(value.real)}"
        if value.imag:
            yield "G", f"{ends} {other[control[0]]} {other[control[1]]} {number(sign * value.imag)}"


def rawfile(results: Sequence[BaseResult]) -> str:
    """ASCII, with a plot for each analysis, whose points are the `.step` points. An unknown value is nan."""
    if "buses" not in results[0].tables:
        raise InputError.of("a series cannot be written as a rawfile", hint="use .csv or .parquet")
    first = results[0]
    analyses = len(results) // len(first.circuit.sweep) if first.step and first.circuit.sweep else len(results)
    stems, lines = spice_names(first.bus_names), []
    forms = {"vr": "v({}_r)\tvoltage", "vi": "v({}_i)\tvoltage", "vm": "vm({})\tvoltage", "va": "va({})\tphase"}
    variables = [f"{name}\tnotype" for name in spice_names(first.step)]
    variables += [form.format(stem) for stem in stems for form in forms.values()]
    # SPICE reads vm(B) as the magnitude of v(B), whatever vectors there are. A bus named 2_r must not hide v(2_r).
    halves = [f"{stem}_{side}" for stem in stems for side in "ri"]
    variables += [f"v({stem})\tvoltage" for stem in spice_names([*halves, *stems])[len(halves) :]]
    for start in range(max(analyses, 1)):
        points = results[start :: max(analyses, 1)]
        lines += [
            f"Title: {one_line(first.circuit.title)} ({points[0].analysis})",
            f"Date: {time.asctime()}",
            f"Plotname: {'DC transfer characteristic' if first.step else 'Operating Point'}",
            "Flags: real",
            f"No. Variables: {len(variables)}",
            f"No. Points: {len(points)}",
            "Variables:",
            *(f"\t{k}\t{variable}" for k, variable in enumerate(variables)),
            "Values:",
        ]
        for k, point in enumerate(points):
            table = point.tables["buses"]
            if nodes := point.tables.get("nodes"):
                voltage = nodes["vm"] * np.exp(1j * np.radians(nodes["va"]))
                table = nodes | {"vr": voltage.real, "vi": voltage.imag}
            buses = np.column_stack([table[key] for key in forms]).ravel()
            values = [*point.step.values(), *buses.tolist(), *table["vm"].tolist()]
            lines.append(f" {k}" + "".join(f"\t{value:.15e}\n" for value in values))
    return "\n".join(lines) + "\n"
