"""Pironneau's body of least drag in Stokes flow, with true no-slip: least_drag.py [CELLS]

The flow is solved in the fluid alone, on the mesh fitted to the body.
"""

import sys

import firedrake as fd

import lemopt

cells = int(sys.argv[1]) if sys.argv[1:] else 30
mesh = fd.RectangleMesh(3 * cells // 2, cells, 0.75, 0.5, -0.75, -0.5, diagonal="crossed")
x = fd.SpatialCoordinate(mesh)


def dissipation(phases):
    fluid = fd.Submesh(phases.mesh, subdomain_id=1)
    space = fd.VectorFunctionSpace(fluid, "CG", 2) * fd.FunctionSpace(fluid, "CG", 1)
    (u, p), (v, q) = fd.TrialFunctions(space), fd.TestFunctions(space)
    stokes = fd.inner(fd.grad(u), fd.grad(v)) - p * fd.div(v) - q * fd.div(u) - 1e-8 * p * q
    flow = fd.Function(space, name="flow")
    conditions = [
        fd.DirichletBC(space.sub(0), (1, 0), [1, 2, 3, 4]),
        fd.DirichletBC(space.sub(0), 0, phases.interface_tag(0, 1)),
    ]
    fd.solve(stokes * fd.dx == fd.Constant(0) * q * fd.dx, flow, bcs=conditions)
    velocity = fd.split(flow)[0]
    return fd.assemble(fd.inner(fd.grad(velocity), fd.grad(velocity)) * fd.dx)


drag = lemopt.TapedProblem(dissipation, fitted=True)
start = lemopt.Envelope.from_shapes(mesh, [fd.sqrt(fd.dot(x, x)) - 0.16])
print(lemopt.check_derivative(drag, start))

area = lemopt.Constraint(lemopt.Volume(1), equals=start.volumes()[1])
optimizer = lemopt.Multilevel(drag, start, constraints=[area])
summary = lemopt.run(optimizer, "results/least_drag", names=["fluid", "body"])
print(f"drag: {summary['objective'] / drag.value(start):.4f} of the disc's")
