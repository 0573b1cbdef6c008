"""How often two standard errors cover the truth, in simulated tanks that were made on another mesh.

./run python benchmarks/error_bars.py plane [--cases 100] [--first-seed 5000]
./run python benchmarks/error_bars.py cylinder --cases 10

A plane tank has one to three ellipses, and a cylinder with two rings one or two balls. Half of the
objects are all but insulating or perfectly conducting, and the others are mild.
"""

import argparse
import time
import warnings
from functools import cache
from typing import NamedTuple

import firedrake as fd
import numpy as np

import lemopt

HEIGHT, RINGS = 1.4, (0.45, 0.95)


class Truth(NamedTuple):
    centre: np.ndarray
    axes: np.ndarray  # its semi-axes, as rows
    conductivity: float

    @property
    def size(self):
        return abs(np.linalg.det(self.axes)) * np.pi * (1 if len(self.axes) == 2 else 4 / 3)

    @property
    def reach(self):
        return np.linalg.norm(self.axes, axis=1).max()

    def level(self, mesh):
        offset = fd.SpatialCoordinate(mesh) - fd.Constant(self.centre)
        scaled = fd.dot(offset, fd.Constant(np.linalg.inv(self.axes)))
        return fd.Constant(self.reach) * (fd.sqrt(fd.dot(scaled, scaled)) - 1)


@cache
def tank(dim, count, real):
    """The real one has a finer mesh, and electrodes that are larger than they are said to be."""
    width = (1.15 if real else 1) * 2.4 / count
    if dim == 2:
        return lemopt.Electrodes.on_disc(1, count, width, cells=101 if real else 64)
    angles = 2 * np.pi * np.arange(count) / count
    positions = np.column_stack([np.cos(angles), np.sin(angles), RINGS * (count // 2)])
    options = {"cells": 21, "electrode_height": width} if real else {}
    return lemopt.Electrodes.on_prism(1, HEIGHT, positions, width, **options)


def random_objects(random, dim):
    found, count = [], random.integers(1, 4 if dim == 2 else 3)
    while len(found) < count:
        centre = random.uniform(-0.7, 0.7, 2)
        if dim == 2:
            turn, stretch = random.uniform(0, np.pi), random.choice([1, random.uniform(1, 1.4)])
            rotation = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]])
            axes = random.uniform(0.1, 0.28) * np.diag([stretch, 1 / stretch]) @ rotation
        else:
            centre, axes = (
                np.append(centre, random.uniform(0.4, 1)),
                random.uniform(0.17, 0.3) * np.eye(3),
            )
        decades = random.uniform(1.3, 3) if random.uniform() < 0.5 else random.uniform(0.2, 1)
        new = Truth(centre, axes, 10 ** (random.choice([-1, 1]) * decades))
        gaps = [np.linalg.norm(new.centre - old.centre) - new.reach - old.reach for old in found]
        if np.linalg.norm(centre[:2]) + new.reach < 0.9 and min(gaps, default=1) > 0.15:
            found.append(new)
    return found


def reconstruction(dim, seed):
    """The true objects, the problem and its result."""
    random = np.random.default_rng(seed)
    truths, count = random_objects(random, dim), 32 if seed % 4 == 0 else 16
    protocol = lemopt.Protocol.named(random.choice(["adjacent", "skip-2"]), count)
    real = tank(dim, count, real=True)
    phases = lemopt.Envelope.from_shapes(real.mesh, [truth.level(real.mesh) for truth in truths])
    contacts, noise = 0.02 * random.lognormal(0, 0.3, count), 10 ** random.uniform(-3.5, -2.3)
    sigmas = np.array([1, *(truth.conductivity for truth in truths)])
    data, reference = (
        lemopt.simulate_readings(
            phases, each, real, protocol, contacts, noise=noise, seed=2 * seed + k
        )
        for k, each in enumerate([sigmas * random.uniform(0.98, 1.02), sigmas**0])
    )
    problem = lemopt.ElectrodeFit(tank(dim, count, real=False), protocol, data, reference)
    result = lemopt.Multilevel(
        problem, problem.start(), method=lemopt.GaussNewton, coarse_meshes=[]
    ).run()
    return truths, problem, result.phases


def matches(truths, found):
    """For each true object, the number of the nearest one of its class within its reach."""
    for truth in truths:
        distances = {
            number: np.linalg.norm(each.centre - truth.centre)
            for number, each in enumerate(found)
            if each.phase == 1 + (truth.conductivity > 1)
        }
        if distances and min(distances.values()) < truth.reach:
            yield truth, min(distances, key=distances.get)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("tank", choices=["plane", "cylinder"])
    parser.add_argument("--cases", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=5000)
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    warnings.simplefilter("ignore")
    dim = 2 if arguments.tank == "plane" else 3
    misses, errors, sizes, marked, ghosts, shares, count = [], [], [], [], [], [], 0
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.cases):
        began = time.process_time()
        truths, problem, phases = reconstruction(dim, seed)
        fitted = time.process_time()
        found, bars = problem.objects(phases), problem.standard_errors(phases)
        shares.append((time.process_time() - fitted) / (fitted - began))
        pairs, count = list(matches(truths, found)), count + len(truths)
        for truth, number in pairs:
            each, bar = found[number], bars[number]
            estimate = [*each.centre, each.size, each.conductivity]
            misses.append(np.subtract(estimate, [*truth.centre, truth.size, truth.conductivity]))
            errors.append([*bar.centre, bar.size, bar.conductivity])
            sizes.append(truth.size)
            marked.append(bar.doubtful)
        true = [number for _, number in pairs]
        ghosts += [bar.doubtful for number, bar in enumerate(bars) if number not in true]
        print(f"  {seed}: {len(pairs)} of {len(truths)} found, and {len(found) - len(pairs)} more")
    ratios, distances = np.abs(misses) / errors, np.linalg.norm(np.array(misses)[:, :dim], axis=1)
    for name, column in zip([*"xyz"[:dim], "size", "conductivity"], ratios.T):
        print(
            f"{name}: within two errors {np.mean(column <= 2):.1%}, within one "
            f"{np.mean(column <= 1):.1%}"
        )
    print(
        f"all: within two errors {np.mean(ratios <= 2):.1%}\n"
        f"{len(misses)} of {count} objects found, {sum(marked)} of them marked as doubtful; "
        f"{len(ghosts)} ghosts, {sum(ghosts)} of them marked\n"
        f"distance from the true centre: median {np.median(distances):.3f}, largest "
        f"{distances.max():.3f}, over 0.1 for {np.sum(distances > 0.1)}; median error of the size "
        f"{np.median(np.array(errors)[:, dim] / sizes):.0%}\n"
        f"the errors take {np.median(shares):.1%} of the time of the simulation and the fit"
    )


if __name__ == "__main__":
    main()
