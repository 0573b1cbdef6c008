"""The S-bend of a given area that loses the least power: navier_stokes_pipe.py [CELLS]

The flow, at a Reynolds number of 100, is solved in the fluid alone. The inlet and the outlet are
frozen, and so are their walls.
"""

import sys

import firedrake as fd

import lemopt

VISCOSITY = 0.01


def dissipation(phases):
    fluid = fd.Submesh(phases.mesh, subdomain_id=2)
    space = fd.VectorFunctionSpace(fluid, "CG", 2) * fd.FunctionSpace(fluid, "CG", 1)
    flow, viscosity = fd.Function(space, name="flow"), fd.Constant(VISCOSITY)
    (u, p), (v, q) = fd.split(flow), fd.TestFunctions(space)
    balance = viscosity * fd.inner(fd.grad(u), fd.grad(v)) + fd.dot(fd.grad(u) * u, v)
    balance -= p * fd.div(v) + q * fd.div(u)
    y = fd.SpatialCoordinate(fluid)[1]
    conditions = [
        fd.DirichletBC(space.sub(0), fd.as_vector([6 * (y - 0.5) * (1.5 - y), 0]), 1),
        fd.DirichletBC(space.sub(0), 0, [phases.interface_tag(0, 1), 3, 4]),
    ]
    for factor in (4, 1):  # Newton's method needs a thicker fluid to start from
        viscosity.assign(factor * VISCOSITY)
        fd.solve(balance * fd.dx == 0, flow, bcs=conditions)
    return fd.assemble(viscosity * fd.inner(fd.grad(u), fd.grad(u)) * fd.dx)


cells = int(sys.argv[1]) if sys.argv[1:] else 28
mesh = fd.RectangleMesh(2 * cells, cells, 8, 4)
x, y = fd.SpatialCoordinate(mesh)
along = fd.min_value(fd.max_value((x - 2) / 4, 0), 1)
pipe = abs(y - 1 - 2 * along**2 * (3 - 2 * along)) - 0.5
ends = fd.min_value(x - 1, 7 - x)
start = lemopt.Envelope.from_shapes(mesh, [pipe])

loss = lemopt.TapedProblem(dissipation, fitted=True)
optimizer = lemopt.Multilevel(
    loss,
    start,
    constraints=[lemopt.Constraint(lemopt.Volume(1), equals=start.volumes()[1])],
    frozen={1: fd.max_value(ends, pipe), 0: fd.max_value(ends, -pipe)},
)
summary = lemopt.run(optimizer, "results/navier_stokes_pipe", names=["wall", "fluid"])
print(f"dissipated power: {loss.value(start):.4f} -> {summary['plain_objective']:.4f}")
