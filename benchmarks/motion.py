"""Transport on 200 × 200 cells: Zalesak's disc, and three phases in a reversed vortex.

The shape error is the area in the wrong phase, over the area of the moving phases.
"""

import firedrake as fd
import numpy as np

import lemopt
from lemopt.envelope import stack_of
from lemopt.geometry.overlay import overlaps


def report(name, start, end):
    _, phases, sizes = overlaps(stack_of(start), stack_of(end))
    misplaced = start.mesh.comm.allreduce(sizes.sum() - sizes[np.arange(len(phases)), phases].sum())
    areas = 100 * np.abs(end.volumes() / start.volumes() - 1)[1:].max()
    print(
        f"{name}: area error {areas:.3f} %, shape error "
        f"{100 * misplaced / start.volumes()[1:].sum():.2f} %"
    )


mesh = fd.UnitSquareMesh(200, 200)
x, y = fd.SpatialCoordinate(mesh)
circle = fd.sqrt((x - 0.5) ** 2 + (y - 0.75) ** 2) - 0.15

disc = lemopt.Envelope(
    mesh, [0, fd.max_value(circle, -fd.max_value(abs(x - 0.5) - 0.025, y - 0.85))]
)
rotation = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1)).interpolate(
    fd.as_vector([0.5 - y, x - 0.5])
)
report("Zalesak's disc, one call", disc, disc.transported(rotation, 2 * np.pi))
turned = disc
for _ in range(100):
    turned = turned.transported(rotation, 2 * np.pi / 100)
report("Zalesak's disc, 100 calls", disc, turned)

halves = lemopt.Envelope(mesh, [0, circle + (x - 0.5) / 5, circle - (x - 0.5) / 5])
vortex = fd.curl((fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2 / fd.pi)
report(
    "three-phase vortex, out to t = 1 and back",
    halves,
    halves.transported(vortex, 1).transported(-vortex, 1),
)
