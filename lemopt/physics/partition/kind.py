"""The case keys for partitions."""

from pathlib import Path

from lemopt.case.designs import DESIGN_KEYS, number_pairs
from lemopt.case.kind import Kind
from lemopt.case.memory import Demand
from lemopt.case.values import Keys, Settings


class Partition(Kind):
    name = "partition"

    def problem_keys(self, folder: Path) -> Keys:
        return DESIGN_KEYS

    def complete(self, settings: Settings) -> None:
        number_pairs(settings)

    def demand(self, settings: Settings, dim: int) -> Demand:
        return Demand(len(settings["phases"]))


KIND = Partition()
