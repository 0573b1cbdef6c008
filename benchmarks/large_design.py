"""A cantilever of 506,880 tetrahedra, beside pyMOTO on the 88 × 24 × 40 cubes with those vertices.

    ./run python benchmarks/large_design.py FOLDER [simp] [lemopt] [judge]

The first two parts each design it, in a process of its own, and leave the design in FOLDER. The
third gives both designs' compliance with sharp interfaces, at the same volume.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

CASE = Path(__file__).resolve().parents[1] / "demos" / "cantilever_3d.toml"
CELLS, SPACING, SHARE = (88, 24, 40), 0.025, 0.2
SETTINGS = [
    f"mesh.cells={list(CELLS)}",
    "mesh.size=[2.2, 0.6, 1]",
    "problem.loads.0.where=max(0.5 - y, z - 0.1)",
]


def simp(folder):
    from simp import densities  # late, as are the imports below: each part pays for its own

    nodes = np.indices(np.add(CELLS, 1)).reshape(3, -1).T
    x, y, z = nodes.T
    held = np.outer(x == 0, [True] * 3) | np.outer(y == CELLS[1], [False, True, False])
    along, up = (np.interp(steps, [0, 1, 3, 4, 5], [1, 2, 2, 1, 0]) for steps in (CELLS[1] - y, z))
    forces = np.outer((x == CELLS[0]) * along * up, [0, 0, -1])
    np.save(folder / "densities.npy", densities(CELLS, nodes, held, forces, SHARE))


def lemopt(folder):
    command = ["lemopt", "run", CASE, "--out", folder / "lemopt", "--overwrite", "--set", *SETTINGS]
    subprocess.run([sys.executable, "-m", *command], check=True)


def judge(folder):
    from design_problems import case_file
    from scipy.ndimage import map_coordinates
    from scipy.optimize import brentq

    from lemopt import Envelope
    from lemopt.core.simplices import Simplices

    task = case_file(CASE.name, *SETTINGS)
    grid, grey = Simplices.of(task.mesh), np.load(folder / "densities.npy")
    level = map_coordinates(grey, grid.points.T / SPACING - 0.5, order=1, mode="nearest")

    def cut(threshold):
        return Envelope(task.mesh, [0, grid.function((level - threshold) * SPACING)])

    rival = cut(brentq(lambda t: cut(t).volumes()[0] / grid.volume - SHARE, 0.05, 0.95, xtol=1e-5))
    ours = json.loads((folder / "lemopt" / "summary.json").read_text())["sharp_objective"]
    print(f"compliance {ours:.4g}; SIMP's {task.problem.sharp_value(rival):.4g}")


def main():
    parts = {part.__name__: part for part in (simp, lemopt, judge)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="PART")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    if len(arguments.parts) > 1:
        for name in arguments.parts:
            subprocess.run([sys.executable, __file__, arguments.folder, name], check=True)
        return
    parts[arguments.parts[0]](arguments.folder)
    child = resource.getrusage(resource.RUSAGE_CHILDREN)
    seconds = time.process_time() + child.ru_utime + child.ru_stime
    peak = max(child.ru_maxrss, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 2**20
    print(f"{arguments.parts[0]}: {seconds:.0f} s of CPU time, peak {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    main()
