"""What every iterate must keep exactly: its frozen regions and its symmetry."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, reduce
from itertools import combinations

import numpy as np

from lemopt.core.aliases import Shape
from lemopt.core.fields import level_of, members_of
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.envelope import Envelope, envelope_of, stack_of
from lemopt.errors import InputError
from lemopt.geometry.stack import Stack
from lemopt.motion.redistancing import rescaled
from lemopt.optimize.frozen import Region
from lemopt.optimize.symmetry import Mirror

OVERLAP = 0.1  # in cells: regions that share less only touch
PASSES = 4  # at most, since imposing one restriction can undo a little of another


class Restrictions(Mapping[int, Shape]):
    """As a mapping, it gives the frozen shapes by phase. Their mirror images are frozen too.

    No velocity moves the `pinned` vertices, whose cells all lie within the regions, or at which
    the level `at_rest` is negative.
    """

    def __init__(
        self,
        grid: Simplices,
        frozen: Mapping[int, Shape] | None,
        axes: Sequence[int] = (),
        at_rest: np.ndarray | None = None,
    ) -> None:
        self._grid, self.mirrors = grid, [Mirror(grid, axis) for axis in axes]
        self._shapes = dict(frozen or {})
        levels = {phase: self._level(phase, shape) for phase, shape in self.items()}
        for first, second in combinations(sorted(levels), 2):
            self._require_apart(levels, first, second)
        self.regions = [Region(grid, k, _own_share(levels, k)) for k in sorted(levels)]
        self.pinned = np.zeros(len(grid.points), dtype=bool)
        for region in self.regions:
            self.pinned |= region.core
        if at_rest is not None:
            self.pinned |= self.inner & (self.with_images(at_rest) < 0)

    def __getitem__(self, phase: int) -> Shape:
        return self._shapes[phase]

    def __iter__(self) -> Iterator[int]:
        return iter(self._shapes)

    def __len__(self) -> int:
        return len(self._shapes)

    def imposed(self, phases: Envelope, like: Envelope | None = None) -> Envelope:
        """The same object if it keeps them. What rests on an outline in `like` does so again."""
        stack, resting = stack_of(phases), None if like is None else stack_of(like)
        for phase in self:
            if phase not in range(stack.count):
                raise InputError(f"Phase {phase} is frozen, but there are {stack.count} phases.")
        if self.mirrors or self.regions:
            stack = stack.unshared
        for _ in range(PASSES if len(self.mirrors) + len(self.regions) > 1 else 1):
            before = stack
            for mirror in self.mirrors:
                stack = mirror.imposed(stack)
            for region in self.regions:
                stack = region.imposed(stack, resting)
            if stack is before:
                break
            resting = None
        return phases if stack is stack_of(phases) else envelope_of(stack)

    def blocked(self, stack: Stack, change: np.ndarray) -> np.ndarray:
        """Flag the vertices whose values cannot follow this change."""
        flags = self.pinned.copy()
        for region in self.regions:
            flags |= region.blocked(stack, change)
        return flags

    def filled(self, values: np.ndarray, by_phase: np.ndarray) -> np.ndarray:
        """Overwrite a vertex array in each region with its phase's entry."""
        for region in self.regions:
            values[region.inner] = by_phase[region.phase]
        return values

    @cached_property
    def inner(self) -> np.ndarray:
        """Flags the vertices within the regions."""
        return reduce(np.logical_or, (region.inner for region in self.regions), self.pinned)

    @cached_property
    def dictated(self) -> np.ndarray:
        """Flags the vertices whose phase is frozen, or copied from their mirror images."""
        return reduce(np.logical_or, (mirror.copies for mirror in self.mirrors), self.inner)

    def fractions(self, count: int) -> np.ndarray:
        """The frozen share of each cell, for each of `count` phases."""
        shares = np.zeros((len(self._grid.cells), count))
        for region in self.regions:
            shares[:, region.phase] = region.fractions
        return shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)

    def with_images(self, level: np.ndarray) -> np.ndarray:
        """The level of a shape together with its mirror images."""
        for mirror in self.mirrors:
            level = np.minimum(level, mirror.reflected(level))
        return level

    def _level(self, phase: int, shape: Shape) -> np.ndarray:
        """Near the outline, it is about the signed distance."""
        grid = self._grid
        level = level_of(grid, shape)
        if level is None or not anywhere(grid.comm, level < 0):
            raise InputError(
                f"The frozen region of phase {phase} holds no vertex of the mesh. "
                "It is the set where its shape is negative: widen it, or refine the mesh."
            )
        if anywhere(grid.comm, ~np.isfinite(level)):
            raise InputError(
                f"The frozen shape of phase {phase} is NaN or infinite at some vertices. "
                "Look for a root of a negative number or a division by zero."
            )
        members = [_distance_like(grid, grid.nodal(member)) for member in members_of(shape)]
        return self.with_images(np.min(members, axis=0))

    def _require_apart(self, levels: Mapping[int, np.ndarray], first: int, second: int) -> None:
        depths = -np.maximum(levels[first], levels[second]) / self._grid.vertex_sizes
        depth, point, _ = self._grid.peak(depths)
        if depth > OVERLAP:
            hint = ", with their mirror images," if self.mirrors else ""
            raise InputError(
                f"The frozen regions of phases {first} and {second}{hint} overlap near "
                f"({', '.join(f'{x:.4g}' for x in point)}). They may only touch: cut one out of "
                "the other, as max(a, -b) does."
            )


def _distance_like(grid: Simplices, level: np.ndarray) -> np.ndarray:
    """With slopes near one at its outline, and too large elsewhere to disturb another shape's."""
    stack = Stack(grid, np.column_stack([np.zeros(len(level)), level]))
    distances = rescaled(stack) @ [-1, 1]
    far = np.sign(level) * np.maximum(np.abs(distances), 3 * grid.vertex_sizes)
    return np.where(grid.widened(grid.vertices_of(stack.cut_cells)), distances, far)


def _own_share(levels: Mapping[int, np.ndarray], phase: int) -> np.ndarray:
    """Shapes that touch may overlap within a cell once they are interpolated. Each gets half."""
    own = levels[phase]
    return np.max([own, *((own - other) / 2 for k, other in levels.items() if k != phase)], axis=0)
