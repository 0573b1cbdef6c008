"""The case keys for partitions."""

from pathlib import Path

from lemopt.case.designs import DESIGN_KEYS, number_pairs
from lemopt.case.kind import Kind
from lemopt.case.memory import Demand
from lemopt.case.values import Keys, Settings
from lemopt.limits import MAX_PHASES

COLUMNS = {2: 20, 3: 80}  # that the stack of a large foam has


class Partition(Kind):
    name = "partition"
    most_phases = MAX_PHASES
    may_be_periodic = True

    def problem_keys(self, folder: Path) -> Keys:
        return DESIGN_KEYS

    def complete(self, settings: Settings) -> None:
        number_pairs(settings)

    def demand(self, settings: Settings, dim: int) -> Demand:
        return Demand(min(len(settings["phases"]), COLUMNS[dim]))


KIND = Partition()
