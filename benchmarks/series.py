"""The time for 100 frames over that for one, as processes, and how well the series is followed.

./run python benchmarks/series.py [rod] [flawed] [pipe] [--frames 100] [--folder DIR]

A rod goes once around a tank. In the flawed tank it also goes in and out, the readings fall off as
in deep water, the electrodes are wider than stated, and the contacts and the water drift. In the
pipe, a layer of oil rises and falls above a growing bed.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CASE = """[problem]
kind = "electrodes"
radius = 1
count = 16
width = 0.1
protocol = "adjacent"
data = { file = "frames.npy" }
reference = "empty.npy"
"""
ENVIRONMENT = dict(os.environ)  # before MPI adds to it


def rod_centre(name, frame):
    distance = 0.45 + 0.3 * np.sin(frame / 6) if name == "flawed" else 0.5
    return distance * np.array([np.cos(np.pi * frame / 50), np.sin(np.pi * frame / 50)])


def record(folder, name, count):
    """Write the case, and return the true share of the water in each frame."""
    import firedrake as fd

    import lemopt

    fd.PETSc.Options()["options_left"] = 0
    is_flawed, random = name == "flawed", np.random.default_rng(0)
    tank = lemopt.Electrodes.on_disc(1, 16, 0.13 if is_flawed else 0.1, cells=96)
    protocol, points = lemopt.Protocol.named("adjacent", 16), tank.mesh.coordinates.dat.data_ro
    space, contacts = fd.FunctionSpace(tank.mesh, "CG", 1), random.lognormal(0, 0.5 * is_flawed, 16)

    def phases(frame):
        if name == "pipe":
            oil, bed = 0.4 + 0.25 * np.sin(frame / 12), 0.004 * frame - 0.75
            levels = [points[:, 1] - bed, oil - points[:, 1]]
        else:
            levels = [
                points[:, 1] + 2,
                np.linalg.norm(points - rod_centre(name, frame), axis=1) - 0.15,
            ]
        return lemopt.Envelope.from_shapes(tank.mesh, [fd.Function(space, val=v) for v in levels])

    def readings(truth, sigmas, frame):
        sigmas = np.multiply(sigmas, 1 + 2e-4 * frame * is_flawed)
        impedances = 0.01 * contacts * random.lognormal(0, 0.1 * is_flawed, 16)
        volts = lemopt.simulate_readings(
            truth, sigmas, tank, protocol, impedances, noise=1e-3, seed=frame + 1
        )
        return np.sign(volts) * np.abs(volts) ** (1.2 if is_flawed else 1)  # as in deep water

    truths = [phases(frame) for frame in range(count)]
    np.save(folder / "empty.npy", readings(truths[0], [1, 1, 1], -1))
    np.save(folder / "frames.npy", [readings(t, [1, 0.3, 0.01], k) for k, t in enumerate(truths)])
    (folder / "case.toml").write_text(CASE)
    return [truth.volumes()[0] / truth.volumes().sum() for truth in truths]


def seconds(folder, *settings):
    began, command = time.perf_counter(), [sys.executable, "-m", "lemopt", "run", "--overwrite"]
    command += [folder / "case.toml", "--out", folder / "out", *settings]
    subprocess.run(command, check=True, capture_output=True, env=ENVIRONMENT)
    return time.perf_counter() - began


def rows_of(path):
    with path.open() as file:
        return list(csv.DictReader(file))


def measure(folder, name, count):
    shares = record(folder, name, count)
    one = min(seconds(folder, "--set", "problem.data.frames=0") for _ in range(2))
    whole = seconds(folder)
    objects = rows_of(folder / "out" / "objects.csv")
    if name == "pipe":
        water = [row for row in rows_of(folder / "out" / "phases.csv") if row["phase"] == "0"]
        miss = np.abs([float(row["share"]) for row in water] - np.array(shares)).max()
        accuracy = f"the water's share is off by at most {miss:.3f}"
    else:
        centres = [
            (rod_centre(name, int(r["frame"])), (float(r["x"]), float(r["y"]))) for r in objects
        ]
        miss = max(np.hypot(*true - found) for true, found in centres)
        accuracy = f"at most {miss:.3f} of the radius from their place"
    print(
        f"{name}: one frame {one:.1f} s, {count} frames {whole:.1f} s: {whole / one:.1f} times; "
        f"{len(objects)} objects, {accuracy}"
    )


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=["rod", "flawed", "pipe"], metavar="NAME")
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--folder", type=Path, help="keep the files here")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for name in arguments.names:
            folder = (arguments.folder or Path(scratch)) / name
            folder.mkdir(parents=True, exist_ok=True)
            measure(folder, name, arguments.frames)


if __name__ == "__main__":
    main()
