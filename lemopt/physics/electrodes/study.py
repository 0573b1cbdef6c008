"""The electrode problem that a case describes."""

from functools import lru_cache
from typing import Any

import numpy as np

from lemopt.core.meshes import refined
from lemopt.core.simplices import Simplices
from lemopt.io.case import domain
from lemopt.io.case.reader import Case
from lemopt.io.case.study import Study
from lemopt.io.case.values import KeyedError, at
from lemopt.io.units import UNITS
from lemopt.physics.electrodes.fit import ElectrodeFit
from lemopt.physics.electrodes.layout import Electrodes
from lemopt.physics.electrodes.model import simulate_readings
from lemopt.physics.electrodes.protocol import Protocol
from lemopt.physics.electrodes.readings import aligned, read_readings
from lemopt.physics.electrodes.report import TankReport

SYNTHETIC_CONTACT = 0.1  # zσ, in electrode widths

_disc = lru_cache(maxsize=1)(Electrodes.on_disc)  # several recordings share one tank


def build(case: Case) -> Study:
    electrodes = case_electrodes(case)
    study = Study(case, electrodes.mesh)
    study.coarse_to_fine = False  # a coarser mesh would not resolve the electrodes
    sigmas = np.array([phase["conductivity"] for phase in case["phases"]])
    problem = study.problem = _fit(case, electrodes, sigmas)
    study.description.report = TankReport(
        problem, list(sigmas), study.description.names, _to_si(case, electrodes)
    )
    if not domain.has_start(case):
        study.start = problem.start()
    return study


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


def _fit(case: Case, electrodes: Electrodes, sigmas: np.ndarray) -> ElectrodeFit:
    settings = case["problem"]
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
    ratio = problem.background * _to_si(case, electrodes) / (settings["background"] or np.nan)
    if ratio > 30 or ratio < 1 / 30:
        raise KeyedError(
            ("problem", "background"),
            f"The readings give a conductivity {ratio:.3g} times this one. Are the voltages in mV "
            "for V, or the currents in mA for A? Say so under units.",
        )
    return problem


def _to_si(case: Case, electrodes: Electrodes) -> float:
    """In 2D the unit of length drops out: what the model knows is conductivity × depth."""
    metres = UNITS["length"][case["problem"]["units"]["length"]]
    return metres ** (2 - electrodes.mesh.geometric_dimension)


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
