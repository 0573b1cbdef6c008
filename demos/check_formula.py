"""Test a shape derivative that you derived by hand, here for J = ∫ u with −div(k∇u) = 1."""

import firedrake as fd

import lemopt

mesh = fd.UnitSquareMesh(16, 16)
x, y = fd.SpatialCoordinate(mesh)
phases = lemopt.Envelope(mesh, [0, y - x, 0.9 - x - y])
space = fd.FunctionSpace(mesh, "CG", 1)


def state(phases):
    u, w, k = fd.Function(space), fd.TestFunction(space), phases.mix([1, 3, 15])
    form = k * fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(w)) * fd.dx
    fd.solve(form == w * fd.dx, u, bcs=fd.DirichletBC(space, 0, "on_boundary"))
    return u


problem = lemopt.TapedProblem(lambda phases: fd.assemble(state(phases) * fd.dx))

u, k = state(phases), phases.mix([1, 3, 15])  # the adjoint is −u
du, identity = fd.grad(u), fd.Identity(2)
terms = {
    "source": lemopt.Tensors(S1=2 * u * identity),
    "energy": lemopt.Tensors(S1=-k * fd.inner(du, du) * identity),
    "shear": lemopt.Tensors(S1=k * fd.outer(du, du)),
}

print("With a factor 2 forgotten:")
print(lemopt.check_derivative(problem, phases, terms))

terms["shear"] = lemopt.Tensors(S1=2 * k * fd.outer(du, du))
lemopt.check_derivative(problem, phases, terms).assert_correct()  # the one line for a pytest test
print("The full formula is right.")
