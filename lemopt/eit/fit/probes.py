"""What a small ball would do to the readings, at each point of a lattice.

This is the topological derivative of the misfit, to second order. It proposes new objects, and it
tells where an object could go unnoticed.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy.spatial.distance import cdist

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined, total
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.derivatives.cut_cell import Jacobian
from lemopt.eit.fit.contrasts import Contrasts
from lemopt.eit.fit.specks import polarizability, speckiness
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.stack import Stack
from lemopt.motion.topology import components, insert
from lemopt.problems.base import Problem

PLACES = {2: 24, 3: 8}  # lattice points across the domain; each costs a row of the Jacobian
RADII = np.geomspace(0.005, 0.5, 100)  # as shares of that of a ball as large as the domain
CLEARANCE = 0.8  # a new ball's largest radius, over its distance from the wall and other objects
SITES = 3  # proposed for trials at a time; each trial costs several iterations
# The radii of faint regions, as shares of that of a ball as large as the domain. A smaller one
# reads as a point does.
BROAD = (0.15, 0.25, 0.4)


class Probes:
    """A perfectly conducting ball of volume V changes J by slope × V + curvature × V² / 2.

    Any other ball acts as one of volume V (σ − 1) / (σ + d − 1), with σ relative to phase 0.
    `ratios` has that σ for each phase, and `strongest` is the largest such volume of the present
    objects. `places` are the lattice points in phase 0, and `rows` the changes of the residuals for
    a unit of V at each. All ranks hold all of them.
    """

    def __init__(
        self,
        problem: Problem,
        phases: Envelope,
        ratios: np.ndarray,
        contrasts: Contrasts,
        strongest: float,
    ) -> None:
        stack, jacobian = stack_of(phases), problem.fraction_jacobian(phases)
        assert jacobian is not None
        grid, self._stack, self._strongest = stack.grid, stack, strongest
        self._any_contrast = contrasts.separate
        self._polarizabilities = polarizability(
            np.exp(contrasts.guesses) if contrasts.separate else ratios, grid.dim
        )
        cells = _lattice_cells(grid)
        cells = cells[stack.fractions[cells, 0] > 0.99]
        changes = _unit_ball_changes(grid, cells, ratios)
        slopes = (problem.fraction_derivative(phases)[cells] * changes).sum(axis=1)
        self.places = joined(grid.comm, grid.cell_means(grid.points)[cells])
        self.rows = joined(grid.comm, jacobian(cells, changes))
        self._slopes = joined(grid.comm, slopes)

        guidance = problem.guidance(phases)
        self._piece_cost = guidance.piece_cost
        self._interface_cost = guidance.perimeter_weight * grid.length ** (grid.dim - 1)
        # The present objects can change their shapes to imitate part of a ball's effect, at a cost.
        self._modes = _shape_modes(jacobian, stack) / np.sqrt(self._interface_cost)
        self.radius = grid.ball_radius(grid.volume)

    def hidden(self) -> np.ndarray:
        """At each place, the radius of the largest ball that would be too faint to be detected."""
        volumes = self._stack.grid.volume * RADII**self._stack.grid.dim
        least_curvatures = 2 * self._costs(volumes) / volumes**2  # they fall with the radius
        curvatures = self._curvatures(self.rows, adapted=True)
        return np.interp(-curvatures, -least_curvatures, self.radius * RADII)

    def nuclei(self, adapted: bool) -> Iterator[Envelope]:
        """Phases with a new ball that should gain: at once, or when the others have `adapted`."""
        yield from self._best(self._point_gains(adapted), RADII, SITES if adapted else 1)
        if self._any_contrast:
            gains = np.stack([self._broad_gains(size, adapted) for size in BROAD], axis=-1)
            yield from self._best(gains, np.array(BROAD), 1)

    def _best(self, gains: np.ndarray, sizes: np.ndarray, count: int) -> Iterator[Envelope]:
        """`gains` are by phase, place and size."""
        stack, grid, radii = self._stack, self._stack.grid, self.radius * sizes
        gains = np.where((radii < self._room[:, None]) & (radii > grid.spacing), gains, 0)
        for _ in range(count):
            if not gains.max(initial=0) > 0:
                return
            phase, place, size = np.unravel_index(gains.argmax(), gains.shape)
            centre, radius = self.places[place], radii[size]
            level = np.linalg.norm(grid.points - centre, axis=1) - radius
            yield envelope_of(stack.with_values(insert(stack, int(phase), level)))
            near = np.linalg.norm(self.places - centre, axis=1) < 2 * radius + 0.1 * grid.length
            gains[phase, near] = 0

    def _point_gains(self, adapted: bool) -> np.ndarray:
        """By how much each small ball of a phase's full contrast lowers the penalized misfit."""
        grid = self._stack.grid
        volumes = np.outer(self._polarizabilities, grid.volume * RADII**grid.dim)[:, None]
        curvatures = self._curvatures(self.rows, adapted)
        gains = -self._slopes[:, None] * volumes - curvatures[:, None] * volumes**2 / 2
        # A trial also moves and deforms the ball, so it is proposed if it gains half its cost.
        return gains - self._costs(volumes) / (2 if adapted else 1)

    def _broad_gains(self, size: float, adapted: bool) -> np.ndarray:
        """The same for a ball of this size at its best contrast, as phases × places."""
        grid = self._stack.grid
        shares = 1.0 * (cdist(self.places, self.places) < size * self.radius)
        shares /= shares.sum(axis=1, keepdims=True)
        slopes, curvatures = shares @ self._slopes, self._curvatures(shares @ self.rows, adapted)
        fullest = self._polarizabilities[:, None] * grid.volume * size**grid.dim
        volumes = np.clip(-slopes / curvatures, np.minimum(fullest, 0), np.maximum(fullest, 0))
        gains = -slopes * volumes - curvatures * volumes**2 / 2
        return gains - self._costs(volumes) / (2 if adapted else 1)

    def _curvatures(self, rows: np.ndarray, adapted: bool) -> np.ndarray:
        curvatures, modes = np.sum(rows**2, axis=1), self._modes
        if not adapted:
            return curvatures
        overlaps = rows @ modes.T
        imitations = np.linalg.solve(modes @ modes.T + np.eye(len(modes)), overlaps.T).T
        return curvatures - np.sum(overlaps * imitations, axis=1)

    @cached_property
    def _room(self) -> np.ndarray:
        """The radius of the largest new ball at each place."""
        grid = self._stack.grid
        interfaces = joined(grid.comm, self._stack.pieces.points).reshape(-1, grid.dim)
        obstacles = Neighbours(np.vstack([Surface.of(grid).points, interfaces]))
        return CLEARANCE * obstacles.nearest(self.places)[0]

    def _costs(self, volumes: np.ndarray) -> np.ndarray:
        """What the strategy would charge for new balls that act as these volumes V."""
        pieces = 1 + speckiness(np.abs(volumes), self._strongest)
        return pieces * self._piece_cost * self._interface_cost


def _lattice_cells(grid: Simplices) -> np.ndarray:
    """This rank's cells that are the nearest of all ranks' to a point of the lattice."""
    centres = grid.cell_means(grid.points) - grid.bounds.mean(axis=0)
    centres *= PLACES[grid.dim] / grid.length  # in steps of the lattice
    points = joined(grid.comm, centres.round())
    distances = joined(grid.comm, np.linalg.norm(centres - centres.round(), axis=1))
    order = np.lexsort((distances, *points.T[::-1]))
    first_of_its_point = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    nearest = order[first_of_its_point & (distances[order] < 0.5)]
    own = nearest - sum(grid.comm.allgather(len(centres))[: grid.comm.rank])
    return own[(own >= 0) & (own < len(centres))]


def _unit_ball_changes(grid: Simplices, cells: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """For each cell, the change of its fractions that acts as a unit of V there does.

    A perfectly conducting ball acts as a rise of σ by d times phase 0's over its volume. Any phase
    can give that rise; the one of most contrast is taken, with ∂σ/∂χ as a Blend has it.
    """
    phase = np.abs(np.log(ratios)).argmax()
    ratio = ratios[phase]
    by_fraction = (1 - 1 / ratio if ratio > 1 else ratio - 1) or 1e-9
    return np.outer(grid.dim / by_fraction / grid.volumes[cells], np.eye(len(ratios))[phase])


def _shape_modes(jacobian: Jacobian, stack: Stack) -> np.ndarray:
    """The residuals' changes as each object swells, shifts or stretches by half its radius."""
    grid, pieces = stack.grid, stack.pieces
    gaining, losing = np.eye(stack.count)[pieces.phases.T]
    by_normal_motion = jacobian(pieces.cells, gaining - losing)
    by_normal_motion *= (pieces.measures / grid.volumes[pieces.cells])[:, None]
    # Products of two of 1, n_x, n_y and n_z are the normal velocities of those motions.
    factors = [np.ones(len(pieces.cells)), *pieces.normals.T]
    modes = [np.zeros(by_normal_motion.shape[1])]  # so that there is a row even with no object
    for found in components(stack):
        if found.phase == 0:
            continue
        on_object = found.vertices[grid.cells[pieces.cells]].any(axis=1)
        for first, second in combinations_with_replacement(factors, 2):
            velocity = on_object * first * second * grid.ball_radius(found.volume) / 2
            modes.append(velocity @ by_normal_motion)
    return total(grid.comm, np.array(modes))
