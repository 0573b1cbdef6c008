"""Faint changes, references that are not empty, and a real chest, with the defaults.

./run python benchmarks/bodies.py faint mixed moved chest [--cases 6] [--first-seed 0]
./run python benchmarks/bodies.py baby --data FOLDER [--frames 34-89]   # which holds neonate/
"""

import argparse
import tempfile
import time
import tomllib
import warnings
from pathlib import Path

import firedrake as fd
import numpy as np

import lemopt
from lemopt.case.reader import checked_case
from lemopt.case.study import build_study
from lemopt.eit.fit.misfit import frame_of
from lemopt.eit.model.solver import ElectrodeModel
from lemopt.eit.report.differences import Differences
from lemopt.eit.study import recordings
from lemopt.kinds import kinds

ADJACENT = lemopt.Protocol.named("adjacent", 16)
WIDTH, NOISE = 0.1, 5e-4


def recorded(model, ellipses, random, squeeze=1.0):
    """Each ellipse is a centre, two semi-axes and a conductivity."""
    x, y = model.grid.cell_means(model.grid.points).T
    sigma = np.ones(len(x))
    for centre_x, centre_y, width, height, value in ellipses:
        sigma[np.hypot((x - centre_x) / width, (y / squeeze - centre_y) / height) < 1] = value
    readings = ADJACENT.readings(model.solve(sigma, np.full(16, 0.01)))
    return readings * (1 + NOISE * random.normal(size=len(readings)))


def places(random, count):
    turns = 2 * np.pi * (random.uniform() + np.arange(count) / count)
    return random.uniform(0.42, 0.52, (count, 1)) * np.column_stack([np.cos(turns), np.sin(turns)])


def region(place, random):
    return (*place, *random.uniform(0.25, 0.38, 2), 1 + random.choice([-0.03, 0.03, -0.05, 0.1]))


def rod(place, random):
    return (*place, *[random.uniform(0.07, 0.15)] * 2, random.choice([0.01, 100]))


def faint(model, random):
    """One or two regions of 3 to 10 %."""
    truth = [region(place, random) for place in places(random, random.integers(1, 3))]
    return recorded(model, truth, random), recorded(model, [], random), truth


def mixed(model, random):
    """Such a region, and a rod of plastic or metal."""
    truth = [make(place, random) for make, place in zip((region, rod), places(random, 2))]
    return recorded(model, truth, random), recorded(model, [], random), truth


def moved(model, random):
    """A rod that was elsewhere in the reference, beside one that stays."""
    first, second, third = places(random, 3)
    now, staying = rod(first, random), rod(third, random)
    before = (*second, *now[2:])
    return *(recorded(model, [each, staying], random) for each in (now, before)), [now]


def chest(_, random):
    """Lungs that fall by 5 to 15 % in an ellipse that widens, with electrodes 2.5° out of place."""
    turns = np.radians(90 + 22.5 * np.arange(16) + random.normal(0, 2.5, 16))
    squeeze, rim = random.uniform(0.75, 0.9), np.linspace(0, 2 * np.pi, 60, endpoint=False)
    truth = [(x, 0, 0.3, 0.55, random.uniform(0.85, 0.95)) for x in (-0.47, 0.47)]
    organs, found = [(0, 0.45, 0.17, 0.17, 2), (0, -0.7, 0.12, 0.12, 0.1)], []
    for inhaled in (1, 0):
        height = squeeze * (1 + 0.004 * inhaled)
        outline, positions = (
            np.column_stack([np.cos(t), height * np.sin(t)]) for t in (rim, turns)
        )
        model = ElectrodeModel(lemopt.Electrodes.on_outline(outline, positions, WIDTH, cells=90))
        lungs = [(*lung[:4], 0.5 * lung[4] ** inhaled) for lung in truth]
        found.append(recorded(model, organs + lungs, random, height))
    return *found, truth


def simulated(kind, seeds):
    model = ElectrodeModel(lemopt.Electrodes.on_disc(1, 16, WIDTH, cells=110))
    tank, right, size_errors = lemopt.Electrodes.on_disc(1, 16, WIDTH), 0, []
    for seed in seeds:
        data, reference, truth = kind(model, np.random.default_rng(seed))
        problem = lemopt.ElectrodeFit(tank, ADJACENT, data, reference)
        start = problem.start()
        run = lemopt.Multilevel(problem, start, method=lemopt.GaussNewton, coarse_meshes=[]).run()
        found, errors = problem.objects(run.phases), []
        for x, y, width, height, sigma in truth:
            near = [o for o in found if np.hypot(*np.subtract(o.centre, (x, y))) < 0.2]
            size = sum(o.size for o in near if o.phase == 1 + (sigma > 1))
            errors.append(size / (np.pi * width * height) - 1)
        right += len(found) == len(truth) and min(errors) > -1
        size_errors += errors
        print(
            f"  seed {seed}: {len(found)} objects, sizes off by {np.round(errors, 2)}", flush=True
        )
    within = np.count_nonzero(np.abs(size_errors) < 0.3)
    print(
        f"{kind.__name__}: the right objects in {right} of {len(seeds)}; {within} of "
        f"{len(size_errors)} sizes within 30 %, median error {np.median(np.abs(size_errors)):.0%}"
    )


def baby(folder, frames):
    """Against the frame that ends a breath out. A breath is the mean change of the readings."""
    raw = tomllib.loads((folder / "case.toml").read_text())
    raw["problem"]["data"]["frames"] = frames
    case = checked_case(raw, kinds(), "the baby", folder)
    study, (_, data, reference) = build_study(case), recordings(case["problem"], 16)
    problem, began = study.problem, time.process_time()
    with tempfile.TemporaryDirectory() as scratch:
        prepared = [frame_of(problem).instrument.readings(frame) for frame in data.values()]
        Differences(frame_of(problem).imager, prepared).write(Path(scratch))
    print(
        f"smooth images, with their files: {len(data) / (time.process_time() - began):.0f} a second"
    )
    series, began = study.optimizer(), time.process_time()
    series.run()
    seconds = (time.process_time() - began) / len(data)
    breath = np.array([np.nanmean(frame / reference) - 1 for frame in data.values()])
    rows = [np.reshape(frame["objects"], (-1, 5)) for frame in series.findings]
    falls = [objects[:, 3] @ (1 - objects[:, 4] / problem.background) for objects in rows]
    deep = [objects for objects, depth in zip(rows, breath) if depth > 0.7 * breath.max()]
    both = sum({-1, 1} <= set(np.sign(o[(o[:, 0] == 1) & (o[:, 3] > 0.1), 1])) for o in deep)
    print(
        f"size × fall of the objects correlates with the breath by "
        f"{np.corrcoef(falls, breath)[0, 1]:.2f}; regions on both sides in {both} of the "
        f"{len(deep)} deepest frames; {seconds:.1f} s a frame"
    )


def main():
    sets = {kind.__name__: kind for kind in (faint, mixed, moved, chest)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sets", nargs="+", choices=[*sets, "baby"])
    parser.add_argument("--data", type=Path, default=Path("data"))
    parser.add_argument("--frames", default="34-89")
    parser.add_argument("--cases", type=int, default=6)
    parser.add_argument("--first-seed", type=int, default=0)
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    warnings.simplefilter("ignore")
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.cases)
    for name in arguments.sets:
        if name == "baby":
            baby(arguments.data / "neonate", arguments.frames)
        else:
            simulated(sets[name], seeds)


if __name__ == "__main__":
    main()
