"""The keys that all kinds of design have: costs on interfaces, and symmetry."""

from lemopt.case import values as v
from lemopt.case.values import REQUIRED, Keys, Settings, at
from lemopt.sides import AXES

DESIGN_KEYS: Keys = {
    "tensions": (
        v.each(v.table({"phases": (v.each(v.tag), REQUIRED), "tension": (v.positive, REQUIRED)})),
        None,
    ),
    "symmetry": (v.each(v.choice(*AXES), single=True), None),
}


def number_pairs(settings: Settings) -> None:
    """Check the phases of each tension, and replace their names by numbers."""
    names = [phase["name"] for phase in settings["phases"]]
    for index, entry in enumerate(settings["problem"]["tensions"] or []):
        with at("problem", "tensions", index, "phases"):
            pair = [names.index(k) if k in names else k for k in entry["phases"]]
            known = len(set(pair)) == len(pair) == 2 and set(pair) <= set(range(len(names)))
            v.expect(known, "two different phases, by number or name", entry["phases"])
            entry["phases"] = pair


def given_tensions(settings: Settings) -> dict[tuple[int, int], float]:
    entries = settings["problem"]["tensions"] or []
    return {(min(e["phases"]), max(e["phases"])): e["tension"] for e in entries}
