"""A cell that widens when it is stretched: auxetic_cell.py [CELLS]

Its Poisson ratio is as low as a least bulk modulus allows. Without that, it would be all hinges.
"""

import sys

import firedrake as fd
import numpy as np

import lemopt

POISSON, LEAST_BULK = 0.3, 0.003
PLANE_STRESS = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]])
STIFFNESS = PLANE_STRESS / (1 - POISSON**2)
MATERIALS = [1e-6 * STIFFNESS, STIFFNESS]


def bulk(c):
    return (c[0, 0] + c[1, 1] + 2 * c[0, 1]) / 4


def objective(phases):
    c = lemopt.effective_tensor(phases, MATERIALS)
    poisson = c[0, 1] / (c[0, 0] * c[1, 1]) ** 0.5
    unlike_axes = np.log(c[0, 0] / c[1, 1]) ** 2
    too_soft = np.maximum(np.log(LEAST_BULK / bulk(c)), 0) ** 2
    return poisson + unlike_axes / 2 + too_soft


cells = int(sys.argv[1]) if sys.argv[1:] else 48
empty = lemopt.Envelope.from_shapes(fd.PeriodicUnitSquareMesh(cells, cells), [None])
budget = lemopt.Constraint(lemopt.Volume(1), at_most=0.4)
problem = lemopt.TapedProblem(objective)
optimizer = lemopt.Multilevel(problem, empty, constraints=[budget], symmetry=["x", "y"])
lemopt.run(optimizer, "results/auxetic_cell", names=["void", "solid"], void=0)

# The figures come from a mesh that is four times as fine, and fitted to the outline.
fitted = optimizer.phases.transferred(fd.PeriodicUnitSquareMesh(4 * cells, 4 * cells)).fitted_mesh()
c = lemopt.effective_tensor(lemopt.Envelope.from_cell_tags(fitted, [2]), MATERIALS)
print(
    f"The Poisson ratios are {c[0, 1] / c[1, 1]:.3f} along x and {c[0, 1] / c[0, 0]:.3f} along y."
)
print(f"The bulk modulus is {bulk(c):.4f} of the solid's Young's modulus.")
