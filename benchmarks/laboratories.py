"""Other laboratories' recordings, read as they were saved: are the objects the right ones?

./run python benchmarks/laboratories.py --data FOLDER [NAME ...]

The folder holds manchester/, ottawa/, pyeidors/ and rpi/. Places are in radii of the tank.
"""

import argparse
import warnings
from fnmatch import fnmatch
from pathlib import Path

import firedrake as fd
import numpy as np

from lemopt.case.reader import checked_case
from lemopt.case.study import build_study
from lemopt.kinds import kinds

ADJACENT = {"count": 16, "protocol": "adjacent", "ordering": "pyeit"}


def recordings():
    """A name, the keys of [problem], and the counts of resistive and conductive objects."""
    tank = ADJACENT | {"radius": 1, "width": 0.1, "direction": "clockwise"}
    rods = {"water_2": [0, 0], "water_3": [0, 0], "4_phantoms_adj": [2, 2]}
    for ending in ("1", "2_45", "2_90", "2_180"):
        rods |= {f"plastic_{ending}": [int(ending[0]), 0], f"metal_{ending}": [0, int(ending[0])]}
    for name, counts in rods.items():
        files = {"data": f"manchester/{name}.txt", "reference": "manchester/water_1.txt"}
        yield f"manchester-{name}", tank | files, counts
    tank = ADJACENT | {"radius": 15, "width": 1, "first_angle": 0}
    for variable, balls in (("vvAvg1", 1), ("vvAvg2", 1), ("vvAvg3", 2)):
        file = {"file": "ottawa/phantom_16elec_1planeA.mat"}
        files = {"data": file | {"variable": variable}, "reference": file | {"variable": "vvRef"}}
        yield f"ottawa-{variable}", tank | files, [balls, 0]
    tank = ADJACENT | {"radius": 3, "width": 0.5, "ordering": "pyeit-rotating"}
    for name, counts in (("metal", [0, 1]), ("metal-plastic", [1, 1])):
        file = {"file": f"pyeidors/{name}.csv"}
        files = {"data": file | {"column": 3}, "reference": file | {"column": 1}}
        yield f"pyeidors-{name}", tank | files, counts
    tank = {"radius": 15, "count": 32, "width": 2.5, "first_angle": 11.25, "data": "rpi/chest.mat"}
    tank["units"] = {"length": "cm", "voltage": "mV", "current": "mA"}
    yield "rpi-chest", tank | {"reference": "rpi/ref.mat"}, [2, 1]
    yield "rpi-no-reference", tank, [2, 1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["*"], metavar="NAME")
    parser.add_argument("--data", type=Path, default=Path("data"))
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    warnings.showwarning = lambda message, *_: print(f"    warning: {message}")
    right = []
    for name, keys, counts in recordings():
        if not any(fnmatch(name, pattern) for pattern in arguments.names):
            continue
        raw = {"problem": keys | {"kind": "electrodes"}}
        study = build_study(checked_case(raw, kinds(), name, arguments.data))
        phases, problem, radius = study.optimizer().run().phases, study.problem, keys["radius"]
        rows = [finding.row() for finding in problem.objects(phases)]
        right.append([sum(row[0] == phase for row in rows) for phase in (1, 2)] == counts)
        found = (
            f"{sigma / problem.background:.3g} at ({x / radius:.2f}, {y / radius:.2f}), "
            f"r = {np.sqrt(size / np.pi) / radius:.2f}"
            for _, x, y, size, sigma in rows
        )
        print(f"  {name}{'' if right[-1] else ', WRONG COUNT'}: {'; '.join(found)}", flush=True)
    print(f"right counts in {sum(right)} of {len(right)}")


if __name__ == "__main__":
    main()
