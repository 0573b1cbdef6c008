"""Weaire and Phelan's foam has less area than Kelvin's: weaire_phelan.py [CELLS]"""

import sys
from itertools import product

import firedrake as fd
import numpy as np

import lemopt

# Kelvin's two cells would touch their own images, so his foam gets sixteen.
KELVIN = [np.add(corner, shift) for corner in product((0, 1), repeat=3) for shift in (0, 0.5)]
WEAIRE_PHELAN = [(0, 0, 0), (1, 1, 1)]
WEAIRE_PHELAN += [np.roll((x, 0, 1), turn) for x in (0.5, 1.5) for turn in range(3)]

cells = int(sys.argv[1]) if sys.argv[1:] else 12
mesh = fd.PeriodicBoxMesh(cells, cells, cells, 2, 2, 2)
for name, seeds in ("kelvin", KELVIN), ("weaire_phelan", WEAIRE_PHELAN):
    count, volume = len(seeds), 8 / len(seeds)
    equal = [lemopt.Constraint(lemopt.Volume(k), equals=volume) for k in range(count)]
    start = lemopt.Envelope.from_seeds(mesh, seeds)
    optimizer = lemopt.LBFGS(lemopt.Perimeter(), start, constraints=equal, tolerance=1e-3)
    area = lemopt.run(optimizer, f"results/{name}")["objective"]
    print(f"{name}: a cell's area over its volume^⅔ is {2 * area / count / volume ** (2 / 3):.4f}")
