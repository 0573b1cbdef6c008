"""Starts for a misfit, which are read from an image of its coefficient."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from lemopt.core.parallel import joined, largest
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.stack import Stack
from lemopt.geometry.starts import from_levels
from lemopt.motion.rebuilding import rebuilt
from lemopt.motion.topology import components
from lemopt.relaxation.imaging import Image, image_of
from lemopt.relaxation.rounding import BESIDE, SPOT, outlined, spotted, thresholded
from lemopt.strategy import moves
from lemopt.strategy.course import Course
from lemopt.strategy.ranking import ALIKE, ranked

# An image whose logarithm stays below FAINT is also cut at these shares of its peak.
FAINT, FAINT_CUTS = 0.5, (0.3, 0.5)


def image_starts(course: Course, image: Image) -> list[Envelope]:
    """The most promising first."""
    if not image.ladder.between:
        return _distinct(course, [outlined(image), *_faint_readings(image), *_from_wall(image)])[:1]
    # A mixture of two phases fits as well as the phase between them, so only a race can tell.
    starts = _distinct(course, spotted(image)) + _distinct(course, thresholded(image))[:1]
    # An image with softer edges keeps a shell around a core.
    softer = image_of(course.level.problem, course.phases, course.level.regions, knee=np.inf)
    assert softer is not None
    return starts + _distinct(course, thresholded(softer))[:1]


def simpler_readings(course: Course, phases: Envelope) -> list[Envelope]:
    """Other phases with about the same image: a dent in a layer may be imitating an inclusion."""
    image, stack = course.image, stack_of(phases)
    if image is None or not image.ladder.between:
        return []
    logs = stack.grid.vertex_means(stack.fractions @ np.log(image.ladder.values))
    *_, reread = spotted(Image(stack.grid, logs, image.ladder))
    before, after = _phases_of_pieces(phases), _phases_of_pieces(reread)
    found = []
    if moves.entangled(phases):
        found += [moves.simplified(phases), reread]
    elif after != before:
        found.append(reread)
    # A new piece may make an old one needless.
    if len(after) > len(before) and (pieces := moves.small_pieces(reread)):
        found.append(moves.without(reread, pieces[0]))
    return _distinct(course, found)


def _faint_readings(image: Image) -> Iterator[Envelope]:
    """If the image is faint, its broad regions, for phases that may be as faint."""
    grid, values = image.grid, image.ladder.values
    logs = grid.blurred((image.logs - np.log(values[0]))[:, None], SPOT * grid.length)
    peak = largest(grid.comm, np.abs(logs))
    for cut in FAINT_CUTS if 0 < peak < FAINT else ():
        levels = [cut - logs[:, 0] / peak * np.sign(value - values[0]) for value in values[1:]]
        phases = envelope_of(Stack(grid, from_levels(grid, levels)))
        pieces = [piece for piece in components(stack_of(phases)) if piece.phase]
        for piece in pieces:
            if piece.volume < BESIDE * pieces[-1].volume:
                phases = moves.without(phases, piece)
        yield from (phases, *moves.halved(phases))


def _from_wall(image: Image) -> Iterator[Envelope]:
    """A fitted scale can shift the whole image. Read it as if phase 0 were at the wall."""
    grid, logs = image.grid, image.logs - np.log(image.ladder.values[0])
    at_wall = np.median(joined(grid.comm, logs[: grid.owned][grid.on_boundary[: grid.owned]]))
    if abs(at_wall) > BESIDE * largest(grid.comm, np.abs(logs)):
        shifted = replace(image, logs=image.logs - at_wall)
        yield from (outlined(shifted), *_faint_readings(shifted))


def _phases_of_pieces(phases: Envelope) -> list[int]:
    return sorted(piece.phase for piece in components(stack_of(phases)))


def _distinct(course: Course, candidates: Iterable[Envelope]) -> list[Envelope]:
    """The best first, and without any that are alike in value."""
    starts, last_score = [], np.inf
    for proposal in ranked(course, (envelope_of(rebuilt(stack_of(c))) for c in candidates)):
        if abs(proposal.score - last_score) > ALIKE * abs(proposal.score):
            starts.append(proposal.phases)
        last_score = proposal.score
    return starts
