"""Faults in a net's tables, named by table and index before pandapower trips over them or passes them by."""

from __future__ import annotations

from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.fields import in_use
from ecsim.formats.pandapower.schema import BUS_COLUMNS, TABLES, in_service
from ecsim.models.arrays import Mask
from ecsim.models.errors import Diagnostic, InputError, Position, name_some

SWITCHED = {"b": "bus", "l": "line", "t": "trafo", "t3": "trafo3w"}
_LARGEST = 1e15
_PHASES = "p_a_mw p_b_mw p_c_mw q_a_mvar q_b_mvar q_c_mvar scaling"
_WARD = "ps_mw qs_mvar pz_mw qz_mvar"
# The numbers that a row in service needs: those of any sign, and those above zero.
_NUMBERS = {
    "bus": ("", "vn_kv"),
    "line": ("length_km r_ohm_per_km x_ohm_per_km c_nf_per_km g_us_per_km", "parallel"),
    "trafo": ("vk_percent vkr_percent pfe_kw i0_percent shift_degree", "sn_mva vn_hv_kv vn_lv_kv parallel df"),
    "trafo3w": (
        "vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent vkr_mv_percent vkr_lv_percent pfe_kw i0_percent "
        "shift_mv_degree shift_lv_degree",
        "sn_hv_mva sn_mv_mva sn_lv_mva vn_hv_kv vn_mv_kv vn_lv_kv",
    ),
    "impedance": ("rft_pu xft_pu rtf_pu xtf_pu gf_pu bf_pu gt_pu bt_pu", "sn_mva"),
    "load": ("p_mw q_mvar scaling", ""),
    "sgen": ("p_mw q_mvar scaling", ""),
    "storage": ("p_mw q_mvar scaling", ""),
    "motor": ("pn_mech_mw loading_percent scaling", "cos_phi efficiency_percent"),
    "gen": ("p_mw scaling", "vm_pu"),
    "ext_grid": ("va_degree", "vm_pu"),
    "shunt": ("p_mw q_mvar step", ""),
    "ward": (_WARD, ""),
    "xward": (f"{_WARD} r_ohm x_ohm", "vm_pu"),
    "asymmetric_load": (_PHASES, ""),
    "asymmetric_sgen": (_PHASES, ""),
    "dcline": ("p_mw loss_percent loss_mw", "vm_from_pu vm_to_pu"),
}
# Those that may be blank.
_OPTIONAL = {
    "bus": "min_vm_pu max_vm_pu",
    "line": "df max_i_ka r0_ohm_per_km x0_ohm_per_km c0_nf_per_km",
    "trafo": "tap_neutral tap_pos tap_step_percent tap_step_degree tap_dependency_table vk0_percent vkr0_percent "
    "mag0_percent mag0_rx si0_hv_partial rn_ohm xn_ohm",
    "ext_grid": "s_sc_max_mva rx_max x0x_max r0x0_max",
    "shunt": "vn_kv",
}
_FLAGS = {"switch": ("closed",), "gen": ("in_service", "slack"), "measurement": ()}
_OTHER_COLUMNS = {
    "switch": "element et z_ohm",
    "measurement": "measurement_type element_type element value std_dev side",
}


def numbers(table: pd.DataFrame, column: str) -> Any:
    """NaN wherever there is no number, or no such column."""
    if column not in table:
        return np.full(len(table), np.nan)
    return pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)


def check(net: Any, at: Position) -> None:
    """Each stage relies on the one before it."""
    for stage in (_shapes, _flags, _values):
        if messages := list(stage(net)):
            raise InputError([Diagnostic(message, at) for message in messages])


def _filled(net: Any) -> Iterator[tuple[str, pd.DataFrame]]:
    return ((key, net[key]) for key in TABLES if key in net and len(net[key]))


def _fault(key: str, table: pd.DataFrame, rows: Mask, message: str) -> Iterator[str]:
    if rows.any():
        yield f"{key} {name_some(map(str, table.index[rows]))}: {message}"


def _shapes(net: Any) -> Iterator[str]:
    for key in ("sn_mva", "f_hz"):
        if not (isinstance(net[key], Real) and 0 < float(net[key]) < _LARGEST):
            yield f"the net's {key} must be a number above 0, not {net[key]!r}"
    if not isinstance(net.get("user_pf_options") or {}, dict):
        yield "the net's user_pf_options must be a mapping"
    if not len(net.bus):
        yield "the net has no buses"
    for key, table in _filled(net):
        needed = " ".join([*_NUMBERS.get(key, ()), _OTHER_COLUMNS.get(key, "")]).split()
        needed += [*_FLAGS.get(key, ("in_service",)), *BUS_COLUMNS.get(key, ())]
        if missing := [column for column in needed if column not in table]:
            yield f"the table {key} has no column {name_some(missing)}"
        index = numbers(table.index.to_frame(name="index"), "index")
        yield from _fault(key, table, ~((index >= 0) & (index % 1 == 0)), "the index is not a whole number from 0 up")
        yield from _fault(key, table, table.index.duplicated(), "this index is used twice")


def _flags(net: Any) -> Iterator[str]:
    for key, table in _filled(net):
        for column in _FLAGS.get(key, ("in_service",)):
            known = table[column].astype(object).isin([True, False]).to_numpy()
            yield from _fault(key, table, ~known, f"{column} is neither true nor false")


def _values(net: Any) -> Iterator[str]:
    for key, table in _filled(net):
        for column in BUS_COLUMNS.get(key, ()):
            yield from _fault(key, table, ~_among(table, column, net.bus), f"its {column} is not in the bus table")
        live = in_service(table) | (key == "bus")
        signed, positive = (columns.split() for columns in _NUMBERS.get(key, ("", "")))
        for column in signed + positive:
            values = numbers(table, column)
            usable = np.abs(values) < _LARGEST
            yield from _fault(key, table, live & ~usable, f"{column} is not a usable number")
            if column in positive:
                yield from _fault(key, table, live & usable & (values <= 0), f"{column} must be above 0")
            if column.startswith("vkr_"):
                whole = column.replace("vkr", "vk")
                above = np.abs(values) > np.abs(numbers(table, whole))
                yield from _fault(key, table, live & above, f"{column} is above {whole}")
    switch = net.switch
    if len(switch):
        yield from _fault("switch", switch, ~switch.et.isin(list(SWITCHED)).to_numpy(), "et is not b, l, t or t3")
        for kind, key in SWITCHED.items():
            # A closed switch on a branch does nothing, so it may outlive its branch.
            acts = (switch.et == kind).to_numpy() & (switch.closed.to_numpy(bool) == (kind == "b"))
            lost = acts & ~_among(switch, "element", net[key])
            yield from _fault("switch", switch, lost, f"its element is not in the {key} table")


def check_optional(net: Any, at: Position) -> None:
    """Makes numbers of the further columns that three phases need."""
    messages: list[str] = []
    for key, table in _filled(net):
        for column in table.columns.intersection(_OPTIONAL.get(key, "").split()):
            values = numbers(table, column)
            messages += _fault(key, table, np.isnan(values) & in_use(table[column], ()), f"{column} is not a number")
            table[column] = values
    if messages:
        raise InputError([Diagnostic(message, at) for message in messages])


def _among(table: pd.DataFrame, column: str, target: pd.DataFrame) -> Mask:
    return np.isin(numbers(table, column), target.index.to_numpy(float))


def make_regular(net: Any) -> None:
    """Gives the checked columns the types that pandapower counts on. A row out of service may lack its numbers."""
    for key, table in _filled(net):
        table.index = table.index.astype(np.int64)
        for column in _FLAGS.get(key, ("in_service",)):
            table[column] = table[column].astype(bool)
        for column in BUS_COLUMNS.get(key, ()):
            table[column] = numbers(table, column).astype(np.int64)
        signed, positive = (columns.split() for columns in _NUMBERS.get(key, ("", "")))
        for column in signed + positive:
            values = numbers(table, column)
            usable = (np.abs(values) < _LARGEST) & ((values > 0) | (column in signed))
            table[column] = np.where(usable, values, float(column in positive or column.startswith("vk_")))
    net.switch["element"] = np.nan_to_num(numbers(net.switch, "element"), nan=-1).astype(np.int64)
    net.switch["z_ohm"] = np.nan_to_num(numbers(net.switch, "z_ohm"))
    for column in net.trafo.filter(regex="^leakage_.*_ratio_hv$"):
        net.trafo[column] = np.nan_to_num(numbers(net.trafo, column), nan=0.5)
    for key in ("ext_grid", "gen", "xward"):
        net[key]["slack_weight"] = np.nan_to_num(numbers(net[key], "slack_weight"), nan=float(key == "ext_grid"))
