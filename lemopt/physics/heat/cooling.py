"""The parts of the boundary through which heat leaves. The rest is insulated."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.core.expr import Expr

from lemopt.core.fields import as_field
from lemopt.core.forms import Constant
from lemopt.core.parallel import anywhere
from lemopt.core.simplices import Simplices
from lemopt.errors import InputError
from lemopt.physics.boundary_parts import BoundaryPart, Parts, boundary_parts
from lemopt.physics.heat.kind import PART_KEYS
from lemopt.physics.medium import compiled_once

TRANSFER_DEGREE = {2: 40, 3: 10}  # high, because a part often ends within a facet


class Cooling:
    """`held` flags the vertices that are held at `temperatures`. Other parts transfer heat."""

    def __init__(self, grid: Simplices, cooled: Parts) -> None:
        self._grid, self._parts = grid, boundary_parts(grid.mesh, cooled, PART_KEYS, "cooled part")
        if not self._parts:
            raise InputError("Heat needs a way out: name a boundary for each cooled part.")
        self.held, self.temperatures = np.zeros(len(grid.points), bool), np.zeros(len(grid.points))
        for number, part in enumerate(self._parts, start=1):
            covered, transfer = part.vertices(grid, whole_facets=True), part.extras.get("transfer")
            if not anywhere(grid.comm, covered):
                raise InputError(
                    f"Cooled part {number} holds no whole facet of its boundary. It lies where "
                    "its shape is not positive: widen it, or refine the mesh."
                )
            if transfer is None:
                self.held |= covered
                self.temperatures[covered] = grid.nodal(_temperature(part))[covered]
            elif part.node_sets:
                raise InputError(
                    f"Cooled part {number} has points or edges, which have no area to transfer "
                    "heat through. Name a surface, or remove transfer to hold their temperature."
                )
            elif not transfer > 0:
                raise InputError(f"A transfer coefficient must be positive, but is {transfer}.")

    def forms(self, trial: ufl.Argument, test: ufl.Argument) -> tuple[ufl.Form, ufl.Form]:
        """∫ α T w and ∫ α T_out w, over the parts with a transfer coefficient α; or zeros."""
        loss, gain = 0, 0
        for part in self._parts:
            if (transfer := part.extras.get("transfer")) is not None:
                alpha = Constant(transfer)
                if part.level is not None:
                    alpha *= fd.conditional(part.level <= 0, 1.0, 0.0)
                ds = fd.ds(
                    part.tags, domain=self._grid.mesh, degree=TRANSFER_DEGREE[self._grid.dim]
                )
                loss += alpha * trial * test * ds
                gain += alpha * _temperature(part) * test * ds
        return loss, gain

    def on(self, mesh: fd.MeshGeometry) -> list[dict[str, Any]]:
        return [part.on(mesh) for part in self._parts]


def _temperature(part: BoundaryPart) -> Expr:
    return compiled_once(as_field(part.extras.get("temperature", 0)))
