"""Partitions into 4 to 9 equal parts from random seeds: do their junctions end at 120°?

./run python benchmarks/partitions.py [--cases 20] [--first-seed 100] [--cells 48] [--multilevel]
./run python benchmarks/partitions.py --no-seeds [--cells 96]   # the disc, against the best known
"""

import argparse
import time

import firedrake as fd
import numpy as np

import lemopt
from lemopt.core.boxes import box_mesh
from lemopt.core.meshes import disc_mesh

BEST_KNOWN = {4: 3.9457, 5: 4.8338, 6: 5.4068, 7: 6.0}  # Cox and Flikkema's lengths


def equal_parts(start):
    share = start.volumes().sum() / len(start)
    return [lemopt.Constraint(lemopt.Volume(k), equals=share) for k in range(len(start))]


def without_seeds(mesh):
    for count, best in BEST_KNOWN.items():
        began, start = time.perf_counter(), lemopt.Envelope.from_shapes(mesh, [None] * (count - 1))
        end = lemopt.Multilevel(lemopt.Perimeter(), start, constraints=equal_parts(start)).run()
        print(
            f"  disc in {count}: length {end.objective:.4f}, {end.objective / best - 1:+.2%} "
            f"from the best known, {time.perf_counter() - began:.0f} s",
            flush=True,
        )


def random_points(shape, count, seed):
    u, v = np.random.default_rng(seed).random((2, count))
    in_disc = np.sqrt(u) * [np.cos(2 * np.pi * v), np.sin(2 * np.pi * v)]
    return np.transpose(in_disc if shape == "disc" else [u, v])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--cells", type=int, default=48)
    parser.add_argument("--multilevel", action="store_true", help="in place of plain L-BFGS")
    parser.add_argument("--no-seeds", action="store_true")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    if arguments.no_seeds:
        without_seeds(disc_mesh(arguments.cells))
        return
    method, cells = lemopt.Multilevel if arguments.multilevel else lemopt.LBFGS, arguments.cells
    meshes, deviations = {"square": box_mesh([cells] * 2, [1, 1]), "disc": disc_mesh(cells)}, []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.cases):
        shape, count = list(meshes)[seed % 2], 4 + seed // 2 % 6
        start = lemopt.Envelope.from_seeds(meshes[shape], random_points(shape, count, seed))
        optimizer = method(lemopt.Perimeter(), start, constraints=equal_parts(start))
        end = optimizer.run()
        angles = [angle for junction in end.phases.junctions() for angle in junction.angles]
        deviations.append(np.abs(np.degrees(angles) - 120).max(initial=0))
        print(
            f"  {shape} in {count}: length {end.objective:.4f}, angles within "
            f"{deviations[-1]:.1f}°, {end.iteration} iterations; {optimizer.stop_reason}",
            flush=True,
        )
    print(f"all angles within {max(deviations):.1f}° of 120°")


if __name__ == "__main__":
    main()
