"""A historian's quality flags."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from ecsim.formats.tables.cells import Cells, text_of
from ecsim.formats.tables.sheet import Sheet
from ecsim.models.arrays import Mask

_GOOD = re.compile(r"(good|ok|valid|normal|gut|gültig).*|g|true|yes|", re.DOTALL)
_CODE = re.compile(r"[0-9]{1,10}|0x[0-9a-f]{1,8}")
_OPC_GOOD = range(192, 256)  # in the lower byte


def _code(flag: str) -> int | None:
    flag = flag.removesuffix(".0")
    return int(flag, 16 if "x" in flag else 10) if _CODE.fullmatch(flag) else None


class Quality:
    """Words speak for themselves, but numbers do not: 0 is good to OPC UA and bad to OPC DA.

    So OPC DA's good codes count if the sheet has any. Otherwise its commonest code is the good one, and `note` says so.
    """

    def __init__(self, sheet: Sheet, places: Sequence[int]) -> None:
        flags: Counter[object] = Counter()
        for block in sheet.blocks() if places else ():
            flags.update(text_of(flag) if flag != flag else flag for flag in block.take(places).ravel().tolist())
        codes: Counter[int] = Counter()
        for flag, count in flags.items():
            if (code := _code(text_of(flag).lower())) is not None:
                codes[code] += count
        self._good_codes = {code for code in codes if code < 2**16 and code % 256 in _OPC_GOOD}
        self.note = ""
        if codes and not self._good_codes:
            self._good_codes = {commonest := max(codes, key=lambda code: (codes[code], code == 1, -code))}
            others = ", and the others to mean bad" if len(codes) > 1 else ""
            self.note = f"The quality code {commonest}, which is the commonest, is taken to mean good{others}."

    def _is_good(self, cell: object) -> bool:
        flag = text_of(cell).lower()
        return bool(_GOOD.fullmatch(flag)) or _code(flag) in self._good_codes

    def good(self, cells: Cells) -> Mask:
        flags = cells.ravel().tolist()
        verdicts = {flag: self._is_good(flag) for flag in set(flags)}
        return np.fromiter(map(verdicts.__getitem__, flags), bool, len(flags)).reshape(cells.shape)
