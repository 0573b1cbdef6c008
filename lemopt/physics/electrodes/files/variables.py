"""Recordings in MATLAB files."""

import re
from collections.abc import Sequence

import numpy as np

from lemopt.errors import InputError, warn
from lemopt.io.matlab import listing, read_variables
from lemopt.physics.electrodes.files.arrays import arranged, fits
from lemopt.physics.electrodes.files.recording import Recording, Request
from lemopt.physics.electrodes.protocol import Protocol

# The names in the Kuopio archives, whose currents are in mA. Those of EIDORS are in A.
INJECTIONS, MEASUREMENTS = ("Inj", "Injref", "CurrentPattern"), ("Mpat", "MeasPattern")
VOLTAGES = ("Uel", "Uelref")
MOST_CURRENT = 0.1  # A; no EIT instrument drives more
_STIMULATION = re.compile(r"(.*?)(\(\d+\))?\.stim_pattern")

Variables = dict[str, np.ndarray]


def read_matlab(request: Request) -> Recording:
    variables = read_variables(request.path)
    known = _named(variables, (request.variable,) if request.variable else VOLTAGES)
    likely = [*known, request.variable or ""][0]
    own = _from_patterns(request, variables, likely) or _from_stimulations(
        request, variables, likely
    )
    if own:
        request.note_own_currents()
    protocols = [own] if own else request.protocols
    voltages = _voltages(request, variables, protocols)
    if request.column is not None:
        if request.column not in range(1, voltages.shape[1] + 1):
            raise InputError(
                f"{request.path}: the voltages have the columns 1 to {voltages.shape[1]}, not "
                f"{request.column!r}."
            )
        voltages = voltages[:, int(request.column) - 1]
    return arranged(request, voltages * request.factor("voltage"), protocols, by_columns=True)


def _voltages(request: Request, variables: Variables, protocols: Sequence[Protocol]) -> np.ndarray:
    if request.variable:
        return _chosen(request, variables, request.variable)
    patterns = (*INJECTIONS, *MEASUREMENTS, "stim_pattern", "meas_pattern")
    found = _named(variables, VOLTAGES) or [
        name
        for name, array in variables.items()
        if name not in (*_named(variables, patterns), request.injections, request.measurements)
        and (fits(array.shape, protocols) or not protocols)
    ]
    if len(found) == 1 or "Uel" in found:
        return variables["Uel" if "Uel" in found else found[0]]
    mend = "Choose the voltages" if found else "None has the protocol's size. Check it, or choose"
    raise InputError(
        f"{request.path} holds {listing(variables)}. {mend} with "
        f'{{ file = "{request.path.name}", variable = "{(found or ["…"])[0]}" }}.'
    )


def _chosen(request: Request, variables: Variables, name: str) -> np.ndarray:
    found = [name] if name in variables else _named(variables, (name,))
    if len(found) != 1:
        raise InputError(f"{request.path} has no variable {name!r}. It holds {listing(variables)}.")
    return variables[found[0]]


def _named(variables: Variables, names: tuple[str, ...]) -> list[str]:
    """Those with one of these names, in that order, at the top or within a struct."""
    return [key for name in names for key in variables if key.rpartition(".")[2] == name]


def _nearest(request: Request, variables: Variables, names: list[str], voltages: str) -> str | None:
    """The first of these in the innermost struct that also has the voltages, or in the only one."""
    homes = {name: name.rpartition(".")[0] for name in names}
    around = [
        name for name in names if f".{voltages}".startswith(f".{homes[name]}.".replace("..", "."))
    ]
    if not around and len(set(homes.values())) > 1:
        raise InputError(
            f"{request.path} has several sets of patterns: it holds {listing(variables)}. Choose "
            "the voltages with variable, and if need be injections and measurements."
        )
    return max(around or names, key=lambda name: len(homes[name]), default=None)


def _from_patterns(request: Request, variables: Variables, voltages: str) -> Protocol | None:
    usual = ("Injref",) * voltages.endswith("Uelref") + INJECTIONS
    injections, measurements = (
        given or _nearest(request, variables, _named(variables, names), voltages)
        for given, names in ((request.injections, usual), (request.measurements, MEASUREMENTS))
    )
    if not (injections and measurements):
        if request.injections or request.measurements:
            raise InputError(f"Name both injections and measurements in {request.path}.")
        if injections or measurements:
            warn(f"{request.path}: {injections or measurements} is not read without its pair.")
        return None
    currents, senses = (
        _as_columns(request, _chosen(request, variables, name))
        for name in (injections, measurements)
    )
    unit = "mA" if _named({injections: currents}, INJECTIONS) else "A"
    currents = currents * request.factor("current", usual=unit)
    if unit == "mA" and np.abs(currents).max() > MOST_CURRENT:
        warn(
            f"{request.path}: {injections} comes to {np.abs(currents).max():.3g} A. If it is in "
            "mA, as usual, say so or leave the current's unit out."
        )
    return Protocol.from_patterns(currents, senses)


def _from_stimulations(request: Request, variables: Variables, voltages: str) -> Protocol | None:
    """EIDORS has a struct for each injection, with a row for each of its measurements."""
    found = [match for match in map(_STIMULATION.fullmatch, variables) if match]
    chosen = _nearest(request, variables, [match[1] for match in found], voltages)
    drives: list[np.ndarray] = []
    senses: list[np.ndarray] = []
    for match in (match for match in found if match[1] == chosen):
        rows = _chosen(request, variables, match[0].replace("stim_pattern", "meas_pattern")).real
        drive = _as_columns(request, variables[match[0]])[:, 0]
        senses += list(rows if rows.shape[1] == request.count else _as_columns(request, rows).T)
        drives += [drive * request.factor("current")] * (len(senses) - len(drives))
    return Protocol(drives, senses) if drives else None


def _as_columns(request: Request, patterns: np.ndarray) -> np.ndarray:
    """Electrodes × patterns. In a square, the patterns run along the axis that sums to zero."""
    if patterns.ndim != 2 or request.count not in patterns.shape:
        raise InputError(
            f"{request.path} has patterns for {len(patterns)} electrodes, but the tank has "
            f"{request.count}. Is it another tank's?"
        )
    patterns = patterns.real.astype(float)
    down, along = (np.abs(patterns.sum(axis=axis)).max() for axis in (0, 1))
    turned = patterns.shape[1] == request.count and along < 0.02 * np.abs(patterns).max() < down
    return patterns.T if turned or len(patterns) != request.count else patterns
