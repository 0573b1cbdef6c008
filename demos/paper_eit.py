"""What `lemopt run demos/paper_eit.toml` does, from Python: paper_eit.py [CELLS]"""

import sys

import firedrake as fd

import lemopt


def ellipse(mesh, centre, a, b, turn=0.0):
    x, y = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
    along, across = x * fd.cos(turn) + y * fd.sin(turn), y * fd.cos(turn) - x * fd.sin(turn)
    return b * (fd.sqrt((along / a) ** 2 + (across / b) ** 2) - 1)


cells, sigmas = int(sys.argv[1]) if sys.argv[1:] else 255, [1, 3, 15]
mesh, fine = fd.UnitSquareMesh(cells, cells), fd.UnitSquareMesh(2 * cells, 2 * cells)

x, y = fd.SpatialCoordinate(fine)
inside = [
    ellipse(fine, (0.32, 0.76), 0.17, 0.1, fd.pi / 12),
    ellipse(fine, (0.72, 0.22), 0.09, 0.09),
]
truth = lemopt.Envelope.from_shapes(fine, [y - 0.5 - 0.06 * fd.sin(3 * fd.pi * x), inside])
data = lemopt.simulate_measurements(truth, sigmas, lemopt.paper_currents(fine), mesh, noise=0.0102)

discs = [ellipse(mesh, centre, 0.07, 0.07) for centre in [(0.45, 0.72), (0.6, 0.3)]]
start = lemopt.Envelope.from_shapes(mesh, [fd.SpatialCoordinate(mesh)[1] - 0.5, discs])
problem = lemopt.VoltageFit(mesh, sigmas, lemopt.paper_currents(mesh), data)
summary = lemopt.run(
    lemopt.Multilevel(problem, start), "results/paper_eit", truth=truth, values=sigmas
)
print(f"E = {summary['error_percent']:.2f} %")
