"""The phases' shares in simulated pipes, and how often two standard errors cover them.

./run python benchmarks/pipes.py [FLOW ...] [--cases 6] [--first-seed 7000] [--picture FILE]

A pipe has 16 electrodes and 0.2 % noise. Its data come from a finer mesh, with uneven contacts. By
the seed, the phases are listed or not, and the largest readings are whole, clipped or missing.
"""

import argparse
import time
import warnings
from functools import cache
from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure

import lemopt

WIDTH, NOISE = 0.2, 2e-3
ADJACENT = lemopt.Protocol.named("adjacent", 16)
FAULTS = ("whole", "clipped", "missing")


@cache
def pipe(cells):
    return lemopt.Electrodes.on_disc(1, 16, WIDTH, cells=cells)


def poor_conductor(random):
    return 10 ** random.uniform(-3, -0.7)


# A flow returns the levels of phases 1, 2, … at the points x and y, and their conductivities.


def stratified(random, x, y):
    return [random.uniform(-0.5, 0.75) - y], [poor_conductor(random)]


def tilted(random, x, y):
    turn = random.uniform(-0.7, 0.7)
    return [random.uniform(-0.3, 0.7) - y * np.cos(turn) - x * np.sin(turn)], [
        poor_conductor(random)
    ]


def wavy(random, x, y):
    wave = random.uniform(0.06, 0.15) * np.sin(random.uniform(3, 6) * x + random.uniform(0, 7))
    return [random.uniform(-0.3, 0.6) + wave - y], [poor_conductor(random)]


def bed(random, x, y):
    levels = [y + random.uniform(0.3, 0.7), random.uniform(0.1, 0.7) - y]
    return levels, [random.uniform(0.15, 0.5), 10 ** random.uniform(-3, -1.3)]


def gas_on_oil(random, x, y):
    oil = random.uniform(-0.4, 0.1)
    return [oil - y, oil + random.uniform(0.3, 0.6) - y], [10 ** random.uniform(-2, -1), 1e-3]


def brine(random, x, y):
    return [y - random.uniform(-0.6, 0.2)], [10 ** random.uniform(0.5, 3)]


def film(random, x, y):
    inside = np.hypot(x, y - random.uniform(0, 0.05))
    return [random.uniform(0.75, 0.88) - inside], [10 ** random.uniform(-3, -0.3)]


def core(random, x, y):
    inside = np.hypot(x, y - random.uniform(0, 0.05))
    return [inside - random.uniform(0.75, 0.88)], [poor_conductor(random)]


def bubble(random, x, y):
    radius = random.uniform(0.45, 0.7)
    return [np.hypot(x, y - random.uniform(0, 1.1 - radius)) - radius], [poor_conductor(random)]


def bubbles(random, x, y):
    level, depths = random.uniform(0.35, 0.7), random.uniform(-0.5, -0.05, 2)
    discs = [np.hypot(x - side, y - depth) for side, depth in zip((-0.4, 0.4), depths)]
    rising = np.minimum(*discs) - random.uniform(0.13, 0.22)
    return [np.minimum(level - y, rising)], [poor_conductor(random)]


FLOWS = {
    flow.__name__: flow
    for flow in (stratified, tilted, wavy, bed, gas_on_oil, brine, film, core, bubble, bubbles)
}


def arranged(mesh, name, seed):
    random = np.random.default_rng([seed, list(FLOWS).index(name)])
    levels, sigmas = FLOWS[name](random, *mesh.coordinates.dat.data_ro.T)
    space = fd.FunctionSpace(mesh, "CG", 1)
    shapes = [fd.Function(space, val=np.ascontiguousarray(level)) for level in levels]
    return lemopt.Envelope.from_shapes(mesh, shapes), sigmas


@cache
def recorded(name, seed):
    """The data, the reference, the true phases and their contrasts."""
    real, random = pipe(101), np.random.default_rng(seed)
    truth, contrasts = arranged(real.mesh, name, seed)
    sigmas, contacts = np.array([1, *contrasts]), 0.02 * random.lognormal(0, 0.3, 16)
    data, reference = (
        lemopt.simulate_readings(
            truth, each, real, ADJACENT, contacts, noise=NOISE, seed=2 * seed + k
        )
        for k, each in enumerate([sigmas, sigmas**0])
    )
    if FAULTS[seed % 3] == "clipped":
        data = np.clip(data, -10 * np.abs(reference).max(), 10 * np.abs(reference).max())
    elif FAULTS[seed % 3] == "missing" and name != "core":  # whose electrodes are all wet
        data[np.abs(data) > 20 * np.abs(reference)] = np.nan
    return data, reference, truth, contrasts


def is_listed(seed):
    return seed % 2 == 0


def reconstruction(name, seed, cells):
    data, reference, _, contrasts = recorded(name, seed)
    listed = {"contrasts": contrasts} if is_listed(seed) else {}
    problem = lemopt.ElectrodeFit(pipe(cells), ADJACENT, data, reference, **listed)
    optimizer = lemopt.Multilevel(
        problem, problem.start(), method=lemopt.GaussNewton, coarse_meshes=[]
    )
    return problem, optimizer.run().phases


def true_shares(name, seed):
    """If the phases are not listed, those of the two classes."""
    *_, truth, contrasts = recorded(name, seed)
    shares = truth.volumes() / truth.volumes().sum()
    classes = np.sign(np.log([1, *contrasts])) % 3
    return shares if is_listed(seed) else shares @ (classes[:, None] == [0, 2, 1])


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("flows", nargs="*", default=list(FLOWS), metavar="FLOW")
    parser.add_argument("--cases", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=7000)
    parser.add_argument("--cells", type=int, default=64)
    parser.add_argument("--picture", type=Path, help="draw the results above their truths")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    warnings.simplefilter("ignore")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    rows, images = [], []
    for name in arguments.flows:
        for seed in seeds:
            shares, began = true_shares(name, seed), time.process_time()
            problem, phases = reconstruction(name, seed, arguments.cells)
            seconds, whole = time.process_time() - began, phases.volumes().sum()
            misses = np.abs(phases.volumes() / whole - shares)
            errors = problem.volume_errors(phases) / whole
            doubts = problem.result_warnings(phases)
            rows.append(
                (is_listed(seed), misses.max(), np.all(misses <= 2 * errors + 1e-9), seconds)
            )
            pair = phases, recorded(name, seed)[2]
            images.append(np.vstack([lemopt.label_image(each, 96) for each in pair]))
            contrasts = " ".join(f"{each:.2g}" for each in recorded(name, seed)[3])
            print(
                f"  {name} {seed} ({contrasts}; {'listed' if is_listed(seed) else 'classes'}, "
                f"{FAULTS[seed % 3]}): off by {misses.max():.3f} ± {errors[misses.argmax()]:.3f}, "
                f"drift {problem.drift(phases):.3f}, {len(doubts)} warnings, {seconds:.1f} s",
                flush=True,
            )
    listed, misses, covered, seconds = np.transpose(rows)
    for label, own in (("listed", listed == 1), ("classes", listed == 0)):
        if own.any():
            print(
                f"{label}: {np.sum(misses[own] <= 0.02)} of {own.sum()} within 0.02; median "
                f"{np.median(misses[own]):.4f}, worst {misses[own].max():.3f}; two errors cover "
                f"{covered[own].sum():.0f}; median time {np.median(seconds[own]):.1f} s"
            )
    if arguments.picture:
        figure = Figure((15, 2.6 * (1 + (len(images) - 1) // 12)), layout="tight")
        for index, image in enumerate(images, start=1):
            axes = figure.add_subplot(1 + (len(images) - 1) // 12, 12, index, xticks=[], yticks=[])
            axes.imshow(image, vmin=-1, vmax=2)
        figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
