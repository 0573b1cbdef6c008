"""Finding the voltages among a file's variables, where no name tells them."""

from collections.abc import Sequence

import numpy as np

from lemopt.eit.model.protocol import Protocol, WrongLength
from lemopt.eit.model.shortening import shortened
from lemopt.eit.recordings.arrays import VoltagesAlone, arranged, disorder, fits
from lemopt.eit.recordings.matlab import listing
from lemopt.eit.recordings.recording import Recording, Request
from lemopt.errors import InputError, warn

ORDERLY = 0.8  # the most disorder of readings; unrelated numbers have 0.9 or more

Variables = dict[str, np.ndarray]


def recording_of(
    request: Request, voltages: np.ndarray, protocols: Sequence[Protocol]
) -> Recording:
    if request.column is not None:
        if request.column not in range(1, voltages.shape[1] + 1):
            raise InputError(
                f"{request.path}: the voltages have the columns 1 to {voltages.shape[1]}, not "
                f"{request.column!r}."
            )
        voltages = voltages[:, int(request.column) - 1]
    by_columns = request.path.suffix.lower() == ".mat"
    return arranged(request, voltages * request.factor("voltage"), protocols, by_columns)


def guessed(request: Request, variables: Variables, protocols: Sequence[Protocol]) -> Recording:
    """A size may fit by chance, so the values must also look like readings, and no others may."""
    found = [name for name, a in variables.items() if fits(a.shape, protocols) or not protocols]
    if not (found or protocols):
        raise InputError(f"{request.path} holds {listing(variables)}, and no voltages. Check it.")
    if not found:
        raise WrongLength(
            f"{request.path} holds {listing(variables)}. None has the protocol's size of "
            f"{len(protocols[0])} readings. Check the protocol and the count of electrodes."
        )
    if len(found) > 1:
        raise ambiguous(request, {name: variables[name] for name in found}, protocols)
    (name,) = found
    recording = recording_of(request, variables[name], protocols)
    others = {key: a for key, a in variables.items() if key != name and a.size > request.count}
    if disorder(recording) > ORDERLY:
        if others:
            raise InputError(
                f"{request.path}: {name} has a size that fits, but does not look like voltages of "
                f"this protocol. The file also holds {listing(others)}. Check the protocol. "
                f"{_advice(request, others)}"
            )
        warn(
            f"{request.path}: {name} is read, but does not look like voltages of this protocol. "
            "Check both, and name the variable if it is the right one."
        )
    layouts = [layout for protocol in protocols if others for layout in shortened(protocol)]
    if rivals := [key for key, array in others.items() if _could_be(request, array, layouts)]:
        raise ambiguous(request, {key: variables[key] for key in (name, *rivals)}, protocols)
    return recording


def ambiguous(request: Request, found: Variables, protocols: Sequence[Protocol]) -> InputError:
    fault = InputError if protocols else VoltagesAlone
    return fault(
        f"{request.path} holds {listing(found)}, which could each be the voltages. "
        f"{_advice(request, found)}"
    )


def _could_be(request: Request, array: np.ndarray, protocols: Sequence[Protocol]) -> bool:
    try:
        found = fits(array.shape, protocols) and arranged(request, array, protocols, True)
    except WrongLength:
        return False
    return bool(found and disorder(found) < ORDERLY)


def _advice(request: Request, found: Variables) -> str:
    likeliest = min(found, key=lambda name: _unlike_voltages(found[name]))
    return f'Choose the voltages with {{ file = "{request.path.name}", variable = "{likeliest}" }}.'


def _unlike_voltages(array: np.ndarray) -> tuple[bool, bool, bool]:
    """Whether it is nearly constant, ascending like a clock, and of whole numbers."""
    values = array.real.ravel()[:10_000] * 1.0
    values = values[np.isfinite(values)]
    return len(np.unique(values)) < 3, bool((np.diff(values) >= 0).all()), not (values % 1).any()
