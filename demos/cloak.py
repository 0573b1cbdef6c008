"""Hide an insulator in a steel plate from a flow of heat, with copper and rubber: cloak.py [CELLS]

Outside a ring around the object, the temperature should be that of the plain plate, whether the
heat flows along x or along y. Lengths are in mm.
"""

import sys

import firedrake as fd

import lemopt

CONDUCTIVITIES = {"steel": 67, "copper": 398, "rubber": 0.27, "object": 1e-4}
OBJECT, RING = 20, 50  # radii


def misfit(phases):
    space, x = fd.FunctionSpace(phases.mesh, "CG", 1), fd.SpatialCoordinate(phases.mesh)
    conductivity, v = phases.mix(list(CONDUCTIVITIES.values())), fd.TestFunction(space)
    outside, total = fd.conditional(fd.dot(x, x) > RING**2, 1, 0), 0
    for axis, name in enumerate("xy"):
        t = fd.Function(space, name=f"temperature_{name}")
        ends = fd.DirichletBC(space, x[axis], [2 * axis + 1, 2 * axis + 2])
        fd.solve(conductivity * fd.inner(fd.grad(t), fd.grad(v)) * fd.dx == 0, t, bcs=ends)
        total += fd.assemble(outside * (t - x[axis]) ** 2 * fd.dx(degree=2))
    return total


cells = int(sys.argv[1]) if sys.argv[1:] else 40
mesh = fd.RectangleMesh(cells, cells, 70, 70, -70, -70, diagonal="crossed")
radius = fd.sqrt(sum(x**2 for x in fd.SpatialCoordinate(mesh)))
bare = lemopt.Envelope.from_shapes(mesh, [None, None, radius - OBJECT])

trace = lemopt.TapedProblem(misfit)
share = trace / trace.sharp_value(bare)
optimizer = lemopt.Multilevel(
    share + 2e-4 * lemopt.Perimeter(),  # many designs hide the object: this picks a simple one
    bare,
    frozen={0: RING - radius, 3: radius - OBJECT},
    constraints=[lemopt.Constraint(lemopt.Volume(3), at_most=bare.volumes()[3])],
    symmetry=["x", "y"],
)
lemopt.run(optimizer, "results/cloak", names=list(CONDUCTIVITIES))
print(f"The cloak leaves {share.sharp_value(optimizer.phases):.2%} of the bare object's trace.")
