"""The case keys for partitions."""

from pathlib import Path

from lemopt.case import values as v
from lemopt.case.kind import Kind
from lemopt.case.memory import Demand
from lemopt.case.values import REQUIRED, Keys, Settings, at


class Partition(Kind):
    name = "partition"

    def problem_keys(self, folder: Path) -> Keys:
        tension = v.table({"phases": (v.each(v.tag), REQUIRED), "tension": (v.positive, REQUIRED)})
        return {"tensions": (v.each(tension), None)}

    def complete(self, settings: Settings) -> None:
        names = [phase["name"] for phase in settings["phases"]]
        for index, entry in enumerate(settings["problem"]["tensions"] or []):
            with at("problem", "tensions", index, "phases"):
                pair = [names.index(k) if k in names else k for k in entry["phases"]]
                known = len(set(pair)) == len(pair) == 2 and set(pair) <= set(range(len(names)))
                v.expect(known, "two different phases, by number or name", entry["phases"])
                entry["phases"] = pair

    def demand(self, settings: Settings, dim: int) -> Demand:
        return Demand(len(settings["phases"]))


KIND = Partition()
