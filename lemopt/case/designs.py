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
    with at("problem", "tensions"):
        number_phases(settings["problem"]["tensions"] or [], settings)


def number_phases(entries: list[Settings], settings: Settings) -> None:
    """Check the `phases` or the `phase` of each entry, and replace their names by numbers."""
    numbers = {phase["name"]: k for k, phase in enumerate(settings["phases"])}
    for index, entry in enumerate(entries):
        is_pair = "phases" in entry
        key, wanted = ("phases", "two different phases") if is_pair else ("phase", "a phase")
        found = [numbers.get(k, k) for k in (entry[key] if is_pair else [entry[key]])]
        known = len(set(found)) == len(found) == 1 + is_pair
        known &= all(k in range(len(numbers)) for k in found)
        with at(index, key):
            v.expect(known, f"{wanted}, by number or name", entry[key])
        entry[key] = found if is_pair else found[0]


def given_tensions(settings: Settings) -> dict[tuple[int, int], float]:
    entries = settings["problem"]["tensions"] or []
    return {(min(e["phases"]), max(e["phases"])): e["tension"] for e in entries}
