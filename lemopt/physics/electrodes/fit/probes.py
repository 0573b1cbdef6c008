"""What a small ball would do to the readings, at each point of a lattice.

This is the topological derivative of the misfit, to second order. It proposes new objects, and it
tells where an object could go unnoticed.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined, total
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.derivatives.cut_cell import Jacobian
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.geometry.stack import Stack
from lemopt.motion.topology import components, insert
from lemopt.physics.electrodes.fit.roundness import ROUND
from lemopt.problems.base import Problem
from lemopt.problems.guidance import Guidance

PLACES = {2: 24, 3: 8}  # lattice points across the domain; each costs a row of the Jacobian
RADII = np.geomspace(0.005, 0.5, 100)  # as shares of that of a ball as large as the domain
CLEARANCE = 0.8  # a new ball's largest radius, over its distance from the wall and other objects
SITES = 3  # proposed for trials at a time; each trial costs several iterations
# A piece of this share of the largest one's volume costs twice as much, and a smaller one up to the
# limit. That removes specks which fit the model's error, and true small objects beside large ones.
SPECK, MOST_SPECK = 0.1, 100


def speckiness(volumes: np.ndarray, largest: float) -> np.ndarray:
    """For how many more pieces each counts: specks beside large objects fit the model's error."""
    return np.minimum((SPECK * largest / volumes) ** 3, MOST_SPECK)


def speck_weights(volumes: np.ndarray) -> np.ndarray:
    return 1 + speckiness(volumes, volumes.max(initial=0))


class Probes:
    """A perfectly conducting ball of volume V changes J by slope × V + curvature × V² / 2.

    Any other ball acts as one of volume V (σ − 1) / (σ + d − 1), with σ relative to phase 0.
    `ratios` has that σ for each phase. `places` are the lattice points in phase 0, and `rows` the
    changes of the residuals for a unit of V at each. All ranks hold all of them.
    """

    def __init__(self, problem: Problem, phases: Envelope, ratios: np.ndarray) -> None:
        stack, jacobian = stack_of(phases), problem.fraction_jacobian(phases)
        assert jacobian is not None
        grid, self._stack, self._ratios = stack.grid, stack, ratios
        cells = _lattice_cells(grid)
        cells = cells[stack.fractions[cells, 0] > 0.99]
        changes = _unit_ball_changes(grid, cells, ratios)
        slopes = (problem.fraction_derivative(phases)[cells] * changes).sum(axis=1)
        self.places = joined(grid.comm, grid.cell_means(grid.points)[cells])
        self.rows = joined(grid.comm, jacobian(cells, changes))
        self._slopes = joined(grid.comm, slopes)

        guidance = problem.guidance(phases)
        interface_cost = guidance.perimeter_weight * grid.length ** (grid.dim - 1)
        self._curvatures = np.sum(self.rows**2, axis=1)
        # The present objects can change their shapes to imitate part of a ball's effect, at a cost.
        modes = _shape_modes(jacobian, stack) / np.sqrt(interface_cost)
        overlaps = self.rows @ modes.T
        imitations = np.linalg.solve(modes @ modes.T + np.eye(len(modes)), overlaps.T).T
        self._adapted_curvatures = self._curvatures - np.sum(overlaps * imitations, axis=1)

        self.radius = grid.ball_radius(grid.volume)
        self._radii, self._volumes = self.radius * RADII, grid.volume * RADII**grid.dim
        self._costs = self._penalties(guidance, interface_cost)

    def hidden(self) -> np.ndarray:
        """At each place, the radius of the largest ball that would be too faint to be detected."""
        least_curvatures = 2 * self._costs / self._volumes**2  # they fall as the radius grows
        return np.interp(-self._adapted_curvatures, -least_curvatures, self._radii)

    def nuclei(self, adapted: bool) -> Iterator[Envelope]:
        """Phases with a new ball that should gain: at once, or when the others have `adapted`."""
        stack, grid, gains = self._stack, self._stack.grid, self._gains(adapted)
        for _ in range(SITES if adapted else 1):
            if not gains.max(initial=0) > 0:
                return
            phase, place, size = np.unravel_index(gains.argmax(), gains.shape)
            centre, radius = self.places[place], self._radii[size]
            level = np.linalg.norm(grid.points - centre, axis=1) - radius
            yield envelope_of(stack.with_values(insert(stack, int(phase), level)))
            near = np.linalg.norm(self.places - centre, axis=1) < 2 * radius + 0.1 * grid.length
            gains[phase, near] = 0

    def _gains(self, adapted: bool) -> np.ndarray:
        """By how much each ball lowers the penalized misfit, as phases × places × radii."""
        stack, grid = self._stack, self._stack.grid
        polarizabilities = (self._ratios - 1) / (self._ratios + grid.dim - 1)
        volumes = np.outer(polarizabilities, self._volumes)[:, None]
        curvatures = self._adapted_curvatures if adapted else self._curvatures
        gains = -self._slopes[:, None] * volumes - curvatures[:, None] * volumes**2 / 2
        # A trial also moves and deforms the ball, so it is proposed if it gains half its cost.
        gains -= self._costs / 2 if adapted else self._costs
        interfaces = joined(grid.comm, stack.pieces.points).reshape(-1, grid.dim)
        obstacles = Neighbours(np.vstack([Surface.of(grid).points, interfaces]))
        room = CLEARANCE * obstacles.nearest(self.places)[0]
        return np.where((self._radii < room[:, None]) & (self._radii > grid.spacing), gains, 0)

    def _penalties(self, guidance: Guidance, interface_cost: float) -> np.ndarray:
        """What the strategy would charge for a new ball of each radius."""
        surfaces = self._stack.grid.dim * self._volumes / self._radii
        largest = max((piece.volume for piece in components(self._stack) if piece.phase), default=0)
        pieces = 1 + speckiness(self._volumes, largest)
        for_surfaces = guidance.perimeter_weight * ROUND * surfaces
        return guidance.piece_cost * interface_cost * pieces + for_surfaces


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
