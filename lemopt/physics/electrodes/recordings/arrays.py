"""Voltages alone, as a column, a row, a grid, or frames of those."""

from collections.abc import Sequence

import numpy as np

from lemopt.errors import InputError
from lemopt.physics.electrodes.instrument.misses import best_scale
from lemopt.physics.electrodes.model.protocol import Protocol, injection_count, without_driven
from lemopt.physics.electrodes.recordings.recording import Recording, Request


class VoltagesAlone(InputError):
    """A file that needs a protocol has none."""


def fits(shape: Sequence[int], protocols: Sequence[Protocol]) -> bool:
    """Tell whether an array of this shape could hold frames of one of the protocols."""
    shape = [length for length in shape if length > 1]
    sizes = {*shape, np.prod(shape), np.prod(shape[1:]), np.prod(shape[:-1])}
    return len(shape) < 4 and any(len(protocol) in sizes for protocol in protocols)


def arranged(
    request: Request, values: np.ndarray, protocols: Sequence[Protocol], by_columns: bool = False
) -> Recording:
    """Where the shape leaves it open, frames and injections are rows, or else `by_columns`."""
    if not protocols:
        raise VoltagesAlone(
            f'{request.path} holds voltages alone. Name their protocol, such as "adjacent".'
        )
    given = np.atleast_1d(np.squeeze(values * 1.0))
    values = given.T if by_columns else given
    for protocol in protocols:
        shaped = _readings_last(values, len(protocol), injection_count(protocol))
        if shaped is not None:
            if shaped.ndim == 3 and shaped.shape[1] == shaped.shape[2]:
                shaped = _by_injections(shaped, protocol)
            return Recording(protocol, shaped.reshape(len(shaped), -1))
    where = str(request.path)
    if values.ndim > 1:
        where += f", an array of {' × '.join(map(str, given.shape))},"
    protocol = next((p for p in protocols if len(p) == values.size), protocols[0])
    protocol.require_length(values.size, where)
    return Recording(protocol, given.reshape(1, -1))


def without_repeat(rows: np.ndarray, protocols: Sequence[Protocol]) -> np.ndarray:
    """Some loggers write their last row twice."""
    extra = len(rows) - 1 in map(len, protocols) and np.array_equal(rows[-1], rows[-2])
    return rows[:-1] if extra else rows


def _readings_last(values: np.ndarray, length: int, injections: int) -> np.ndarray | None:
    """The values as frames × readings, or frames × injections × channels, if they can be."""
    shapes = [(length,), (injections, length / injections)]
    views = [values[None], values.T[None], values, values.T]
    if values.ndim == 3:
        views += [values.transpose(0, 2, 1), values.transpose(2, 0, 1)]
    return next((view for view in views if view.size and view.shape[1:] in shapes), None)


def _by_injections(grids: np.ndarray, protocol: Protocol) -> np.ndarray:
    """Transpose square grids if they then look clearly more like the readings of a disc."""
    count = protocol.drives.shape[1]
    steps = np.abs(np.arange(count) - np.arange(count)[:, None])
    disc = -np.log(np.sin(np.pi * np.maximum(steps, 0.1) / count))  # point electrodes on a disc
    expected = without_driven(protocol, np.abs(protocol.readings(disc)))
    first = np.where(grids[0] == 0, np.nan, np.abs(grids[0]))
    plain, turned = (best_scale(expected, g.ravel(), balanced=True)[1] for g in (first, first.T))
    return grids.transpose(0, 2, 1) if turned < 0.7 * plain else grids
