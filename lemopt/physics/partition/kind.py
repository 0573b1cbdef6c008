"""The case keys for partitions."""

from pathlib import Path

from lemopt.case import values as v
from lemopt.case.designs import DESIGN_KEYS, number_pairs, number_phases
from lemopt.case.kind import Kind
from lemopt.case.memory import Demand
from lemopt.case.values import REQUIRED, Keys, Settings, at
from lemopt.limits import MAX_PHASES

COLUMNS = {2: 20, 3: 80}  # that the stack of a large foam has


class Partition(Kind):
    name = "partition"
    most_phases = MAX_PHASES
    may_be_periodic = True
    methods = (*Kind.methods, "flow")

    def problem_keys(self, folder: Path) -> Keys:
        wall: Keys = {"phase": (v.tag, REQUIRED), "boundary": (v.boundaries, None)}
        wall |= {"tension": (v.number, REQUIRED)}
        return DESIGN_KEYS | {"walls": (v.each(v.table(wall)), None)}

    def complete(self, settings: Settings) -> None:
        number_pairs(settings)
        with at("problem", "walls"):
            number_phases(settings["problem"]["walls"] or [], settings)

    def demand(self, settings: Settings, dim: int) -> Demand:
        return Demand(min(len(settings["phases"]), COLUMNS[dim]))


KIND = Partition()
