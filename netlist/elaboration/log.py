"""Collects a netlist's diagnostics, so that one pass reports them all."""

from __future__ import annotations

from ecsim.models.errors import Diagnostic, InputError, Position
from ecsim.netlist import limits


class Log:
    def __init__(self) -> None:
        self._entries: dict[tuple[Position | None, str], Diagnostic] = {}
        self.errors = 0

    def error(self, message: str, position: Position | None, hint: str = "", trail: tuple[str, ...] = ()) -> None:
        if (position, message) not in self._entries:
            self._entries[position, message] = Diagnostic(message, position, hint, "error", trail)
            self.errors += 1
        if self.errors >= limits.ERRORS:
            raise InputError([*self.diagnostics, Diagnostic(f"stopped after {limits.ERRORS} errors")])

    def warn(self, message: str, position: Position | None, hint: str = "", trail: tuple[str, ...] = ()) -> None:
        if len(self._entries) - self.errors < limits.ERRORS:
            self._entries.setdefault((position, message), Diagnostic(message, position, hint, "warning", trail))

    def refuse(
        self, message: str, position: Position | None, hint: str = "", trail: tuple[str, ...] = ()
    ) -> InputError:
        """The error to raise for a fault after which reading cannot go on."""
        self.error(message, position, hint, trail)
        return InputError(self.diagnostics)

    def raise_errors(self) -> None:
        if self.errors:
            raise InputError(self.diagnostics)

    @property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        def place(entry: Diagnostic) -> tuple[str, int, int]:
            at = entry.position
            return (at.file, at.line, at.column) if at else ("", 0, 0)

        return tuple(sorted(self._entries.values(), key=place))
