"""Cool a heated plate whose conductivity falls with temperature: heat_design.py [CELLS]

Only the forward problem is written here. The tape supplies the derivative, and lemopt the start.
"""

import sys

import firedrake as fd

import lemopt


def mean_temperature(phases):
    space, y = fd.FunctionSpace(phases.mesh, "CG", 1), fd.SpatialCoordinate(phases.mesh)[1]
    t, w = fd.Function(space), fd.TestFunction(space)
    k = phases.mix([1, 50]) / (1 + 2 * t)
    sink = fd.conditional(abs(y - 0.5) < 0.125, 1e3, 0)  # the middle of the left side is cooled
    balance = (k * fd.inner(fd.grad(t), fd.grad(w)) - w) * fd.dx(degree=2) + sink * t * w * fd.ds(1)
    fd.solve(balance == 0, t, solver_parameters={"snes_rtol": 1e-11})
    return fd.assemble(t * fd.dx)


cells = int(sys.argv[1]) if sys.argv[1:] else 64
plate = lemopt.Envelope.from_shapes(fd.UnitSquareMesh(cells, cells), [None])
problem = lemopt.TapedProblem(mean_temperature)
metal = lemopt.Constraint(lemopt.Volume(1), at_most=0.2)
optimizer = lemopt.Multilevel(problem, plate, constraints=[metal])
summary = lemopt.run(optimizer, "results/heat_design", names=["plate", "metal"])
print(lemopt.check_derivative(problem, optimizer.phases))
print(f"mean temperature: {problem.value(plate):.4f} -> {summary['plain_objective']:.4f}")
