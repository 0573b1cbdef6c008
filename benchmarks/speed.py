"""Speed and memory, as ratios within one run. Keep the machine otherwise idle.

    ./run python benchmarks/speed.py [iteration] [whole] [growth] [ranks] [band]

Each measurement runs in a process of its own, after one that has compiled its kernels.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
PAPER, CUBE = (
    HERE.parent / "demos" / "paper_eit.toml",
    HERE.parent / "demos" / "three_phases_3d.toml",
)


def launch(*command, ranks=1):
    """Return a command's output, its seconds, and its peak memory in GB."""
    began = time.perf_counter()
    command = [
        *(["mpiexec", "-n", str(ranks)] if ranks > 1 else []),
        sys.executable,
        *map(str, command),
    ]
    with tempfile.TemporaryFile("w+") as errors:
        process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=errors, text=True)
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            errors.seek(0)
            sys.exit(errors.read())
    return output, time.perf_counter() - began, usage.ru_maxrss / 2**20


def baseline(name, *arguments):
    return json.loads(launch(HERE / "baselines.py", name, *arguments)[0])


def run(case, folder, *settings, ranks=1):
    """Return a run's median iteration, its seconds, its peak memory and its summary."""
    out = folder / "out"
    _, seconds, memory = launch(
        "-m", "lemopt", "run", case, "--out", out, "--overwrite", "--set", *settings, ranks=ranks
    )
    with (out / "history.csv").open() as file:
        times = [float(row["seconds"]) for row in csv.DictReader(file)]
    return (
        np.median(np.diff(times)),
        seconds,
        memory,
        json.loads((out / "summary.json").read_text()),
    )


def from_csv(folder, case=PAPER):
    """Settings that make a case read its voltages from a file."""
    table = folder / f"{case.stem}.csv"
    if not table.exists():
        baseline("voltages", case, table, 0)
    return [f"problem.measurements={table}", "problem.noise=0"]


def paper(folder, cells, iterations, ranks=1, case=PAPER):
    settings = [*from_csv(folder, case), "optimizer.method=paper"]
    run(case, folder, *settings, "mesh.cells=16", "optimizer.iterations=2")
    return run(
        case,
        folder,
        *settings,
        f"mesh.cells={cells}",
        f"optimizer.iterations={iterations}",
        ranks=ranks,
    )


def iteration(folder):
    floors = baseline("floor")
    median, _, memory, _ = paper(folder, 255, 100)
    print("floor:", ", ".join(f"{name} {seconds:.3f} s" for name, seconds in floors.items()))
    print(
        f"paper iteration {median:.3f} s, over the floor {median / min(floors.values()):.2f}; "
        f"peak {memory:.2f} GB"
    )


def whole(folder):
    run(PAPER, folder, *from_csv(folder), "mesh.cells=16", "optimizer.iterations=5")
    _, seconds, memory, summary = run(PAPER, folder, *from_csv(folder))
    plain = baseline("plain")
    print(
        f"whole default run {seconds:.1f} s (E = {summary['error_percent']:.2f} %, peak "
        f"{memory:.2f} GB), ",
        end="",
    )
    print(f"plain iteration {plain:.1f} s, ratio {seconds / plain:.2f}")


def growth(folder):
    small, large = (paper(folder, cells, 8) for cells in (255, 806))
    print(f"10 × the cells: iteration {large[0]:.2f} s, {large[0] / small[0]:.1f} ×; ", end="")
    print(f"peak {large[2]:.2f} GB, {large[2] / small[2]:.1f} ×")


def ranks(folder):
    for name, case, cells, iterations in [("2D", PAPER, 806, 6), ("3D", CUBE, 48, 3)]:
        one, two = (paper(folder, cells, iterations, count, case)[0] for count in (1, 2))
        print(
            f"{name}, {cells} cells across: {one:.2f} s on 1 rank, {two:.2f} s on 2, ratio "
            f"{two / one:.2f}",
            flush=True,
        )


def band(folder):
    full, narrow = baseline("band")
    print(
        f"transport over 10 cells of 512: full {full:.2f} s, narrow band {narrow:.2f} s, ratio "
        f"{narrow / full:.2f}"
    )


def main():
    parts = {part.__name__: part for part in (iteration, whole, growth, ranks, band)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=list(parts), metavar="PART")
    with tempfile.TemporaryDirectory() as folder:
        for name in parser.parse_args().parts:
            parts[name](Path(folder))
            sys.stdout.flush()


if __name__ == "__main__":
    main()
