"""Voltages alone, as a column, a row, a grid, or frames of those."""

from collections.abc import Sequence

import numpy as np

from lemopt.eit.instrument.misses import best_scale
from lemopt.eit.model.protocol import Protocol, injection_count, without_driven
from lemopt.eit.model.shortening import Masked, shortened
from lemopt.eit.recordings.recording import Recording, Request
from lemopt.errors import InputError

CLEARLY = 0.7  # of the usual arrangement's misfit: another one must fit this well to be preferred


class VoltagesAlone(InputError):
    """A file that needs a protocol has none."""


def fits(shape: Sequence[int], protocols: Sequence[Protocol]) -> bool:
    """Tell whether an array of this shape could hold frames of one of the protocols."""
    shape = [length for length in shape if length > 1]
    sizes = {*shape, np.prod(shape), np.prod(shape[1:]), np.prod(shape[:-1])}
    return len(shape) < 4 and not sizes.isdisjoint(lengths(protocols))


def lengths(protocols: Sequence[Protocol]) -> list[int]:
    """How many values a frame may have."""
    return [*map(len, protocols), *(len(p.mask) for p in protocols if isinstance(p, Masked))]


def arranged(
    request: Request, values: np.ndarray, protocols: Sequence[Protocol], by_columns: bool = False
) -> Recording:
    """Where the shape leaves it open, frames and injections are rows, or else `by_columns`."""
    if not protocols:
        raise VoltagesAlone(
            f'{request.path} holds only voltages. Name their protocol, such as "adjacent".'
        )
    given = np.atleast_1d(np.squeeze(values * 1.0))
    values = given.T if by_columns else given
    for protocol in protocols:
        if (frames := _frames(values, protocol)) is not None:
            return Recording(protocol, frames)
        if isinstance(protocol, Masked):
            frames = _frames(values, protocol.padded())
            if frames is not None:
                return Recording(protocol, frames[:, protocol.mask])
    where = str(request.path)
    if values.ndim > 1:
        where += f", an array of {' × '.join(map(str, given.shape))},"
    protocol = next((p for p in protocols if len(p) == values.size), protocols[0])
    protocol.require_length(values.size, where)
    # One frame may be wrapped over any lines, but two frames with no reciprocals are as large.
    for layout in shortened(protocol):
        frames = _frames(values, layout)
        if frames is not None and not is_cut_short(Recording(layout, frames), [protocol]):
            return Recording(layout, frames)
    return Recording(protocol, given.reshape(1, -1))


def without_repeat(rows: np.ndarray, protocols: Sequence[Protocol]) -> np.ndarray:
    """Some loggers write their last row twice."""
    extra = len(rows) - 1 in lengths(protocols) and np.array_equal(rows[-1], rows[-2])
    return rows[:-1] if extra else rows


def is_cut_short(recording: Recording, whole: Sequence[Protocol]) -> bool:
    """Tell whether the readings look more like the start of a whole protocol than like theirs."""
    frame = _first_frame(recording)
    starts = [protocol[: len(frame)] for protocol in whole if len(protocol) > len(frame)]
    own = _miss_on_a_disc(recording.protocol, frame)
    return any(_miss_on_a_disc(start, frame) < CLEARLY * own for start in starts)


def disorder(recording: Recording) -> float:
    """A disc's misfit to the readings, over that to the same numbers in a random order.

    It is about 1 for numbers that have nothing to do with the protocol.
    """
    frame, generator = _first_frame(recording), np.random.default_rng(0)
    shuffled = [_miss_on_a_disc(recording.protocol, generator.permutation(frame)) for _ in range(5)]
    return _miss_on_a_disc(recording.protocol, frame) / max(float(np.mean(shuffled)), 1e-300)


def _first_frame(recording: Recording) -> np.ndarray:
    return recording.frames[np.nan_to_num(recording.frames).any(axis=1).argmax()]


def _miss_on_a_disc(protocol: Protocol, readings: np.ndarray) -> float:
    """How far the readings' sizes are from those of point electrodes, evenly around a disc."""
    count = protocol.drives.shape[1]
    steps = np.abs(np.arange(count) - np.arange(count)[:, None])
    disc = -np.log(np.sin(np.pi * np.maximum(steps, 0.1) / count))
    expected = without_driven(protocol, np.abs(protocol.readings(disc)))
    return best_scale(expected, np.where(readings == 0, np.nan, np.abs(readings)), balanced=True)[1]


def _frames(values: np.ndarray, protocol: Protocol) -> np.ndarray | None:
    """The values as frames × readings, if they can be."""
    shaped = _readings_last(values, len(protocol), injection_count(protocol))
    if shaped is None:
        return None
    if shaped.ndim == 3 and shaped.shape[1] == shaped.shape[2]:
        shaped = _by_injections(shaped, protocol)
    return shaped.reshape(len(shaped), -1)


def _readings_last(values: np.ndarray, length: int, injections: int) -> np.ndarray | None:
    """The values as frames × readings, or frames × injections × channels, if they can be."""
    shapes = [(length,), (injections, length / injections)]
    views = [values[None], values.T[None], values, values.T]
    if values.ndim == 3:
        views += [values.transpose(0, 2, 1), values.transpose(2, 0, 1)]
    return next((view for view in views if view.size and view.shape[1:] in shapes), None)


def _by_injections(grids: np.ndarray, protocol: Protocol) -> np.ndarray:
    """Transpose square grids if they then look clearly more like the readings of a disc."""
    plain, turned = (_miss_on_a_disc(protocol, grid.ravel()) for grid in (grids[0], grids[0].T))
    return grids.transpose(0, 2, 1) if turned < CLEARLY * plain else grids
