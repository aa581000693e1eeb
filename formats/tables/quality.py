"""A historian's quality flags."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ecsim.formats.tables.cells import Cells, text_of
from ecsim.formats.tables.sheet import Sheet
from ecsim.models.arrays import Mask

_GOOD = re.compile(r"(good|ok|valid|normal|gut|gültig).*|g|true|yes", re.DOTALL)
_BAD = re.compile(r"(bad|uncertain|invalid|suspect|question|fail|error|no|stale|schlecht).*|b|false", re.DOTALL)
_OPC_GOOD = range(192, 256)  # in the lower byte


def _flag(cell: object) -> str:
    return text_of(cell).lower().removesuffix(".0")


def _plainly_good(flag: str) -> bool:
    if re.fullmatch(r"[0-9]{1,5}|0x[0-9a-f]{1,4}", flag):
        return int(flag, 16 if "x" in flag else 10) % 256 in _OPC_GOOD
    return bool(_GOOD.fullmatch(flag))


class Quality:
    """Some flags speak for themselves, but others do not: 0 is good to OPC UA and bad to OPC DA.

    If a sheet has a flag that is plainly good, all other flags are bad. If not, its commonest one that is not plainly
    bad is the good one, and `note` says so. A value with no flag is good.
    """

    def __init__(self, sheet: Sheet, places: Sequence[int]) -> None:
        self._good, self.note = {""}, ""
        flags: Counter[str] = Counter()
        for block in sheet.blocks() if places else ():
            for cell, count in Counter(block.take(places).ravel().tolist()).items():
                flags[_flag(cell)] += count
            if any(map(_plainly_good, flags)):
                return
        if unclear := [flag for flag in flags if flag and not _BAD.fullmatch(flag)]:
            self._good.add(commonest := max(unclear, key=lambda flag: (flags[flag], flag == "1", flag == "0")))
            others = ", and the others to mean bad" if len(unclear) > 1 else ""
            self.note = f"The commonest quality flag, '{commonest[:30]}', is taken to mean good{others}."

    def good(self, cells: Cells) -> Mask:
        found = cells.ravel().tolist()
        verdicts = {cell: _flag(cell) in self._good or _plainly_good(_flag(cell)) for cell in set(found)}
        return np.fromiter(map(verdicts.__getitem__, found), bool, len(found)).reshape(cells.shape)
