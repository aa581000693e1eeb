"""A power-grid-model input file as columns, in its own units. Nothing here assumes a balanced grid."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ecsim.formats.fields import Fields, Omissions
from ecsim.models.arrays import Floats, Ints, Mask
from ecsim.models.errors import InputError, Position, name_some
from ecsim.netlist.origins import PGM, Origins, origins
from ecsim.netlist.syntax.source import printable, read_source

PHASES = 3
HZ = 50.0  # the model's default; its files do not hold the frequency
_LABELS = "name extra id_reference"  # what the model's own converters add to a record
_BRANCH = "from_node to_node from_status to_status"
_TAP = "tap_side tap_pos tap_min tap_max tap_nom tap_size"
_LOAD = "node status type p_specified q_specified"
_VOLTAGE = "measured_object u_sigma u_measured u_angle_measured"
_POWER = "measured_object measured_terminal_type power_sigma p_measured q_measured p_sigma q_sigma"
_CURRENT = (
    "measured_object measured_terminal_type angle_measurement_type i_sigma i_angle_sigma i_measured i_angle_measured"
)
# The harmless attributes are those of short circuits, and of the zero sequence, which only three phases need and use.
FIELDS = {
    "node": Fields("u_rated"),
    "line": Fields(f"{_BRANCH} r1 x1 c1 tan1 i_n", "r0 x0 c0 tan0"),
    "asym_line": Fields(f"{_BRANCH} [rx]_[abcn][abcn] c_[abc][abc] c1 i_n", "c0"),
    "link": Fields(_BRANCH),
    "generic_branch": Fields(f"{_BRANCH} r1 x1 g1 b1 k theta sn"),
    "transformer": Fields(
        f"{_BRANCH} {_TAP} u1 u2 sn uk pk i0 p0 clock [up]k_min [up]k_max",
        "winding_from winding_to [rx]_grounding_* [ip]0_zero_sequence",
    ),
    "three_winding_transformer": Fields(
        f"node_[123] status_[123] u[123] sn_[123] i0 p0 clock_1[23] {_TAP} "
        "[up]k_[12][23] [up]k_[12][23]_min [up]k_[12][23]_max",
        "winding_[123] [rx]_grounding_*",
    ),
    "shunt": Fields("node status g1 b1", "g0 b0"),
    "source": Fields("node status u_ref u_ref_angle sk rx_ratio", "z01_ratio"),
    **dict.fromkeys(("sym_load", "asym_load", "sym_gen", "asym_gen"), Fields(_LOAD)),
    **dict.fromkeys(("sym_voltage_sensor", "asym_voltage_sensor"), Fields(_VOLTAGE)),
    **dict.fromkeys(("sym_power_sensor", "asym_power_sensor"), Fields(_POWER)),
    **dict.fromkeys(("sym_current_sensor", "asym_current_sensor"), Fields(_CURRENT)),
    "transformer_tap_regulator": Fields("status", "regulated_object control_side u_set u_band line_drop_*"),
    "fault": Fields("", "status fault_type fault_phase fault_object r_f x_f"),
}
_PER_PHASE = ("_specified", "_measured", "p_sigma", "q_sigma")  # endings, in an asym_ component
_LARGEST_ID = 2**31


@dataclass(frozen=True, eq=False)
class Component:
    """The records of one kind, with a list of cells for each attribute that any of them has."""

    name: str
    ids: Ints
    cells: Mapping[str, list[Any]]
    at: Position
    hz: float = HZ
    by_phase: bool = True  # whether an asym_ component's readings are still threes

    def __len__(self) -> int:
        return len(self.ids)

    def names(self, stem: str, ending: str = "") -> list[str]:
        return [f"{stem}{number}{ending}" for number in self.ids.tolist()]

    def origins(self, side: str = "") -> Origins:
        return origins(len(self), format=PGM, table=self.name, identifier=self.ids, side=side, row=np.arange(len(self)))

    def refuse(self, rows: Mask, message: str) -> None:
        if rows.any():
            raise InputError.of(f"{self.name} {name_some(map(str, self.ids[rows]))}: {message}", self.at)

    def get(self, key: str, default: Floats | float = np.nan) -> Floats:
        """A number for each record, or a row of three where the attribute has one for each phase."""
        shape = (PHASES,) if self.by_phase and self.name.startswith("asym_") and key.endswith(_PER_PHASE) else ()
        cells = self.cells.get(key, [None] * len(self))
        if shape:
            cells = [cell if isinstance(cell, list) else [cell] * PHASES for cell in cells]
        if (column := _numbers(cells, shape)) is None:
            faulty = np.array([_numbers([cell], shape) is None for cell in cells])
            self.refuse(faulty, f"{key} is not {'three numbers' if shape else 'a number'}")
        assert column is not None
        if not key.endswith(("sigma", "sk", "i_n")):
            self.refuse(in_any_phase(np.isinf(column)), f"{key} is infinite")
        return np.where(np.isnan(column), default, column)

    def need(self, key: str, rows: Mask | bool = True) -> Floats:
        column = self.get(key)
        self.refuse(in_any_phase(np.isnan(column)) & rows, f"{key} is missing")
        return column

    def positive(self, key: str) -> Floats:
        column = self.need(key)
        self.refuse(column <= 0, f"{key} is not above 0")
        return column

    def choice(self, key: str, count: int, rows: Mask | bool = True) -> Ints:
        """An enumeration, which counts from 0."""
        column = np.where(rows, self.need(key, rows), 0)
        self.refuse(~np.isin(column, range(count)), f"{key} is not a whole number from 0 to {count - 1}")
        return column.astype(int)

    def status(self, key: str = "status") -> Mask:
        return self.choice(key, 2) == 1

    def rows_in(self, ids: Ints, key: str, kind: str, rows: Mask | bool = True) -> Ints:
        """Where in `ids` the object stands that each record names."""
        named, order = self.need(key), np.argsort(ids)
        places = np.searchsorted(ids[order], named)
        self.refuse((np.append(ids[order], np.nan)[places] != named) & rows, f"{key} is not the id of a {kind}")
        return np.append(order, 0)[places]


Dataset = Mapping[str, Component]
LOADS = {"sym_load": 1, "asym_load": 1, "sym_gen": -1, "asym_gen": -1}  # the sign of what they draw
DEFAULT_SK, DEFAULT_RX = 1e10, 0.1


def in_any_phase(found: Mask) -> Mask:
    return found.any(axis=1) if found.ndim > 1 else found


def _numbers(cells: list[Any], shape: tuple[int, ...]) -> Floats | None:
    """numpy reads null as NaN, and the texts "inf" and "-inf" as the format means them."""
    try:
        column = np.array(cells, float) if cells else np.zeros((0, *shape))
    except (ValueError, TypeError, OverflowError):
        return None
    return column if column.shape[1:] == shape else None


def read_dataset(path: Path, omissions: Omissions, hz: float = HZ) -> Dataset:
    """Every known kind of component, empty where the file has none."""
    at = Position(str(path))
    data, attributes = _scenario(_document(path), at)
    dataset = {name: replace(_component(name, data.get(name, []), attributes.get(name), at), hz=hz) for name in FIELDS}
    for name, records in data.items():
        if name not in FIELDS and records:
            omissions.note("component", [printable(name)], "not known, and left out")
    ids, counts = np.unique(np.concatenate([part.ids for part in dataset.values()]), return_counts=True)
    for name, part in dataset.items():
        part.refuse(np.isin(part.ids, ids[counts > 1]), "the id is used more than once")
        cells = {printable(key): column for key, column in part.cells.items() if key not in f"id {_LABELS}".split()}
        omissions.review(name, FIELDS[name], cells, part.ids.tolist())
    regulators = dataset["transformer_tap_regulator"]
    omissions.note(regulators.name, regulators.ids[regulators.status()], "the tap is held at its tap_pos")
    if not len(dataset["node"]):
        raise InputError.of("this power-grid-model file has no node", at)
    return dataset


def _document(path: Path) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            raise InputError.of(f"the key '{printable(key)}' stands twice in one object", Position(str(path)))
        return found

    source = read_source(path)
    try:
        return json.loads(source.text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise InputError.of(f"this is not JSON: {error.msg}", source.position(error.lineno, error.colno)) from None
    except (RecursionError, ValueError):
        raise InputError.of("this JSON nests too deeply, or has a number too long", Position(str(path))) from None


def _scenario(document: Any, at: Position) -> tuple[dict[str, Any], dict[str, Any]]:
    """The records by component, and the attributes of those that are compact lists. The older form has no header."""
    data, attributes = document, dict[str, Any]()
    if isinstance(document, dict) and "data" in document:
        if (kind := document.get("type", "input")) != "input":
            message = f"this power-grid-model file holds {printable(str(kind))} data, not a grid"
            raise InputError.of(message, at, "convert the file of type 'input'")
        if stray := [printable(key) for key in document if key in FIELDS]:
            raise InputError.of(f"{name_some(stray)} stands outside 'data'", at)
        data, attributes = document["data"], document.get("attributes") or {}
    if isinstance(data, list):
        if len(data) != 1:
            raise InputError.of(f"this file holds a batch of {len(data)} scenarios, not one grid", at)
        (data,) = data
    if not isinstance(data, dict) or not isinstance(attributes, dict):
        raise InputError.of("this is not power-grid-model's input: it has no lists of components", at)
    return data, attributes


def _component(name: str, records: Any, attributes: Any, at: Position) -> Component:
    if not isinstance(records, list):
        raise InputError.of(f"{name} is not a list of records", at)
    keys = list(map(str, attributes)) if isinstance(attributes, list) else []
    if len(set(keys)) < len(keys):
        raise InputError.of(f"the attributes of {name} name one twice", at)
    for number, record in enumerate(records):
        if isinstance(record, list) and len(record) == len(keys):
            records[number] = dict(zip(keys, record))
        elif not isinstance(record, dict):
            message = f"record {number + 1} of {name} is neither an object nor a list of its {len(keys)} attributes"
            raise InputError.of(message, at)
    used = dict.fromkeys(key for record in records for key in record)
    cells = {key: [record.get(key) for record in records] for key in used}
    ids = cells.get("id", [None] * len(records))
    for number, value in enumerate(ids):
        if not isinstance(value, int | float) or not abs(value) < _LARGEST_ID or value != int(value):
            raise InputError.of(f"record {number + 1} of {name} has no whole number as its id", at)
    return Component(name, np.array(ids, int), cells, at)
