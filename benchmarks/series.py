"""The time for 100 frames of a rod that goes once around a tank, over that for one, as processes.

./run python benchmarks/series.py [--frames 100] [--folder DIR]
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


def record(folder, centres):
    import firedrake as fd

    import lemopt

    fd.PETSc.Options()["options_left"] = 0
    tank = lemopt.Electrodes.on_disc(1, 16, 0.1, cells=96)
    protocol, centre = lemopt.Protocol.named("adjacent", 16), fd.Constant((0, 0))
    offset = fd.SpatialCoordinate(tank.mesh) - centre

    def readings(place, sigma, seed):
        centre.assign(place)
        rod = lemopt.Envelope(tank.mesh, [0, fd.sqrt(fd.dot(offset, offset)) - 0.15])
        return lemopt.simulate_readings(
            rod, [1, sigma], tank, protocol, 0.01, noise=1e-3, seed=seed
        )

    np.save(folder / "empty.npy", readings((0, 0), 1, 0))
    np.save(folder / "frames.npy", [readings(c, 0.01, k) for k, c in enumerate(centres, start=1)])
    (folder / "case.toml").write_text(CASE)


def seconds(folder, *settings):
    began, command = time.perf_counter(), [sys.executable, "-m", "lemopt", "run", "--overwrite"]
    command += [folder / "case.toml", "--out", folder / "out", *settings]
    subprocess.run(command, check=True, capture_output=True, env=ENVIRONMENT)
    return time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--folder", type=Path, help="keep the files here")
    arguments = parser.parse_args()
    angles = 2 * np.pi * np.arange(arguments.frames) / 100
    centres = 0.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.folder or Path(scratch)
        record(folder, centres)
        one = min(seconds(folder, "--set", "problem.data.frames=0") for _ in range(2))
        whole = seconds(folder)
        with (folder / "out" / "objects.csv").open() as file:
            rows = list(csv.DictReader(file))
    errors = [np.hypot(*centres[int(r["frame"])] - [float(r["x"]), float(r["y"])]) for r in rows]
    print(
        f"one frame {one:.1f} s, {len(centres)} frames {whole:.1f} s: {whole / one:.1f} times; "
        f"{len(rows)} objects, at most {max(errors):.3f} of the radius from their place"
    )


if __name__ == "__main__":
    main()
