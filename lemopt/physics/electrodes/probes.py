"""What a small ball would do to the readings, at each point of a lattice."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np

from lemopt.core.neighbours import Neighbours
from lemopt.core.parallel import joined, total
from lemopt.core.simplices import Simplices
from lemopt.core.surface import Surface
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.motion.topology import components, insert
from lemopt.physics.electrodes import roundness
from lemopt.problems.curvature import Jacobian, jacobian_of
from lemopt.problems.least_squares import LeastSquares

PLACES = {2: 24, 3: 8}  # across the domain
RADII = np.geomspace(0.005, 0.5, 100)  # as shares of that of a ball like the domain
CLEAR = 0.8  # of its distance from the wall and from other objects, a new one takes this much
SITES = 3  # proposed at a time
SPECK, MOST_SPECK = 0.1, 100  # a piece of this share of the largest counts twice; the limit


def speckiness(volumes: np.ndarray, largest: float) -> np.ndarray:
    """For how many more pieces each counts: specks beside large objects fit the model's error."""
    return np.minimum((SPECK * largest / volumes) ** 3, MOST_SPECK)


class Probes:
    """A ball of volume V that conducts perfectly changes J by slope × V + strength × V² / 2.

    `ratios` are the phases' conductivities, relative to that of phase 0.
    """

    def __init__(self, problem: LeastSquares, phases: Envelope, ratios: np.ndarray) -> None:
        stack = self._stack = stack_of(phases)
        grid, cells, self._ratios = stack.grid, _lattice_cells(stack.grid), ratios
        cells, rows_of = cells[stack.fractions[cells, 0] > 0.99], jacobian_of(problem)
        assert rows_of is not None
        self.places = joined(grid.comm, grid.cell_means(grid.points)[cells])
        # Such a ball acts like `dim` times its volume of more water.
        phase = np.abs(np.log(ratios)).argmax()
        slope = np.copysign(max(1 - np.exp(-abs(np.log(ratios[phase]))), 1e-9), ratios[phase] - 1)
        changes = np.outer(grid.dim / slope / grid.volumes[cells], np.eye(len(ratios))[phase])
        self.rows = joined(grid.comm, rows_of(phases, cells, changes))
        self._slopes = joined(
            grid.comm, (problem.fraction_derivative(phases)[cells] * changes).sum(axis=1)
        )
        guidance = problem.guidance(phases)
        price = guidance.perimeter_weight * grid.length ** (grid.dim - 1)
        # The objects that are there can change their shape to stand in for a missing one.
        modes = _shape_modes(rows_of, phases) / np.sqrt(price)
        shared = self.rows @ modes.T
        spared = np.linalg.solve(modes @ modes.T + np.eye(len(modes)), shared.T)
        self._at_once = np.sum(self.rows**2, axis=1)
        self._adapted = self._at_once - np.einsum("pm,mp->p", shared, spared)
        self.radius = grid.ball_radius(grid.volume)
        self._radii, self._volumes = self.radius * RADII, grid.volume * RADII**grid.dim
        surfaces = roundness.ROUND * grid.dim * self._volumes / self._radii
        largest = max((piece.volume for piece in components(stack) if piece.phase), default=0)
        pieces = 1 + speckiness(self._volumes, largest)
        self._costs = guidance.piece_cost * price * pieces + guidance.perimeter_weight * surfaces

    def hidden(self) -> np.ndarray:
        """At each place, the radius of the largest ball that would not pay for itself."""
        return np.interp(-self._adapted, -2 * self._costs / self._volumes**2, self._radii)

    def nuclei(self, adapted: bool) -> Iterator[Envelope]:
        """The phases with a new ball that should pay: at once, or when others have `adapted`."""
        stack, grid, dim = self._stack, self._stack.grid, self._stack.grid.dim
        edges = [Surface.of(grid).points, joined(grid.comm, stack.pieces.points).reshape(-1, dim)]
        room = CLEAR * Neighbours(np.vstack(edges)).nearest(self.places)[0]
        fits = (self._radii < room[:, None]) & (self._radii > grid.spacing)
        amounts = np.outer((self._ratios - 1) / (self._ratios + dim - 1), self._volumes)[:, None]
        strengths = (self._adapted if adapted else self._at_once)[:, None]
        gains = -self._slopes[:, None] * amounts - strengths * amounts**2 / 2
        # A trial gains more than this, since it moves the ball and does not keep it round.
        gains = np.where(fits, gains - self._costs / (1 + adapted), 0)
        for _ in range(SITES if adapted else 1):
            if not gains.max(initial=0) > 0:
                return
            phase, place, size = np.unravel_index(gains.argmax(), gains.shape)
            centre, radius = self.places[place], self._radii[size]
            level = np.linalg.norm(grid.points - centre, axis=1) - radius
            yield envelope_of(stack.with_values(insert(stack, int(phase), level)))
            near = np.linalg.norm(self.places - centre, axis=1) < 2 * radius + 0.1 * grid.length
            gains[phase, near] = 0


def _lattice_cells(grid: Simplices) -> np.ndarray:
    """The cell nearest to each point of a lattice about the domain's middle."""
    scaled = (grid.cell_means(grid.points) - grid.bounds.mean(axis=0)) / grid.length
    scaled *= PLACES[grid.dim]
    local = np.column_stack([scaled.round(), np.linalg.norm(scaled - scaled.round(), axis=1)])
    table = joined(grid.comm, local)
    order = np.lexsort(table.T[::-1])
    best = order[np.append(True, np.diff(table[order, :-1], axis=0).any(axis=1))]
    best = best[table[best, -1] < 0.5] - sum(grid.comm.allgather(len(local))[: grid.comm.rank])
    return best[(best >= 0) & (best < len(local))]


def _shape_modes(rows_of: Jacobian, phases: Envelope) -> np.ndarray:
    """The residuals' changes as each object swells, shifts or stretches by half its radius."""
    stack = stack_of(phases)
    grid, pieces = stack.grid, stack.pieces
    gaining, losing = np.eye(stack.count)[pieces.phases.T]
    rows = rows_of(phases, pieces.cells, gaining - losing)
    rows *= (pieces.measures / grid.volumes[pieces.cells])[:, None]
    modes = [np.zeros(rows.shape[1])]
    for piece in (piece for piece in components(stack) if piece.phase):
        own = piece.vertices[grid.cells[pieces.cells]].any(axis=1)
        factors = np.column_stack([np.ones(len(own)), pieces.normals])
        for first, second in combinations_with_replacement(factors.T, 2):
            modes.append((own * first * second) @ rows * grid.ball_radius(piece.volume) / 2)
    return total(grid.comm, np.array(modes))
