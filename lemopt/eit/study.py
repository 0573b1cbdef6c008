"""The electrode problem that a case describes."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from lemopt import Optimizer
from lemopt.case import domain
from lemopt.case.kind import Case
from lemopt.case.study import Study
from lemopt.case.values import KeyedError, at
from lemopt.core.simplices import Simplices
from lemopt.eit.fit.contrasts import CLASSES
from lemopt.eit.fit.misfit import ElectrodeFit, frame_of
from lemopt.eit.fit.series import Series
from lemopt.eit.fit.structure import Structure, declared
from lemopt.eit.instrument.driven import Driven
from lemopt.eit.instrument.mistakes import UnusableFrame
from lemopt.eit.instrument.signals import without_blanks
from lemopt.eit.kind import has_default_phases
from lemopt.eit.model.layout import Electrodes
from lemopt.eit.model.protocol import Protocol, at_driven_electrodes
from lemopt.eit.model.solver import simulate_readings
from lemopt.eit.recordings.arrays import VoltagesAlone
from lemopt.eit.recordings.readings import aligned, read_recording
from lemopt.eit.recordings.recording import Request
from lemopt.eit.report.reports import SeriesReport, TankReport, conductivity_to_si
from lemopt.eit.tanks import case_electrodes
from lemopt.envelope import Envelope, stack_of
from lemopt.errors import InputError, unheard, warn
from lemopt.formats.units import UNITS
from lemopt.physics.blending import Blend
from lemopt.physics.synthetic import fits_the_truth

SYNTHETIC_CONTACT = 0.1  # zσ, in electrode widths
FIRST_FRAMES = 10  # of a series, of which one must be usable

Frames = dict[int, np.ndarray]  # by their numbers


class TankStudy(Study):
    series: Series | None = None

    def optimizer(self) -> Optimizer:
        return self.series or super().optimizer()


def build(case: Case) -> Study:
    settings, electrodes = case["problem"], case_electrodes(case)
    study = TankStudy(case, electrodes.mesh)
    study.coarse_to_fine = False  # a coarser mesh would not resolve the electrodes
    sigmas = np.array([phase["conductivity"] for phase in case["phases"]])
    protocol, frames, reference = (
        recordings(settings, len(electrodes))
        if settings["data"]
        else _simulated(study, sigmas, len(electrodes))
    )
    materials: dict[str, Any] = {
        "contrasts": sigmas[1:] / sigmas[0],
        "unknown": [k for k, phase in enumerate(case["phases"]) if phase["fit"]],
    }
    fit = partial(
        _first_problem,
        frames,
        electrodes,
        protocol,
        reference=reference,
        drift=settings["drift"] is not False,
        driven=_use_of_driven(study, protocol),
        solver_options=case["solver"],
        **({"contrasts": CLASSES} if has_default_phases(case.settings) else materials),
    )
    structure: Structure = 1.0
    if settings["structure"] is not None and settings["data"]:
        with at("problem", "structure"):
            structure = domain.fields(settings["structure"], study.mesh)
            declared(Simplices.of(study.mesh), structure, sigmas)  # so that an error names the key
    elif settings["reference"]:
        structure = _frozen_structure(study, sigmas, fit)
    with at("problem", "data"):
        problem = fit(structure=structure)
    prepared: dict[int, np.ndarray | None] = dict.fromkeys(frames)
    for number, frame in frames.items():
        with suppress(InputError):  # the series names such a frame when its turn comes
            prepared[number] = frame_of(problem).instrument.readings(frame)
    study.problem = problem
    unit = settings["units"]["length"]
    to_si = conductivity_to_si(unit, study.mesh.geometric_dimension)
    _require_expected(problem.background * to_si, settings["background"])
    if not domain.has_start(case):
        study.start = problem.start()
    shared = (list(sigmas), study.description.names, unit, prepared)
    if len(frames) == 1:
        study.description.report = TankReport(problem, *shared)
    else:
        is_free = not (study.constraints or study.frozen or study.min_thickness)
        study.series = Series(problem, study.start, frames, study.optimizer_for, is_free)
        study.description.report = SeriesReport(study.series, *shared)
    study.description.report.prints_objective = False
    return study


def _first_problem(
    frames: Frames, electrodes: Electrodes, protocol: Protocol, **options: Any
) -> ElectrodeFit:
    """For the first frame that can be used. If none of the first few can, the set-up is wrong."""
    faults = []
    for frame in islice(frames.values(), FIRST_FRAMES):
        try:
            return ElectrodeFit(electrodes, protocol, frame, **options)
        except UnusableFrame as fault:
            faults.append(fault)
    raise faults[0]


def _frozen_structure(
    study: Study, sigmas: np.ndarray, fit: Callable[..., ElectrodeFit]
) -> Structure:
    """The frozen phases are a known structure if the reference, too, shows them."""
    frozen = {phase: shape for phase, shape in study.frozen.items() if phase}
    resumed = study.case.resumed
    if not frozen or (resumed is not None and "structure" not in resumed):
        return 1.0
    structure: Structure = frozen
    if fills_all := len(frozen) == len(sigmas) - 1:  # then those phases must also show the change
        shapes = [frozen[phase] for phase in sorted(frozen)]
        fractions = stack_of(Envelope.from_shapes(study.mesh, shapes)).fractions
        structure = Simplices.of(study.mesh).cell_function(Blend(sigmas / sigmas[0])(fractions.T))
    with at("problem", "data"), unheard():
        with_it, without = (frame_of(fit(structure=s)).instrument for s in (structure, 1.0))
    if with_it.mismatch > without.mismatch / 2:
        return 1.0
    study.description.identity["structure"] = "frozen"
    if fills_all:
        study.frozen = {phase: shape for phase, shape in study.frozen.items() if not phase}
    return structure


def _use_of_driven(study: Study, protocol: Protocol) -> Driven:
    """A run that began with its readings at driven electrodes unchecked keeps them all."""
    case, wanted = study.case, study.case["problem"]["driven"] is not False
    if not at_driven_electrodes(protocol).any():
        return True
    if case.resumed is not None and "driven" not in case.resumed:
        return "always"
    study.description.identity["driven"] = "checked" if wanted else "left out"
    return wanted


def _require_expected(found: float, expected: float | None) -> None:
    if expected and not 1 / 30 <= found / expected <= 30:
        raise KeyedError(
            ("problem", "background"),
            f"The readings give a conductivity {found / expected:.3g} times this one. Are the "
            "voltages in mV for V, or the currents in mA for A? Set problem.units.",
        )


def recordings(settings: dict[str, Any], count: int) -> tuple[Protocol, Frames, np.ndarray | None]:
    """The protocol, the data and the reference, in volts and amperes."""
    with at("problem", "protocol"):
        named = _named_protocols(settings, count) if settings["protocol"] else []

    def read(key: str, other: str) -> tuple[Protocol, Frames]:
        try:
            return _read(settings, settings[key], count, named)
        except VoltagesAlone:  # then they follow the other file's patterns, as they are stored
            if not settings[other] or _paths(settings[other])[0].suffix.lower() not in (
                ".mat",
                ".npz",
            ):
                raise
            lent = _read(settings, settings[other], count, named)[0]
            return _read(settings, settings[key], count, [lent])

    with at("problem", "data"):
        protocol, frames = read("data", "reference")
    if not settings["reference"]:
        return protocol, frames, None
    with at("problem", "reference"):
        own, empty = read("reference", "data")
        rows = np.ma.masked_invalid([without_blanks(own, frame) for frame in empty.values()])
        return protocol, frames, aligned(own, rows.mean(axis=0).filled(np.nan), protocol)


def _paths(source: Any) -> list[Path]:
    paths = source["file"] if isinstance(source, dict) else source
    return [paths] if isinstance(paths, Path) else paths


def _read(
    settings: dict[str, Any], source: Any, count: int, named: list[Protocol]
) -> tuple[Protocol, Frames]:
    paths, choices = _paths(source), dict(source) if isinstance(source, dict) else {}
    numbers = choices.get("frames")
    choices = {key: value for key, value in choices.items() if key not in ("file", "frames")}
    choices |= {f"{name}_unit": settings["units"][name] for name in ("voltage", "current")}
    choices |= {key: settings[key] for key in ("first_electrode", "current", "sign")}
    request = Request(paths[0], count, named, **choices)
    recording = read_recording(request, paths)
    if max(numbers := numbers or range(len(recording.frames))) >= len(recording.frames):
        raise InputError(
            f"There is no frame {max(numbers)}: they count from 0 to {len(recording.frames) - 1}."
        )
    blank = [number for number in numbers if not np.nan_to_num(recording.frames[number]).any()]
    if 0 < len(blank) < len(numbers):
        warn(
            f"{paths[0]}: {len(blank)} frames have no readings and are left out. The first of "
            f"them is frame {blank[0]}."
        )
        numbers = [number for number in numbers if np.nan_to_num(recording.frames[number]).any()]
    return recording.protocol, {number: recording.frames[number] for number in numbers}


def _named_protocols(settings: dict[str, Any], count: int) -> list[Protocol]:
    """As the case says; then with the driven electrodes the other way, as a file's size may say."""
    keys = {key: settings[key] for key in ("ordering", "measure")}
    keys["current"] = settings["current"] * UNITS["current"][settings["units"]["current"]]
    name, driven = settings["protocol"].lower(), bool(settings["driven"])
    found = [Protocol.named(name, count, driven=driven, **keys)]
    with suppress(InputError):  # with very few electrodes, every reading is at a driven one
        found.append(Protocol.named(name, count, driven=not driven, **keys))
    return found


def _simulated(study: Study, sigmas: np.ndarray, count: int) -> tuple[Protocol, Frames, np.ndarray]:
    case, settings = study.case, study.case["problem"]
    with at("problem", "protocol"):
        protocol = _named_protocols(settings, count)[0]
    fine = case_electrodes(case, fineness=2)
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
            fitted=fits_the_truth(case, study.description.identity),
            solver_options=case["solver"],
        )
        for index, values in enumerate([list(sigmas), [sigmas[0]] * len(sigmas)])
    )
    return protocol, {0: data}, reference
