"""What a case asks of the machine's memory."""

from typing import Any

from lemopt.io.machine import this_machine
from lemopt.io.memory import Demand, require_memory

DATA_FINENESS = {2: 2, 3: 1.5}  # of a built-in shape's mesh for synthetic data, along each axis
PAPER_CURRENTS = {2: 11, 3: 15}


def require_room(settings: dict[str, Any], dim: int, cells: float) -> None:
    """`cells` are counted after any refinement."""
    require_memory(dim, cells, demand_of(settings, dim), this_machine())


def demand_of(settings: dict[str, Any], dim: int) -> Demand:
    problem, method = settings["problem"], settings["solver"].get("pc_type")
    facts: dict[str, Any] = {}
    if problem["kind"] == "compliance":
        facts = {"unknowns": dim, "states": len({load["case"] for load in problem["loads"]})}
    elif problem["kind"] == "electrodes":
        synthetic = 0 if problem["data"] else 2**dim
        facts = {"unknowns": 1, "states": problem["count"], "synthetic": synthetic}
    elif problem["kind"] == "kohn-vogelius":
        fineness = 2 if settings["mesh"]["file"] else DATA_FINENESS[dim]
        currents = problem["currents"]
        named = PAPER_CURRENTS[dim] if currents == "paper" else 1  # a file has at least that
        facts = {
            "unknowns": 1,
            "states": len(currents) if isinstance(currents, list) else named,
            "matrices": 2 if problem["misfit"] == "kohn-vogelius" else 1,
            "synthetic": 0 if problem["measurements"] else fineness**dim,
        }
    factorized = None if method is None else method in ("lu", "cholesky")
    return Demand(len(settings["phases"]), factorized=factorized, **facts)
