"""What a file is read into, and what the user has said about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lemopt.eit.model.protocol import Protocol
from lemopt.eit.sources import Unstated
from lemopt.errors import InputError, suggestion, warn
from lemopt.formats.units import UNITS


@dataclass(frozen=True, eq=False)
class Recording:
    protocol: Protocol
    frames: np.ndarray  # frames × readings, in volts, perhaps complex


@dataclass(frozen=True)
class Request:
    """`protocols` are those that voltages alone may follow; their lengths tell them apart."""

    path: Path
    count: int
    protocols: Sequence[Protocol] = ()
    first_electrode: int | None = None
    voltage_unit: str = Unstated("V")
    current_unit: str = Unstated("A")
    current: float = 1.0  # in that unit, where the file gives none
    variable: str | None = None
    column: int | str | None = None
    injections: str | None = None
    measurements: str | None = None
    sign: int | None = None  # −1 negates the voltages

    def factor(self, quantity: str, own: str = "", usual: str = "") -> float:
        """To volts or amperes: by the file's `own` unit, the user's, or the format's `usual`."""
        given = self.voltage_unit if quantity == "voltage" else self.current_unit
        if isinstance(given, Unstated):
            return self._si(quantity, own or usual or given)
        if own and self._si(quantity, own) != self._si(quantity, given):
            warn(
                f"{self.path} gives its {quantity} in {own}, but the {quantity} unit is set to "
                f"{given}. The file's unit is used. Correct the one that is wrong."
            )
        return self._si(quantity, own or given)

    def note_own_currents(self) -> None:
        if self.current != 1:
            warn(f"{self.path} gives its own currents, so current = {self.current:g} is not used.")

    def refuse(self, *keys: str) -> None:
        """These choices mean nothing for this kind of file."""
        for key in keys:
            if getattr(self, key) is not None:
                raise InputError(
                    f"The key {key} does not apply to a file like {self.path}. Remove it."
                )

    def _si(self, quantity: str, unit: str) -> float:
        factors = UNITS[quantity]
        if unit.casefold() not in factors:
            raise InputError(
                f"{self.path}: the {quantity} unit {unit!r} is not known. "
                f"{suggestion(unit, factors)}"
            )
        return factors[unit.casefold()]
