"""A triple junction carried by a vortex, and its angles: junction_motion.py [CELLS]"""

import sys
from pathlib import Path

import firedrake as fd
import matplotlib.pyplot as plt
import numpy as np

import lemopt

cells = int(sys.argv[1]) if sys.argv[1:] else 96
mesh = fd.UnitSquareMesh(cells, cells)
x, y = fd.SpatialCoordinate(mesh)
phases = lemopt.Envelope(mesh, [0, y - x + 0.15, 1.15 - x - y])
stream = (fd.sin(fd.pi * x) * fd.sin(fd.pi * y)) ** 2 / fd.pi

figure, panels = plt.subplots(1, 4, figsize=(12, 3.4), layout="tight")
for index, axes in enumerate(panels):
    (junction,) = phases.junctions()
    angles = ", ".join(f"{angle:.0f}°" for angle in np.degrees(junction.angles))
    print(f"t = {0.1 * index:.1f}: junction at {junction.point.round(4)}, angles {angles}")
    lemopt.plot(phases, axes).set_title(f"t = {0.1 * index:.1f}: {angles}")
    phases = phases.transported(fd.curl(stream), 0.1)
if mesh.comm.rank == 0:
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/junction_motion.png", dpi=90)
