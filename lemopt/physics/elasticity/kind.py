"""The case keys for elastic bodies."""

from pathlib import Path

from lemopt.case import values as v
from lemopt.case.kind import Kind
from lemopt.case.memory import Demand
from lemopt.case.values import REQUIRED, KeyedError, Keys, Settings

AXES = ["x", "y", "z"]
SUPPORT_KEYS: Keys = {
    "boundary": (v.boundaries, REQUIRED),
    "where": (v.shape, None),
    "axes": (v.each(v.choice(*AXES), single=True), None),
}


class ElasticBody(Kind):
    name = "compliance"

    def phase_keys(self) -> Keys:
        return {"young": (v.positive, REQUIRED), "poisson": (v.within(-0.999, 0.4999), 0.3)}

    def problem_keys(self, folder: Path) -> Keys:
        load: Keys = {
            "boundary": (v.boundaries, REQUIRED),
            "traction": (v.vector(v.formula), REQUIRED),
            "where": (v.shape, None),
            "case": (v.whole(0), 0),
        }
        return {
            "clamped": (v.boundaries, None),
            "supports": (v.each(v.table(SUPPORT_KEYS), single=True), None),
            "loads": (v.each(v.table(load)), REQUIRED),
            "plane": (v.choice("strain", "stress"), "strain"),
        }

    def complete(self, settings: Settings) -> None:
        if not (settings["problem"]["clamped"] or settings["problem"]["supports"]):
            raise KeyedError(
                ("problem", "clamped"), "This key is missing. Name a boundary, or give supports."
            )

    def demand(self, settings: Settings, dim: int) -> Demand:
        cases = {load["case"] for load in settings["problem"]["loads"]}
        return Demand(len(settings["phases"]), unknowns=dim, states=len(cases), sharp=True)


KIND = ElasticBody()
