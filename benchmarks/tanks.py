"""Scores and times of the default electrode reconstruction.

./run python benchmarks/tanks.py synthetic [--cases 42] [--first-seed 200] [--rough]
./run python benchmarks/tanks.py ktc2023 kit4 --data FOLDER   # which holds ktc2023/ and kit4/
"""

import argparse
import time
import warnings
from collections import defaultdict
from functools import cache
from itertools import product
from pathlib import Path

import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from scipy import ndimage
from scipy.io import loadmat

import lemopt
from lemopt.eit.report.score import challenge_score

RADIUS, WIDTH = 0.115, 0.115 * np.pi / 32


@cache
def tank(name):
    if name == "kit4":
        return lemopt.Electrodes.on_disc(0.14, 16, 0.025, clockwise=True)
    if name == "rough":  # whose electrodes are also off by a degree, and whose wall is not round
        angles = np.radians(90 + 11.25 * np.arange(32) + np.random.default_rng(0).normal(size=32))
        radii = RADIUS * (1 + 0.01 * np.cos(3 * angles))
        positions = np.column_stack([radii * np.cos(angles), radii * np.sin(angles)])
        return lemopt.Electrodes.on_outline(None, positions, 1.2 * WIDTH, cells=110)
    if name == "real":  # finer, and with electrodes that act wider than they are said to be
        return lemopt.Electrodes.on_disc(RADIUS, 32, 1.2 * WIDTH, first_angle=90.2, cells=110)
    return lemopt.Electrodes.on_disc(RADIUS, 32, WIDTH)


def at_level(protocol, readings, level):
    """Drop the injections and the channels of the first 2 (level − 1) electrodes."""
    dropped = 2 * (level - 1)
    used = np.abs(protocol.drives[:, :dropped]).sum(axis=1) > 0.1 * protocol.drives.max()
    return np.where(used | (np.arange(len(readings)) % 31 < dropped), np.nan, readings)


def ktc2023(arguments):
    folder = arguments.data / "ktc2023"
    reference = lemopt.read_readings(folder / "ref.mat", 32)[1]
    for level in arguments.levels:
        for target in range(1, 5):
            protocol, data = lemopt.read_readings(folder / f"data{target}.mat", 32)
            truth = loadmat(folder / f"true{target}.mat")["truth"]
            yield (
                level,
                tank("ktc2023"),
                protocol,
                at_level(protocol, data, level),
                reference,
                truth,
            )


def kit4(arguments):
    folder = arguments.data / "kit4"
    reference = lemopt.read_readings(folder / "datamat_1_0.mat", 16)[1]
    for mask in sorted(folder.glob("mask_*.npy")):
        protocol, data = lemopt.read_readings(folder / f"datamat_{mask.stem[5:]}.mat", 16)
        yield 1, tank("kit4"), protocol, data, reference, np.load(mask)


def random_objects(random):
    """A label image of one to five discs, polygons, bars, crosses and angles."""
    x, y = np.meshgrid(np.linspace(-1, 1, 256), np.linspace(1, -1, 256))
    image, count = np.zeros((256, 256), dtype=int), random.integers(1, 6)
    classes = (
        random.choice([1, 2], count) if random.uniform() < 0.75 else [random.integers(1, 3)] * count
    )
    for label in classes:
        for _ in range(200):
            size, turn, (cx, cy) = (
                random.uniform(0.13, 0.4 - 0.025 * count),
                random.uniform(0, 7),
                random.uniform(-0.7, 0.7, 2),
            )
            u = ((x - cx) * np.cos(turn) + (y - cy) * np.sin(turn)) / size
            v = ((y - cy) * np.cos(turn) - (x - cx) * np.sin(turn)) / size
            square = np.maximum(abs(u), abs(v))
            shape = [
                np.hypot(u, v) < 1,
                np.hypot(u, v) < 1,
                square < 0.85,
                np.maximum(abs(u) * np.sqrt(3) + v, -2 * v) < 1.3,
                (abs(u) < 1.3) & (abs(v) < 0.5),
                (square < 1.2) & (np.minimum(abs(u), abs(v)) < 0.4),
                (square < 1) & (np.minimum(u, v) < 0),
            ][random.integers(7)]
            if (
                np.hypot(x, y)[shape].max() < 0.88
                and ndimage.distance_transform_edt(~shape)[image > 0].min(initial=99) > 12
            ):
                image[shape] = label
                break
    return image


@cache
def challenge_protocol():
    odd = np.eye(32)[::2]
    pairs = [(k, (k + 1) % 16) for k in range(16)] + [
        (a, b) for a in (0, 4, 8, 12) for b in range(16) if a != b
    ]
    return lemopt.Protocol.from_patterns(
        np.transpose([odd[a] - odd[b] for a, b in pairs]), -np.diff(np.eye(32))
    )


def simulated(image, random, level, rough=False):
    """The data and the reference of a label image, by a flawed instrument.

    In a rough tank the model's error outweighs the noise, about as in the challenge's own.
    """
    real, protocol = tank("rough" if rough else "real"), challenge_protocol()
    truth = lemopt.Envelope.from_image(real.mesh, image)
    contrasts = [1, 10 ** random.uniform(-3, -1.3), 10 ** random.uniform(1.3, 3)][: len(truth)]
    contacts = WIDTH * 0.02 * random.lognormal(0, 0.5, 32)
    gains, offsets = 1 + 0.01 * random.normal(size=31), 0.01 * random.normal(size=31)
    noisiness = np.where(np.arange(32) == random.integers(32), 5.0, 1.0)
    recordings, level_of_noise = [], 0.3 if rough else 1
    for sigmas in (np.multiply(contrasts, random.uniform(0.92, 1.08)), np.ones(len(truth))):
        clean = lemopt.simulate_readings(
            truth, sigmas, real, protocol, contacts * random.lognormal(0, 0.2, 32)
        )
        measured = (
            clean.reshape(76, 31) * gains * (1 + 0.002 * random.normal(size=(76, 1))) + offsets
        )
        noise = np.diff(3e-4 * noisiness * random.normal(size=(76, 32)))
        measured += level_of_noise * (noise + 5e-4 * random.normal(size=31))
        spikes = 0.05 * random.normal(size=2356) * (random.uniform(size=2356) < 0.002)
        factors = 1 + level_of_noise * 0.002 * random.normal(size=2356)
        recordings.append(measured.ravel() * factors + spikes)
    return at_level(protocol, recordings[0], level), recordings[1]


def synthetic(arguments):
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.cases):
        random, level = np.random.default_rng(seed), 1 + seed % 7
        image = random_objects(random)
        if level in arguments.levels:
            recordings = simulated(image, random, level, arguments.rough)
            yield level, tank("ktc2023"), challenge_protocol(), *recordings, image


def counts(labels):
    return [ndimage.label(labels == label)[1] for label in (1, 2)]


def by_pyeit(name, cases):
    """Its weight and its threshold are also chosen in hindsight, which favours it."""
    from linear_images import CUTS, WEIGHTS, LinearImages

    scores, setups, images, known = defaultdict(list), [], [], {}
    for level, electrodes, protocol, data, reference, truth in cases:
        if level not in known:
            began = time.process_time()
            rival = LinearImages(electrodes, protocol, data, reference)
            inverses = {WEIGHTS[0]: rival.inverse(WEIGHTS[0])}
            setups.append(time.process_time() - began)
            known = {level: (rival, inverses | {w: rival.inverse(w) for w in WEIGHTS[1:]})}
        rival, inverses = known[level]
        for weight, cut in product(WEIGHTS, CUTS):
            began = time.process_time()
            image = rival.image(inverses[weight], data, reference)
            images.append(time.process_time() - began)
            scores[weight, cut].append(challenge_score(rival.labels(image, cut, len(truth)), truth))
    best = max(scores, key=lambda choice: np.mean(scores[choice]))
    print(
        f"{name} by pyEIT: mean score {np.mean(scores[best]):.3f} at its best weight and threshold "
        f"{best}; set-up {np.median(setups):.1f} s, an image {1e3 * np.median(images):.1f} ms"
    )


def main():
    sets = {function.__name__: function for function in (synthetic, ktc2023, kit4)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sets", nargs="+", choices=sets)
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--levels", type=int, nargs="+", default=range(1, 8))
    parser.add_argument("--cases", type=int, default=42)
    parser.add_argument("--first-seed", type=int, default=200)
    parser.add_argument("--rough", action="store_true", help="misplaced electrodes, and less noise")
    parser.add_argument("--picture", type=Path, help="draw the results above their truths")
    parser.add_argument("--pyeit", action="store_true", help="score pyEIT in place of lemopt")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    warnings.simplefilter("ignore")
    images = []
    for name in arguments.sets:
        if arguments.pyeit:
            by_pyeit(name, sets[name](arguments))
            continue
        rows = []
        for level, electrodes, protocol, data, reference, truth in sets[name](arguments):
            began = time.process_time()
            problem = lemopt.ElectrodeFit(electrodes, protocol, data, reference)
            result = lemopt.Multilevel(
                problem, problem.start(), method=lemopt.GaussNewton, coarse_meshes=[]
            ).run()
            labels = np.maximum(lemopt.label_image(result.phases, len(truth)), 0)
            rows.append(
                (
                    level,
                    challenge_score(labels, truth),
                    time.process_time() - began,
                    counts(labels) == counts(truth),
                )
            )
            images.append(np.vstack([labels, truth]))
            print(
                f"  level {level}: score {rows[-1][1]:.3f}, objects {counts(labels)} of "
                f"{counts(truth)}, {rows[-1][2]:.1f} s",
                flush=True,
            )
        levels, scores, seconds, right = np.transpose(rows)
        by_level = " ".join(f"{scores[levels == level].mean():.2f}" for level in np.unique(levels))
        print(
            f"{name}: mean score {scores.mean():.3f} (by level: {by_level}), worst "
            f"{scores.min():.2f}, right counts "
            f"{right.sum():.0f} of {len(rows)}, median {np.median(seconds):.1f} s, longest "
            f"{seconds.max():.1f} s"
        )
    if arguments.picture:
        figure = Figure((15, 2.9 * (1 + (len(images) - 1) // 11)), layout="tight")
        for index, image in enumerate(images, start=1):
            axes = figure.add_subplot(1 + (len(images) - 1) // 11, 11, index, xticks=[], yticks=[])
            axes.imshow(image, vmin=0, vmax=2)
        figure.savefig(arguments.picture)


if __name__ == "__main__":
    main()
