"""Two solids that expand, and void, in a cell that shrinks when heated: shrinking_cell.py [CELLS]

After Sigmund and Torquato, J. Mech. Phys. Solids 45 (1997) 1037. The solids are equally stiff, and
one expands ten times as much as the other.
"""

import sys

import firedrake as fd
import numpy as np

import lemopt

YOUNG, EXPANSION = np.array([1e-5, 1, 1]), np.array([0, 1, 10])
POISSON, SHARE, LEAST_BULK = 0.3, 0.25, 0.015


def material(young, expansion):
    """The stiffness in plane stress, bordered by the stress for a unit of temperature."""
    c = np.array([[1, POISSON, 0], [POISSON, 1, 0], [0, 0, (1 - POISSON) / 2]]) / (1 - POISSON**2)
    stress = -c @ [expansion, expansion, 0]
    return young * np.block([[c, stress[:, None]], [stress, 0]])


def properties(phases):
    """The bulk modulus, and the expansions along x and y. The symmetry rules out any shear."""
    c = lemopt.effective_tensor(phases, [*map(material, YOUNG, EXPANSION)])
    determinant = c[0, 0] * c[1, 1] - c[0, 1] ** 2
    along_x = (c[0, 1] * c[1, 3] - c[1, 1] * c[0, 3]) / determinant
    along_y = (c[0, 1] * c[0, 3] - c[0, 0] * c[1, 3]) / determinant
    return determinant / (c[0, 0] + c[1, 1] - 2 * c[0, 1]), along_x, along_y


def objective(phases):
    """The best expansion goes as 1 / √bulk, so their product does not reward mere softness."""
    bulk, along_x, along_y = properties(phases)
    too_soft = np.maximum(np.log(LEAST_BULK / bulk), 0) ** 2
    mean = (along_x + along_y) / 2
    return mean * (bulk / LEAST_BULK) ** 0.5 + 0.1 * (along_x - along_y) ** 2 + 3 * too_soft


def least_expansion(bulk, shares):
    """Gibiansky and Torquato's bound for isotropic composites with this bulk modulus."""
    k, ends = YOUNG / (2 - 2 * POISSON), []
    for shear in np.array([min(YOUNG), max(YOUNG)]) / (2 + 2 * POISSON):
        one, first, second = (shares @ ((k * EXPANSION) ** n / (k + shear)) for n in range(3))
        ends.append([1 / one - shear, first / one, first**2 / one - second])
    (low, _, _), (span, rise, room) = ends[0], np.subtract(ends[1], ends[0])
    t = (bulk - low) / span
    return (ends[0][1] + t * rise - np.sqrt(t * (1 - t) * (span * room - rise**2))) / bulk


cells = int(sys.argv[1]) if sys.argv[1:] else 48
empty = lemopt.Envelope.from_shapes(fd.PeriodicUnitSquareMesh(cells, cells), [None, None])
budgets = [lemopt.Constraint(lemopt.Volume(solid), equals=SHARE) for solid in (1, 2)]
problem = lemopt.TapedProblem(objective)
optimizer = lemopt.Multilevel(problem, empty, constraints=budgets, symmetry=["x", "y"])
lemopt.run(optimizer, "results/shrinking_cell", names=["void", "low", "high"], void=0)

# The figures come from a mesh that is four times as fine, and fitted to the interfaces.
fine = optimizer.phases.transferred(fd.PeriodicUnitSquareMesh(4 * cells, 4 * cells))
bulk, along_x, along_y = properties(lemopt.Envelope.from_cell_tags(fine.fitted_mesh(), [2, 3]))
print(
    f"It expands by {along_x:.2f} along x and {along_y:.2f} along y, for a bulk modulus {bulk:.4f}."
)
print(f"No isotropic composite that stiff gets below {least_expansion(bulk, fine.volumes()):.2f}.")
