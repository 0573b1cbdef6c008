"""The case keys for heat conduction."""

from pathlib import Path
from typing import Any

from lemopt.case import values as v
from lemopt.case.designs import DESIGN_KEYS, number_pairs
from lemopt.case.kind import Kind
from lemopt.case.memory import Demand
from lemopt.case.values import REQUIRED, Keys, Settings

OBJECTIVES = ("mean-temperature", "thermal-compliance")
PART_KEYS: Keys = {
    "boundary": (v.boundaries, REQUIRED),
    "where": (v.shape, None),
    "temperature": (v.formula, 0),
    "transfer": (v.positive, None),
}


class HeatedBody(Kind):
    name = "heat"
    may_be_periodic = True
    methods = (*Kind.methods, "flow")

    def phase_keys(self) -> Keys:
        return {"conductivity": (v.conductivity, REQUIRED), "source": (v.formula, 0)}

    def problem_keys(self, folder: Path) -> Keys:
        return {
            "cooled": (v.each(_part, single=True), REQUIRED),
            "objective": (v.choice(*OBJECTIVES), OBJECTIVES[0]),
        } | DESIGN_KEYS

    def complete(self, settings: Settings) -> None:
        number_pairs(settings)

    def demand(self, settings: Settings, dim: int) -> Demand:
        return Demand(len(settings["phases"]), unknowns=1, states=1, sharp=True)


def _part(value: Any) -> dict[str, Any]:
    return v.table(PART_KEYS)(value if isinstance(value, dict) else {"boundary": value})


KIND = HeatedBody()
