"""Recordings in files of named variables: MATLAB's, and NumPy's archives."""

import re
from collections.abc import Sequence

import numpy as np

from lemopt.eit.model.protocol import Protocol
from lemopt.eit.model.shortening import Masked
from lemopt.eit.recordings.choosing import (
    Variables,
    ambiguous,
    guessed,
    recording_of,
)
from lemopt.eit.recordings.matlab import listing, read_variables
from lemopt.eit.recordings.recording import Recording, Request
from lemopt.eit.sources import Unstated
from lemopt.errors import InputError, warn
from lemopt.formats.arrays import read_archive

# The names in the Kuopio archives, whose currents are in mA. Those of EIDORS are in A.
INJECTIONS, MEASUREMENTS = ("Inj", "Injref", "CurrentPattern"), ("Mpat", "MeasPattern")
VOLTAGES = ("Uel", "Uelref")
MASKS = ("meas_select", "meas_sel")  # EIDORS flags the readings that its patterns describe
MOST_CURRENT = 0.1  # A; no EIT instrument drives more
_STIMULATION = re.compile(r"(.*?)(\(\d+\))?\.stim_pattern")


def read_workspace(request: Request) -> Recording:
    is_numpys = request.path.suffix.lower() == ".npz"
    variables, texts = (
        (read_archive(request.path), {}) if is_numpys else read_variables(request.path)
    )
    named = _named(variables, (request.variable,) if request.variable else VOLTAGES)
    near = named[0] if named else request.variable or ""  # patterns are sought near this variable
    own = _from_patterns(request, variables, near)
    own = own or _from_stimulations(request, variables, texts, near)
    if own:
        request.note_own_currents()
    protocols = [own] if own else list(request.protocols)
    mask = _mask(request, variables, request.injections or near)
    if own and mask is not None and len(own) == mask.sum() < len(mask):
        protocols = [Masked(own, mask)]
    recording = _voltages(request, variables, protocols)
    if mask is None or len(mask) != len(recording.protocol):
        return recording
    return Recording(Masked(recording.protocol[mask], mask), recording.frames[:, mask])


def _voltages(request: Request, variables: Variables, protocols: Sequence[Protocol]) -> Recording:
    if request.variable:
        return recording_of(request, _chosen(request, variables, request.variable), protocols)
    found = _named(variables, VOLTAGES)
    if len(found) == 1 or "Uel" in found:
        return recording_of(request, variables["Uel" if "Uel" in found else found[0]], protocols)
    if found:
        raise ambiguous(request, {name: variables[name] for name in found}, protocols)
    patterns = _named(
        variables, (*INJECTIONS, *MEASUREMENTS, *MASKS, "stim_pattern", "meas_pattern")
    )
    taken = {*patterns, request.injections, request.measurements}
    return guessed(request, {k: a for k, a in variables.items() if k not in taken}, protocols)


def _chosen(request: Request, variables: Variables, name: str) -> np.ndarray:
    found = [name] if name in variables else _named(variables, (name,))
    if len(found) != 1:
        raise InputError(f"{request.path} has no variable {name!r}. It holds {listing(variables)}.")
    return variables[found[0]]


def _named(variables: Variables, names: tuple[str, ...]) -> list[str]:
    """Those with one of these names, in that order, at the top or within a struct."""
    return [key for name in names for key in variables if key.rpartition(".")[2] == name]


def _nearest(request: Request, candidates: dict[str, np.ndarray], voltages: str) -> str | None:
    """The first candidate in the innermost struct that holds the voltages too.

    If no struct does, the candidates must be in one place, or be copies of each other.
    """
    homes = {name: name.rpartition(".")[0] for name in candidates}
    around = [name for name, home in homes.items() if not home or voltages.startswith(f"{home}.")]
    if around:
        return max(around, key=lambda name: len(homes[name]))
    if len(set(homes.values())) > 1 and not _all_equal(list(candidates.values())):
        raise InputError(
            f"{request.path} has several sets of patterns: {', '.join(candidates)}. Choose the "
            "voltages with variable, and if need be injections and measurements."
        )
    return next(iter(candidates), None)


def _nearest_named(
    request: Request, variables: Variables, names: tuple[str, ...], voltages: str
) -> str | None:
    return _nearest(request, {name: variables[name] for name in _named(variables, names)}, voltages)


def _all_equal(arrays: list[np.ndarray]) -> bool:
    return all(np.array_equal(array, arrays[0]) for array in arrays)


def _mask(request: Request, variables: Variables, voltages: str) -> np.ndarray | None:
    masks = {
        name: variables[name].ravel(order="F") != 0
        for name in _named(variables, MASKS)
        if np.isin(variables[name], (0, 1)).all() and variables[name].any()
    }
    name = _nearest(request, masks, voltages)
    return masks[name] if name else None


def _from_patterns(request: Request, variables: Variables, voltages: str) -> Protocol | None:
    usual = ("Injref", *INJECTIONS) if voltages.endswith("Uelref") else INJECTIONS
    injections = request.injections or _nearest_named(request, variables, usual, voltages)
    measurements = request.measurements or _nearest_named(
        request, variables, MEASUREMENTS, voltages
    )
    if not (injections and measurements):
        if request.injections and _stimulations(variables):
            return None
        if request.injections or request.measurements:
            raise InputError(f"Name both injections and measurements in {request.path}.")
        if injections or measurements:
            warn(
                f"{request.path}: {injections or measurements} is ignored, because the file needs "
                "both injection and measurement patterns."
            )
        return None
    currents, senses = (
        _as_columns(request, _chosen(request, variables, name))
        for name in (injections, measurements)
    )
    unit = "mA" if injections.rpartition(".")[2] in INJECTIONS else "A"
    currents = currents * request.factor("current", usual=unit)
    if unit == "mA" and np.abs(currents).max() > MOST_CURRENT:
        warn(
            f"{request.path}: {injections} comes to {np.abs(currents).max():.3g} A. If the file "
            "is in mA, set the current's unit to mA."
        )
    return Protocol.from_patterns(currents, senses)


def _from_stimulations(
    request: Request, variables: Variables, texts: dict[str, str], voltages: str
) -> Protocol | None:
    """EIDORS has a struct for each injection, with a row for each of its measurements."""
    stimulations = _stimulations(variables)
    if not stimulations:
        return None
    contents = {name: _content(variables, structs) for name, structs in stimulations.items()}
    name = request.injections or _nearest(request, contents, voltages)
    if name not in stimulations:
        raise InputError(
            f"{request.path} has no stimulation {name!r}. It has {', '.join(stimulations)}."
        )
    rivals = [other for other in contents if other.rpartition(".")[0] == name.rpartition(".")[0]]
    if not request.injections and not _all_equal([contents[other] for other in rivals]):
        warn(
            f"{request.path} has the stimulations {', '.join(rivals)}, and {name} is used. Choose "
            f'one, as in {{ file = "{request.path.name}", injections = "{name}" }}.'
        )
    drives, senses = [], []
    for struct in stimulations[name]:
        drive = _as_columns(request, variables[f"{struct}.stim_pattern"])[:, 0]
        rows = _chosen(request, variables, f"{struct}.meas_pattern")
        if rows.shape[1] != request.count:
            rows = _as_columns(request, rows).T
        drives += [drive] * len(rows)
        senses += list(rows.real)
    label = texts.get(f"{stimulations[name][0]}.stimulation", "")
    return Protocol(np.array(drives) * _amperes(request, name, label), senses)


def _stimulations(variables: Variables) -> dict[str, list[str]]:
    """The structs of each stimulation, as in {"stim": ["stim(1)", "stim(2)"]}."""
    found: dict[str, list[str]] = {}
    for match in filter(None, map(_STIMULATION.fullmatch, variables)):
        found.setdefault(match[1], []).append(match[0].removesuffix(".stim_pattern"))
    return found


def _content(variables: Variables, structs: list[str]) -> np.ndarray:
    """All the numbers in a stimulation's patterns, by which copies are recognized."""
    names = [f"{struct}.{kind}_pattern" for struct in structs for kind in ("stim", "meas")]
    return np.concatenate([variables[name].ravel() for name in names if name in variables])


def _amperes(request: Request, name: str, label: str) -> float:
    """EIDORS computes in amperes whatever the label says, so a label of mA may be wrong."""
    if label.casefold() != "ma":
        return request.factor("current")
    if isinstance(request.current_unit, Unstated):
        warn(
            f"{request.path}: the currents of {name} are labelled mA and are read as mA, although "
            "EIDORS reads them as amperes. The conductivities depend on it. Set the current's unit "
            "to mA or A."
        )
    return request.factor("current", usual="mA")


def _as_columns(request: Request, patterns: np.ndarray) -> np.ndarray:
    """Electrodes × patterns. In a square, the patterns run along the axis that sums to zero."""
    if patterns.ndim != 2 or request.count not in patterns.shape:
        raise InputError(
            f"{request.path} has patterns for {len(patterns)} electrodes, but the tank has "
            f"{request.count}. Is it from another tank?"
        )
    patterns = patterns.real.astype(float)
    down, along = (np.abs(patterns.sum(axis=axis)).max() for axis in (0, 1))
    turned = patterns.shape[1] == request.count and along < 0.02 * np.abs(patterns).max() < down
    return patterns.T if turned or len(patterns) != request.count else patterns
