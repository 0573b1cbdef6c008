"""How far a port of a mechanism moves."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from ufl.core.expr import Expr

from lemopt.core.forms import Assembler, Constant
from lemopt.core.parallel import total
from lemopt.envelope import Envelope
from lemopt.physics.elasticity.body import Body, assign_columns
from lemopt.physics.elasticity.paths import Paths
from lemopt.physics.elasticity.ports import Port
from lemopt.physics.elasticity.response import Response


class Displacement(Response):
    """J = Σ mean(u·d) over the load cases, for the unit vector d of a port."""

    def __init__(self, body: Body, port: Mapping[str, Any]) -> None:
        super().__init__(body)
        self.port = Port(body.grid, port, "direction", "port")

    def value(self, phases: Envelope) -> float:
        return float(total(self.body.grid.comm, (self._reading @ self.body.solve(phases)).sum()))

    def functional(self, phases: Envelope) -> pyadjoint.AdjFloat:
        return sum(fd.assemble(self._motion(u)) for u in self.body.taped_states(phases))

    def on(self, mesh: fd.MeshGeometry) -> Self:
        other = super().on(mesh)
        other.port = Port(other.body.grid, self.port.on(mesh), "direction", "port")
        return other

    def _prepare(self, phases: Envelope) -> None:
        self.body.solve(phases)
        adjoint = self.body.solver.solve(self._reading[:, None])
        assign_columns(self._adjoints, np.tile(adjoint, len(self._adjoints)))

    def _path_fault(self, paths: Paths) -> str:
        return paths.loads() or paths.port(self.port)

    def _carries(self) -> bool:
        return True

    def _needs_material(self) -> np.ndarray:
        return self.body.loaded | self.port.vertices

    def _motion(self, displacement: Expr) -> ufl.Form:
        direction = Constant(self.port.amount / np.linalg.norm(self.port.amount))
        return self.port.mean(fd.inner(direction, displacement))

    @cached_property
    def _reading(self) -> np.ndarray:
        return Assembler(self._motion(fd.TestFunction(self.body.space))).array().ravel()
