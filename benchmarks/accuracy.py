"""The error E of the default method on a varied set of inverse conductivity problems.

./run python benchmarks/accuracy.py [--cases 6] [--first-seed 100] [--start none|fit] [FAMILY ...]

With none there is no start. With fit, each conductivity but the first is also guessed up to 1.5
times wrong.
"""

import argparse
import time
from functools import cache

import firedrake as fd
import numpy as np

import lemopt
from lemopt.core.boxes import box_mesh


@cache
def square(cells):
    return box_mesh([cells, cells], [1, 1])


def ellipse(mesh, centre, axes, turn):
    x, y = fd.SpatialCoordinate(mesh) - fd.Constant(centre)
    c, s, a, b = map(fd.Constant, (np.cos(turn), np.sin(turn), *axes))
    return b * (fd.sqrt(((x * c + y * s) / a) ** 2 + ((y * c - x * s) / b) ** 2) - 1)


def phases_of(mesh, wave, inclusions, count):
    """A wavy layer as phase 1, covered by ellipses given as (phase, centre, axes, turn)."""
    x, y = fd.SpatialCoordinate(mesh)
    level, height, number, shift = map(fd.Constant, wave)
    shapes = [
        [ellipse(mesh, *shape) for k, *shape in inclusions if k == phase]
        for phase in range(1, count)
    ]
    shapes[0].append(y - level - height * fd.sin(number * x + shift))
    return lemopt.Envelope.from_shapes(mesh, shapes)


def reference(_):
    truth = [(2, (0.32, 0.76), (0.17, 0.1), np.radians(15)), (2, (0.72, 0.22), (0.09, 0.09), 0)]
    start = [(2, (0.45, 0.72), (0.07, 0.07), 0), (2, (0.6, 0.3), (0.07, 0.07), 0)]
    return [1, 3, 15], (0.5, 0.06, 3 * np.pi, 0), truth, start


def varied(family, seed):
    random = np.random.default_rng([seed, len(family)])
    wave = (
        random.uniform(0.44, 0.56),
        random.uniform(0.03, 0.07),
        np.pi * random.uniform(1.5, 3),
        random.uniform(0, 6.3),
    )
    sigmas, labels = [1, 3, 15], [2, 2] + [2] * (family == "missing" and seed % 3 == 0)
    if family == "four-phases":
        sigmas, labels = (
            [1, 3, 15, float(random.choice([0.1, 0.2, 0.3]))],
            list(random.permutation([2, 3, 2 + seed % 2]))[:3],
        )
    while True:
        centres = random.uniform(0.2, 0.8, (len(labels), 2))
        axes = random.uniform([0.09, 0.07], [0.15, 0.1], (len(labels), 2))
        heights = centres[:, 1] - wave[0] - wave[1] * np.sin(wave[2] * centres[:, 0] + wave[3])
        apart = np.abs(heights) > axes[:, 0] + 0.04
        if family == "across":
            apart[0] = abs(heights[0]) < 0.04
        gaps = (
            np.linalg.norm(centres[:, None] - centres, axis=2)
            - axes[:, 0]
            - axes[:, :1]
            + np.eye(len(labels))
        )
        if apart.all() and gaps.min() > 0.08:
            break
    truth = [(k, c, a, random.uniform(0, np.pi)) for k, c, a in zip(labels, centres, axes)]
    start = [(k, c + random.uniform(-0.09, 0.09, 2), (0.07, 0.07), 0) for k, c, _, _ in truth]
    return sigmas, wave, truth, start[1:] if family == "missing" else start


def posed(case, cells, noise, seed, mode="given"):
    """The problem, its start and its truth."""
    sigmas, wave, truth, start = case
    mesh, fine = square(cells), square(2 * cells)
    data = lemopt.simulate_measurements(
        phases_of(fine, wave, truth, len(sigmas)),
        sigmas,
        lemopt.paper_currents(fine),
        mesh,
        noise=noise,
        seed=seed,
    )
    unknown, guesses = range(1, len(sigmas) * (mode == "fit")), np.array(sigmas, dtype=float)
    powers = np.random.default_rng([seed, len(truth)]).uniform(-1, 1, len(unknown))
    guesses[unknown] *= 1.5**powers
    problem = lemopt.VoltageFit(mesh, guesses, lemopt.paper_currents(mesh), data, unknown=unknown)
    first = lemopt.Envelope.from_shapes(mesh, [None] * (len(sigmas) - 1))
    if mode == "given":
        first = phases_of(mesh, (0.5, 0, 0, 0), start, len(sigmas))
    return problem, first, phases_of(mesh, wave, truth, len(sigmas))


def reconstruct(case, cells, noise, seed, mode="given"):
    problem, first, truth = posed(case, cells, noise, seed, mode)
    coarse = [square(n) for n in (64, 128) if n < cells]
    optimizer = lemopt.Multilevel(problem, first, coarse_meshes=coarse)
    return optimizer, lemopt.error_percent(optimizer.run().phases, truth, case[0])


FAMILIES = {f"reference-{100 * noise:g}": (255, noise) for noise in (0, 0.0102, 0.0203)}
FAMILIES |= dict.fromkeys(["across", "missing", "four-phases"], (128, 0.005))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", default=list(FAMILIES), metavar="FAMILY")
    parser.add_argument("--cases", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--start", choices=["given", "none", "fit"], default="given")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    for family in arguments.families:
        cells, noise = FAMILIES[family]
        errors = []
        for seed in range(
            arguments.first_seed, arguments.first_seed + (arguments.cases if noise else 1)
        ):
            began = time.perf_counter()
            case = reference(seed) if family.startswith("reference") else varied(family, seed)
            optimizer, error = reconstruct(case, cells, noise, seed, arguments.start)
            errors.append(error)
            fitted = optimizer.problem.conductivities(optimizer.phases).round(3)
            print(
                f"  {family} {seed}: E = {error:.2f} %, {optimizer.iteration} iterations, "
                f"{optimizer.evaluations} evaluations, {time.perf_counter() - began:.0f} s"
                + f", σ = {fitted} for {case[0]}"
                * (arguments.start == "fit"),
                flush=True,
            )
        print(
            f"{family}: median E = {np.median(errors):.2f} %, worst {max(errors):.2f} %", flush=True
        )


if __name__ == "__main__":
    main()
