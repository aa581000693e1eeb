"""The values of a model's measurements, and those that are `Discrete`: the states of switches and taps."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ecsim.formats.cgmes.cim import Cim
from ecsim.formats.fields import Omissions
from ecsim.models.arrays import Floats, Texts

_DOUBLE_POINT = {1: 0.0, 2: 1.0}  # IEC 61970-301 has 0 for between the two, 1 for open, 2 for closed and 3 for faulty
_SINGLE_POINT = {0: 0.0, 1: 1.0}
_ALIASES = {"open": 0.0, "opened": 0.0, "off": 0.0, "closed": 1.0, "close": 1.0, "on": 1.0}


def latest_values(cim: Cim, omissions: Omissions, kind: str) -> Any:
    """The `value` and the `accuracy` of each `Analog` or `Discrete`, by its mRID. Of several values the latest."""
    ids = cim.of_class(f"{kind}Value")
    values = pd.DataFrame({"owner": cim.texts(f"{kind}Value.{kind}", ids), "id": ids})
    values["value"] = cim.numbers(f"{kind}Value.value", ids)
    values["accuracy"] = cim.numbers("MeasurementValue.sensorAccuracy", ids)
    stamps = cim.texts("MeasurementValue.timeStamp", ids)
    values["time"] = pd.to_datetime(stamps, errors="coerce", utc=True, format="ISO8601")
    qualities = cim.pointing("MeasurementValueQuality.MeasurementValue", ids)
    good = cim.texts("Quality61850.validity", qualities, "GOOD") == "GOOD"
    good &= ~cim.flags("Quality61850.test", qualities, False) & ~cim.flags("Quality61850.failure", qualities, False)
    omissions.note(kind, cim.names(values["owner"][~good]), "has a value of doubtful quality, which is left out")
    values["value"] = values["value"].where(good & np.isfinite(values["value"]))
    values = values.assign(given=values["value"].notna()).sort_values(["given", "time"], na_position="first")
    several = values["owner"][values["given"] & values["owner"].duplicated(keep="last")]
    omissions.note(kind, cim.names(several), "has several values, of which the latest is taken")
    return values.drop_duplicates("owner", keep="last").set_index("owner")[["value", "accuracy"]].astype(float)


def terminals_of(cim: Cim, ids: list[str]) -> Texts:
    """CIM 16 calls a measurement's terminal by its parent class."""
    stated = cim.texts("Measurement.Terminal", ids)
    return np.where(stated == "", cim.texts("Measurement.ACDCTerminal", ids), stated)


@dataclass(frozen=True, eq=False)
class Discretes:
    """Tables of a `value`, or NaN, and a `tag`. `states` is by a switch's mRID, with 1 for closed, and `positions` by a
    tap changer's. A measurement whose raw values a series could not give as they are has no tag."""

    states: Any
    positions: Any

    @classmethod
    def read(cls, cim: Cim, omissions: Omissions) -> Discretes:
        ids = cim.of_class("Discrete")
        raw = latest_values(cim, omissions, "Discrete")["value"].reindex(ids).to_numpy(float)
        kinds = np.array([kind.lower() for kind in cim.texts("Measurement.measurementType", ids)], object)
        owners = cim.texts("Measurement.PowerSystemResource", ids)
        owners = np.where(owners == "", cim.texts("Terminal.ConductingEquipment", terminals_of(cim, ids)), owners)
        of_switch = (kinds == "switchposition") & (
            cim.texts("Switch.normalOpen", owners) + cim.texts("Switch.open", owners) != ""
        )
        changers = _tap_changers(cim, owners)
        of_tap = (kinds == "tapposition") & (changers != "")
        states, single = _states(cim, ids, np.where(of_switch, raw, np.nan))
        names = np.array(cim.names(ids), object)
        lost = np.isin(kinds, ("switchposition", "tapposition", "")) & ~of_switch & ~of_tap
        omissions.note("Discrete", names[lost], "is not of one switch or one tap changer, so it is left out")
        unclear = of_switch & np.isnan(states) & ~np.isnan(raw)
        omissions.note("Discrete", names[unclear], "says neither open nor closed, so it is left out")

        def table(rows: Any, index: Texts, values: Floats, tags: Any) -> Any:
            found = pd.DataFrame({"value": values, "tag": tags}, index)[rows]
            differ = found["value"].groupby(level=0).transform("nunique") > 1 if len(found) else []
            omissions.note("Discrete", names[rows][differ], "others of the same equipment disagree, so it is left out")
            return found.assign(value=found["value"].mask(differ) if len(found) else []).groupby(level=0).first()

        return cls(table(of_switch, owners, states, np.where(single, ids, "")), table(of_tap, changers, raw, ids))


def _tap_changers(cim: Cim, owners: Texts) -> Texts:
    """A measurement may name the transformer, which serves if that has a single tap changer."""
    ends = cim.columns.get("RatioTapChanger.TransformerEnd", {}) | cim.columns.get("PhaseTapChanger.TransformerEnd", {})
    units = pd.Series(list(ends), cim.texts("PowerTransformerEnd.PowerTransformer", ends.values()), object)
    only = units[~units.index.duplicated(keep=False)].to_dict()
    return np.array([owner if owner in ends else only.get(owner, "") for owner in owners], object)


def _states(cim: Cim, ids: list[str], raw: Floats) -> tuple[Floats, Any]:
    """1 for closed, 0 for open and else NaN; and where that is the raw value's own meaning.

    A value has the meaning that its aliases give. Otherwise it is the standard's pair of bits, unless its `maxValue` or
    the model's other switches show that it is a single bit.
    """
    aliases: dict[str, dict[float, float]] = {}
    members = cim.of_class("ValueToAlias")
    values, owners = cim.numbers("ValueToAlias.value", members), cim.texts("ValueToAlias.ValueAliasSet", members)
    for owner, value, name in zip(owners, values, cim.names(members)):
        aliases.setdefault(owner, {})[value] = _ALIASES.get(name.lower(), np.nan)
    highest = np.nan_to_num(cim.numbers("Discrete.maxValue", ids), nan=1 if 0 in raw and not (raw > 1).any() else 3)
    sets = cim.texts("Discrete.ValueAliasSet", ids)
    codes: list[Any] = [
        aliases.get(k) or (_SINGLE_POINT if top == 1 else _DOUBLE_POINT) for k, top in zip(sets, highest)
    ]
    states = np.array([code.get(value, np.nan) for code, value in zip(codes, raw.tolist())], float)
    return states, np.array([code == _SINGLE_POINT for code in codes], bool)
