"""Where the electrodes are."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from lemopt.core.aliases import Tag
from lemopt.core.meshes import disc_arrays
from lemopt.core.parallel import anywhere, joined, on_rank
from lemopt.core.simplices import Simplices
from lemopt.core.tags import all_boundary_tags, boundary_facets, boundary_tags, has_tag, tag_names
from lemopt.eit.model.outlines import Outline, circle, graded
from lemopt.eit.model.patches import Patches
from lemopt.eit.model.prisms import prism_arrays
from lemopt.eit.sizes import PRISM_CELLS
from lemopt.errors import InputError


class Electrodes:
    """A mesh with electrodes on its boundary.

    `on_disc`, `on_outline` and `on_prism` make the mesh too. `len(electrodes)` counts them.

    Parameters
    ----------
    mesh
        A mesh of the body, which should be finest at the edges of the electrodes.
    tags
        For each electrode in turn, the number or the name of its part of the boundary.

    Raises
    ------
    InputError
        If there are fewer than two tags, or one is repeated, unknown or inside the mesh.

    Examples
    --------
    >>> len(lemopt.Electrodes.on_disc(radius=0.14, count=16, width=0.025, cells=24))
    16
    """

    def __init__(self, mesh: fd.MeshGeometry, tags: Sequence[Tag]) -> None:
        self.mesh = mesh
        _refuse_inner(mesh, tags)
        self.tags = boundary_tags(mesh, tags)
        if len(self.tags) != len(tags) or len(tags) < 2:
            raise InputError(
                f"Give two or more electrodes, each with a tag of its own, not {list(tags)}."
            )

    def __len__(self) -> int:
        return len(self.tags)

    def centres(self) -> np.ndarray:
        """Find the middle of each electrode.

        Returns
        -------
        numpy.ndarray
            A row of coordinates for each: the mean of its facets' vertices.
        """
        grid = Simplices.of(self.mesh)
        corners = (grid.points[boundary_facets(grid, tag)] for tag in self.tags)
        return np.array([joined(grid.comm, own).mean(axis=(0, 1)) for own in corners])

    @staticmethod
    def on_disc(
        radius: float,
        count: int,
        width: float,
        *,
        first_angle: float = 90.0,
        clockwise: bool = False,
        cells: int = 64,
    ) -> Electrodes:
        """Mesh a disc around the origin, with evenly spaced electrodes.

        Parameters
        ----------
        radius
            The radius of the disc.
        count
            The number of electrodes.
        width
            The width of each, along the rim, in the unit of the radius.
        first_angle
            The middle of the first electrode, in degrees counter-clockwise from the x axis.
        clockwise
            Whether the others follow it clockwise.
        cells
            The number of cells across the disc. They are finer at the edges of the electrodes.

        Returns
        -------
        Electrodes
            With the boundary tags 1 to `count`.

        Raises
        ------
        InputError
            If the electrodes do not fit on the rim.
        """
        if not (radius > 0 and count >= 2 and 0 < width < 2 * np.pi * radius / count):
            raise InputError(
                f"{count} electrodes of width {width:g} do not fit on a disc of radius {radius:g}. "
                "Give the radius and the width in the same unit."
            )
        pitch, span = 2 * np.pi / count, width / radius
        on, off = (max(3, round(arc * cells)) for arc in (span, pitch - span))
        period = np.concatenate([span * graded(on), span + (pitch - span) * graded(off)])
        start = np.radians(first_angle) - span / 2
        rim = start + (pitch * np.arange(count)[:, None] + period).ravel()
        arrays, edges = on_rank(fd.COMM_WORLD, lambda: disc_arrays(radius, rim, 2 * radius / cells))
        edges = edges.reshape(count, on + off, 2)
        arrays.facets = {k + 1: edges[-k if clockwise else k, :on] for k in range(count)}
        arrays.facets[count + 1] = edges[:, on:].reshape(-1, 2)
        return Electrodes(arrays.build(), range(1, count + 1))

    @staticmethod
    def on_outline(
        outline: ArrayLike | None, positions: ArrayLike, width: float, *, cells: int = 64
    ) -> Electrodes:
        """Mesh a polygon, with electrodes at given places.

        Parameters
        ----------
        outline
            The corners, as rows of x and y. None stands for a smooth curve through the positions.
        positions
            A row of x and y for each electrode, which is centred at the outline's nearest point.
        width
            The width of each electrode, along the outline.
        cells
            About how many cells lie across the body.

        Returns
        -------
        Electrodes
            With boundary tags from 1, in the order of the positions.

        Raises
        ------
        InputError
            If the outline crosses itself, a position is far from it, or electrodes overlap.
        """
        polygon = Outline.through(positions) if outline is None else Outline(outline)
        centres = polygon.nearest(positions)
        arrays = on_rank(fd.COMM_WORLD, lambda: polygon.meshed(centres, width, cells))
        return Electrodes(arrays.build(), range(1, len(centres) + 1))

    @staticmethod
    def on_prism(
        outline: ArrayLike | float,
        height: float,
        positions: ArrayLike,
        width: float,
        *,
        electrode_height: float | None = None,
        cells: int = PRISM_CELLS,
    ) -> Electrodes:
        """Mesh an upright cylinder or prism, finely at the edges of its electrodes.

        Parameters
        ----------
        outline
            The radius of a cylinder around the z axis, or a polygon as rows of x and y.
        height
            The body reaches from z = 0 to this height.
        positions
            A row of x, y and z for each electrode, on the wall, the bottom or the top.
        width
            The diameter of a round electrode, or the width of a rectangular one.
        electrode_height
            If it is given, the electrodes are rectangles of this height.
        cells
            About how many cells lie across the outline.

        Returns
        -------
        Electrodes
            With boundary tags from 1, in the order of the positions.

        Raises
        ------
        InputError
            If a position is off the surface, or electrodes overlap or reach over an edge.
        """
        polygon = Outline(circle(outline) if isinstance(outline, int | float) else outline)
        patches = Patches(polygon, height, positions, width, electrode_height)
        arrays = on_rank(fd.COMM_WORLD, lambda: prism_arrays(patches, cells))
        return Electrodes(arrays.build(), range(1, len(patches.on_wall) + 1))


def _refuse_inner(mesh: fd.MeshGeometry, tags: Sequence[Tag]) -> None:
    names, outer = tag_names(mesh, "boundary"), all_boundary_tags(mesh)
    for tag in tags:
        number = names.get(tag, tag) if isinstance(tag, str) else tag
        if not isinstance(number, int | np.integer) or number in outer:
            continue
        if anywhere(mesh.comm, has_tag(mesh, int(number))):
            raise InputError(
                f"The tag {tag!r} lies inside the mesh, but electrodes must be on its boundary. "
                "For an inner electrode, cut a hole in the mesh and tag its wall."
            )
