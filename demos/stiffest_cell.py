"""The isotropic porous plate with the highest bulk modulus: stiffest_cell.py [CELLS]

Hashin and Shtrikman's bound can be attained, and the cell's sides let the holes form a honeycomb.
"""

import sys

import firedrake as fd
import numpy as np

import lemopt

POISSON, SOLID, WIDTH = 0.3, 0.5, np.sqrt(3)
PLANE_STRESS = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]])
STIFFNESS = PLANE_STRESS / (1 - POISSON**2)
MATERIALS = [1e-6 * STIFFNESS, STIFFNESS]
BULK, SHEAR = 1 / (2 - 2 * POISSON), 1 / (2 + 2 * POISSON)
BOUND = SOLID * BULK * SHEAR / ((1 - SOLID) * BULK + SHEAR)


def cell(cells):
    return fd.PeriodicRectangleMesh(2 * round(cells * WIDTH / 2), cells, WIDTH, 1)


def bulk(c):
    return (c[0, 0] + c[1, 1] + 2 * c[0, 1]) / 4


def anisotropy(c):
    """The square of the departure from isotropy, relative to the bulk modulus."""
    shears = (c[0, 0] + c[1, 1]) / 2 - c[0, 1] - 2 * c[2, 2]
    couplings = 8 * (c[0, 2] ** 2 + c[1, 2] ** 2)
    return ((c[0, 0] - c[1, 1]) ** 2 + shears**2 + couplings) / bulk(c) ** 2


def objective(phases):
    c = lemopt.effective_tensor(phases, MATERIALS)
    return anisotropy(c) - bulk(c) / BOUND


cells = int(sys.argv[1]) if sys.argv[1:] else 48
empty = lemopt.Envelope.from_shapes(cell(cells), [None])
half = lemopt.Constraint(lemopt.Volume(1), equals=SOLID * WIDTH)
problem = lemopt.TapedProblem(objective)
optimizer = lemopt.Multilevel(problem, empty, constraints=[half], symmetry=["x", "y"])
lemopt.run(optimizer, "results/stiffest_cell", names=["void", "solid"], void=0)

# The figures come from a mesh that is three times as fine, and fitted to the holes.
fitted = optimizer.phases.transferred(cell(3 * cells)).fitted_mesh()
c = lemopt.effective_tensor(lemopt.Envelope.from_cell_tags(fitted, [2]), MATERIALS)
print(f"The bulk modulus is {bulk(c) / BOUND:.4f} of the bound.")
print(f"It departs from isotropy by {100 * np.sqrt(anisotropy(c)):.2f} %.")
