"""Reads the fenced blocks of the README and docs, and compares what a page shows with what was printed."""

import re
from dataclasses import dataclass

from support import ROOT

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
_FENCE = re.compile(r"^```(\w*)(?: (file|append)=(\S+))?\n(.*?)^```$", re.MULTILINE | re.DOTALL)
_NUMBER = re.compile(r"(-?\d+\.\d+(?:e[+-]\d+)?)")


@dataclass
class Block:
    """With `file=NAME` or `append=NAME` after its language, a block is saved for the page's later commands."""

    language: str
    action: str
    file: str
    text: str

    def commands(self):
        """Of a console block: each command, its exit status, and the output shown."""
        for entry in re.split(r"(?m)^\$ ", self.text)[1:]:
            line, _, shown = entry.partition("\n")
            command, _, status = line.partition("  # exit ")
            yield command, int(status or 0), shown


def blocks(page):
    text = page.read_text("utf-8")
    found = [Block(*groups) for groups in _FENCE.findall(text)]
    assert 2 * len(found) == text.count("```"), f"{page.name} has a block that cannot be read"
    return found


def shows(shown, printed):
    """A line of three dots stands for any lines. A number may differ by rounding, and a count of iterations freely."""

    def lines(text):
        return [" ".join(line.split()) for line in re.sub(r"\d+ iterations?", "N", text).strip().splitlines()]

    def alike(one, other):
        ours, theirs = _NUMBER.split(one), _NUMBER.split(other)
        return ours[::2] == theirs[::2] and all(map(_close, ours[1::2], theirs[1::2]))

    def match(wanted, found):
        for k, line in enumerate(wanted):
            if line == "...":
                return any(match(wanted[k + 1 :], found[skip:]) for skip in range(k, len(found) + 1))
            if k >= len(found) or not alike(line, found[k]):
                return False
        return len(wanted) == len(found)

    return match(lines(shown), lines(printed))


def _close(shown, printed):
    digits, _, exponent = shown.partition(".")[2].partition("e")
    return abs(float(shown) - float(printed)) <= max(1.5 * 10.0 ** (int(exponent or 0) - len(digits)), 1e-8)
