"""Cool a heated plate whose conductivity falls with temperature: heat_design.py [CELLS]

Only the forward problem is written here. The tape supplies the derivative.
"""

import sys

import firedrake as fd

import lemopt

cells = int(sys.argv[1]) if sys.argv[1:] else 64
mesh = fd.UnitSquareMesh(cells, cells)
x, y = fd.SpatialCoordinate(mesh)
space = fd.FunctionSpace(mesh, "CG", 1)
sink = fd.conditional(abs(y - 0.5) < 0.125, 1e3, 0)  # the middle of the left side is cooled


def mean_temperature(phases):
    t, w = fd.Function(space), fd.TestFunction(space)
    k = phases.mix([1, 50]) / (1 + 2 * t)
    balance = (k * fd.inner(fd.grad(t), fd.grad(w)) - w) * fd.dx(degree=2) + sink * t * w * fd.ds(1)
    fd.solve(balance == 0, t, solver_parameters={"snes_rtol": 1e-11})
    return fd.assemble(t * fd.dx)


fins = [fd.max_value(abs(y - 0.5 - slope * x) - 0.05, x - 0.6) for slope in (-0.6, 0, 0.6)]
start = lemopt.Envelope.from_shapes(mesh, [fins])
problem = lemopt.TapedProblem(mean_temperature) + 0.001 * lemopt.Perimeter()
print(lemopt.check_derivative(problem, start))

metal = lemopt.Constraint(lemopt.Volume(1), at_most=0.2)
optimizer = lemopt.LBFGS(problem, start, constraints=[metal], iterations=2 * cells)
summary = lemopt.run(optimizer, "results/heat_design", names=["plate", "metal"])
print(f"objective: {problem.value(start):.4f} -> {summary['objective']:.4f}")
