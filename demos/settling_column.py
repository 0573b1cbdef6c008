"""A suspension settles in a column with four rings of electrodes.

Clear water grows from the top, and a bed from the bottom. Each frame's readings give both heights.
"""

from pathlib import Path

import firedrake as fd
import numpy as np

import lemopt

RADIUS, HEIGHT, RINGS = 0.05, 0.2, (0.03, 0.075, 0.125, 0.17)  # in m
WATER, SUSPENSION, BED = 0.05, 0.035, 0.015  # in S/m

angles = 2 * np.pi * np.arange(8) / 8
positions = [(RADIUS * np.cos(a), RADIUS * np.sin(a), z) for z in RINGS for a in angles]
column, real = (
    lemopt.Electrodes.on_prism(RADIUS, HEIGHT, positions, 0.012, cells=cells) for cells in (8, 11)
)
protocol = lemopt.Protocol.named("adjacent", len(positions))


def recorded(front, bed, seed):
    """What an instrument would read. It is simulated on a finer mesh."""
    z = fd.SpatialCoordinate(real.mesh)[2]
    truth = lemopt.Envelope.from_shapes(real.mesh, [z - fd.Constant(front), z - fd.Constant(bed)])
    return lemopt.simulate_readings(
        truth, [WATER, SUSPENSION, BED], real, protocol, 0.02, noise=2e-3, seed=seed
    )


truths = [(0.18, 0.01), (0.13, 0.03), (0.09, 0.05)]
frames = [recorded(*truth, seed) for seed, truth in enumerate(truths, start=1)]
contrasts = [SUSPENSION / WATER, BED / WATER]
problem = lemopt.ElectrodeFit(column, protocol, frames[0], recorded(-1, -2, 0), contrasts=contrasts)

heights = []
for readings, truth in zip(frames, truths):
    problem = problem.for_frame(readings)
    phases = lemopt.Multilevel(problem, problem.start(), method=lemopt.GaussNewton).run().phases
    section = phases.volumes().sum() / HEIGHT
    (clear, _, bed), errors = phases.volumes() / section, problem.volume_errors(phases) / section
    heights.append((HEIGHT - clear, bed))
    print(
        f"front at {HEIGHT - clear:.4f} ± {errors[0]:.4f} m, bed at {bed:.4f} ± {errors[2]:.4f} m; "
        f"truly {truth[0]} and {truth[1]}"
    )
Path("results").mkdir(exist_ok=True)
lemopt.plot(phases).figure.savefig("results/settling_column.png", dpi=90, bbox_inches="tight")
