"""Two bonded metals whose tip rises as far as it can when they are warmed: bimorph.py [CELLS]

Lengths are in mm and stresses in MPa. The tip pushes against a spring, and each bond has a cost.
"""

import sys

import firedrake as fd

import lemopt

WARMING = 100  # kelvin
YOUNG, EXPANSION = [14, 140e3, 70e3], [0, 2.3e-6, 23e-6]  # void, an iron-nickel alloy, aluminium

cells = int(sys.argv[1]) if sys.argv[1:] else 40
mesh = fd.RectangleMesh(2 * cells, cells, 200, 100)
tip = {"point": (200, 50), "radius": 5}
part = lemopt.Structure(
    mesh,
    YOUNG,
    poisson=0.3,
    loads=[{"temperature": WARMING}],
    clamped=1,
    springs=[tip | {"stiffness": (0, 280)}],
    expansion=EXPANSION,
    plane_stress=True,
)
rise = part.displacement(tip | {"direction": (0, 1)})
bond = lemopt.Perimeter({(1, 2): 1, (0, 1): 0, (0, 2): 0})
budgets = [lemopt.Constraint(lemopt.Volume(metal), at_most=4000) for metal in (1, 2)]

empty = lemopt.Envelope.from_shapes(mesh, [None, None])
optimizer = lemopt.Multilevel(5e-5 * bond - rise, empty, constraints=budgets)
lemopt.run(optimizer, "results/bimorph", names=["void", "alloy", "aluminium"], void=0)

y = fd.SpatialCoordinate(mesh)[1]
strip = lemopt.Envelope(mesh, [10, abs(y - 60), abs(y - 40)])
found, plain = rise.sharp_value(optimizer.phases), rise.sharp_value(strip)
print(f"The tip rises by {found:.3f} mm, and that of a plain strip by {plain:.3f} mm.")
