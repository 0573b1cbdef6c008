"""The electrode problem that a case describes."""

from functools import lru_cache, partial
from typing import Any

import numpy as np

from lemopt.core.meshes import refined
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, stack_of
from lemopt.io.case import domain
from lemopt.io.case.reader import Case
from lemopt.io.case.schema import UNITS
from lemopt.io.case.values import KeyedError, at
from lemopt.io.readings import aligned, read_readings
from lemopt.io.results import Description
from lemopt.motion.topology import components
from lemopt.problems.electrodes.fit import ElectrodeFit
from lemopt.problems.electrodes.layout import Electrodes
from lemopt.problems.electrodes.model import simulate_readings
from lemopt.problems.electrodes.protocol import Protocol

SYNTHETIC_CONTACT = 0.1  # zσ, in electrode widths

_disc = lru_cache(maxsize=1)(Electrodes.on_disc)  # several recordings share one tank


def case_electrodes(case: Case, fineness: int = 1) -> Electrodes:
    settings = case["problem"]
    if settings["tags"]:
        mesh = refined(domain.case_mesh(case), fineness - 1)
        with at("problem", "tags"):
            return Electrodes(mesh, settings["tags"])
    with at("problem", "width"):
        return _disc(
            *(settings[key] for key in ("radius", "count", "width")),
            first_angle=settings["first_angle"],
            clockwise=settings["direction"] == "clockwise",
            cells=fineness * case["mesh"]["cells"][0],
        )


def electrode_fit(case: Case, electrodes: Electrodes, description: Description) -> ElectrodeFit:
    """Build the problem, and add to the description what only electrodes have."""
    settings = case["problem"]
    sigmas = np.array([phase["conductivity"] for phase in case["phases"]])
    protocol, data, reference = recordings(case) if settings["data"] else _simulated(case, sigmas)
    with at("problem", "data"):
        problem = ElectrodeFit(
            electrodes,
            protocol,
            data,
            reference,
            contrasts=sigmas[1:] / sigmas[0],
            unknown=[k for k, phase in enumerate(case["phases"]) if phase["fit"]],
            solver_options=case["solver"],
        )
    # In 2D the unit of length drops out: what the model knows is conductivity × depth.
    to_si = UNITS["length"][settings["units"]["length"]] ** (
        2 - electrodes.mesh.geometric_dimension
    )
    ratio = problem.background * to_si / (settings["background"] or np.nan)
    if ratio > 30 or ratio < 1 / 30:
        raise KeyedError(
            ("problem", "background"),
            f"The readings give a conductivity {ratio:.3g} times this one. Are the voltages in mV "
            "for V, or the currents in mA for A? Say so under units.",
        )
    description.values = list(sigmas)
    description.electrodes = electrodes.centres()
    description.findings = partial(_findings, problem, to_si)
    return problem


def recordings(case: Case) -> tuple[Protocol, np.ndarray, np.ndarray | None]:
    """The protocol, the data and the reference, in volts and amperes."""
    settings = case["problem"]
    options = {
        "count": settings["count"],
        "protocol": _named_protocol(settings) if settings["protocol"] else None,
        "first_electrode": settings["first_electrode"],
        "voltage_unit": settings["units"]["voltage"],
        "current_unit": settings["units"]["current"],
    }
    with at("problem", "data"):
        protocol, data = read_readings(settings["data"], **options)
    if not settings["reference"]:
        return protocol, data, None
    with at("problem", "reference"):
        return protocol, data, aligned(*read_readings(settings["reference"], **options), protocol)


def _named_protocol(settings: dict[str, Any]) -> Protocol:
    with at("problem", "protocol"):
        keys = {key: settings[key] for key in ("ordering", "measure", "driven")}
        current = settings["current"] * UNITS["current"][settings["units"]["current"]]
        return Protocol.named(
            settings["protocol"].lower(), settings["count"], current=current, **keys
        )


def _simulated(case: Case, sigmas: np.ndarray) -> tuple[Protocol, np.ndarray, np.ndarray]:
    settings = case["problem"]
    protocol, fine = _named_protocol(settings), case_electrodes(case, fineness=2)
    grid = Simplices.of(fine.mesh)
    impedance = SYNTHETIC_CONTACT * (settings["width"] or 0.1 * grid.length) / sigmas[0]
    truth = domain.shaped(case, "truth", fine.mesh)
    data, reference = (
        simulate_readings(
            truth,
            values,
            fine,
            protocol,
            impedance,
            noise=settings["noise"],
            seed=2 * settings["seed"] + index,
            solver_options=case["solver"],
        )
        for index, values in enumerate([list(sigmas), [sigmas[0]] * len(sigmas)])
    )
    return protocol, data, reference


def _findings(problem: ElectrodeFit, to_si: float, phases: Envelope) -> dict[str, Any]:
    labels = [piece.phase for piece in components(stack_of(phases))]
    return {
        "objects": [labels.count(phase) for phase in range(1, len(phases))],
        "conductivities": (to_si * problem.conductivities(phases)).tolist(),
        "explained_percent": 100 * problem.explained(phases),
        "misfit_percent": 100 * problem.misfit(phases),
        "calibration_misfit_percent": 100 * problem.reference_misfit,
    }
