"""Tanks and recordings that several tests share."""

from functools import cache

import numpy as np

import lemopt
from lemopt import Electrodes, Envelope, Protocol

from helpers import ball

ADJACENT = Protocol.named("adjacent", 16)
CASE = """[mesh]
cells = 32
[problem]
kind = "electrodes"
radius = 1
count = 16
width = "pi / 16"
"""


@cache
def tank(cells, count=16):
    return Electrodes.on_disc(1, count, np.pi / count, cells=cells)


def of_disc(sigma, protocol=ADJACENT, centre=(0.4, 0.3), radius=0.25, noise=1e-3, seed=0, on=None):
    electrodes = on or tank(56)
    disc = Envelope(electrodes.mesh, [0, ball(electrodes.mesh, centre, radius)])
    return lemopt.simulate_readings(
        disc, [1, sigma], electrodes, protocol, 0.02, noise=noise, seed=seed + 1000 * (sigma == 1)
    )


def reconstruct(data, reference, protocol=ADJACENT, on=None, **options):
    problem = lemopt.ElectrodeFit(on or tank(32), protocol, data, reference, **options)
    optimizer = lemopt.Multilevel(problem, problem.start(), method=lemopt.GaussNewton)
    return problem, optimizer.run().phases


def discs_in(problem, phases):
    """Phase, x, y, radius and conductivity of each object."""
    rows = np.reshape([finding.row() for finding in problem.objects(phases)], (-1, 5))
    rows[:, 3] = np.sqrt(rows[:, 3] / np.pi)
    return rows
