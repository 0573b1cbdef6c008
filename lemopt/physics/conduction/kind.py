"""The case keys for boundary data."""

from pathlib import Path
from typing import Any

from lemopt.case import values as v
from lemopt.case.kind import Kind
from lemopt.case.memory import Demand
from lemopt.case.values import REQUIRED, KeyedError, Keys, PerBoundary, Settings
from lemopt.physics.synthetic import SYNTHETIC_KEYS, require_data

DATA_FINENESS = {2: 2, 3: 1.5}  # of a built-in shape's mesh for synthetic data, along each axis
PAPER_CURRENTS = {2: 11, 3: 15}


class BoundaryData(Kind):
    name = "kohn-vogelius"

    def phase_keys(self) -> Keys:
        return {
            "conductivity": (v.conductivity, REQUIRED),
            "source": (v.formula, None),
            "fit": (v.flag, None),
        }

    def problem_keys(self, folder: Path) -> Keys:
        return {
            "currents": (_currents, None),
            "measurements": (v.file_in(folder), None),
            "misfit": (v.choice("voltage", "kohn-vogelius"), None),
            "boundary_a": (v.boundaries, [1, 2]),
            "boundary_b": (v.boundaries, None),
            **SYNTHETIC_KEYS,
        }

    def complete(self, settings: Settings) -> None:
        problem = settings["problem"]
        require_data(settings, "measurements")
        problem["currents"] = problem["currents"] or "file"
        if problem["currents"] == "file" and problem["measurements"] is None:
            raise KeyedError(
                ("problem", "currents"),
                'Synthetic data need currents: "paper", or a list of formulas.',
            )
        paper = settings["optimizer"]["method"] == "paper"
        problem["misfit"] = problem["misfit"] or ("kohn-vogelius" if paper else "voltage")

    def demand(self, settings: Settings, dim: int) -> Demand:
        problem, currents = settings["problem"], settings["problem"]["currents"]
        fineness = 2 if settings["mesh"]["file"] else DATA_FINENESS[dim]
        named = PAPER_CURRENTS[dim] if currents == "paper" else 1  # a file has at least that
        return Demand(
            len(settings["phases"]),
            unknowns=1,
            states=len(currents) if isinstance(currents, list) else named,
            matrices=2 if problem["misfit"] == "kohn-vogelius" else 1,
            synthetic=0 if problem["measurements"] else fineness**dim,
        )


def _currents(value: Any) -> Any:
    return v.choice("paper", "file")(value) if isinstance(value, str) else v.each(_current)(value)


def _current(value: Any) -> Any:
    return PerBoundary(v.mapping(v.formula)(value)) if isinstance(value, dict) else v.formula(value)


KIND = BoundaryData()
