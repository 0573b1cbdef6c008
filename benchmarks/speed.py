"""Speed and memory, as ratios within one run. Keep the machine otherwise idle.

    ./run python benchmarks/speed.py [iteration] [whole] [design] [taped] [growth] [ranks] [band]

Each measurement runs in a process of its own, after one that has compiled its kernels.
"""

import argparse
import csv
import json
import os
import re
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
CUBE_START = ["phases.1.start=z - 0.49", "phases.2.start=hypot(x - 0.45, y - 0.5, z - 0.72) - 0.15"]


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
    """Return the seconds of each iteration and of all, the peak memory and the summary."""
    out = folder / "out"
    _, seconds, memory = launch(
        "-m", "lemopt", "run", case, "--out", out, "--overwrite", "--set", *settings, ranks=ranks
    )
    with (out / "history.csv").open() as file:
        times = [float(row["seconds"]) for row in csv.DictReader(file)]
    return (
        np.diff(times),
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
    settings = [*from_csv(folder, case), "optimizer.method=paper", *CUBE_START * (case == CUBE)]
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
    times, _, memory, _ = paper(folder, 255, 100)
    floors = {
        name: (before + after) / 2
        for (name, before), after in zip(floors.items(), baseline("floor").values())
    }
    print("floor:", ", ".join(f"{name} {seconds:.3f} s" for name, seconds in floors.items()))
    for name, seconds in [
        ("median", np.median(times)),
        ("mean of the first 15", times[:15].mean()),
    ]:
        print(f"paper, {name}: {seconds:.3f} s, {seconds / min(floors.values()):.2f} of the floor")
    print(f"peak {memory:.2f} GB")


def whole(folder):
    unstarted = folder / "unstarted.toml"
    unstarted.write_text(re.sub(r"(?m)^start = .*", "", PAPER.read_text()))
    run(unstarted, folder, *from_csv(folder), "mesh.cells=16", "optimizer.iterations=5")
    plain = baseline("plain")
    runs = [run(case, folder, *from_csv(folder)) for case in (PAPER, unstarted)]
    plain = (plain + baseline("plain")) / 2
    for name, (_, seconds, memory, summary) in zip(["given start", "no start"], runs):
        print(
            f"whole run, {name}: {seconds:.1f} s (E = {summary['error_percent']:.2f} %, peak "
            f"{memory:.2f} GB), {seconds / plain:.2f} of a plain iteration ({plain:.1f} s)"
        )


def design(folder):
    case = HERE.parent / "demos" / "cantilever.toml"
    run(case, folder, "mesh.cells=[40, 20]", "optimizer.iterations=3")
    rivals, ours = zip(
        *(
            (launch(HERE / "simp.py")[1], run(case, folder, "mesh.cells=[160, 80]")[1])
            for _ in range(2)
        )
    )
    print(f"cantilever {min(ours):.1f} s, SIMP {min(rivals):.1f} s: {min(ours) / min(rivals):.2f}")


def taped(folder):
    print(launch(HERE / "taped.py")[0], end="")


def growth(folder):
    small, large = (paper(folder, cells, 8) for cells in (255, 806))
    first, second = np.median(small[0]), np.median(large[0])
    print(f"10 × the cells: iteration {second:.2f} s, {second / first:.1f} ×; ", end="")
    print(f"peak {large[2]:.2f} GB, {large[2] / small[2]:.1f} ×")


def ranks(folder):
    for name, case, cells, iterations in [("2D", PAPER, 806, 5), ("3D", CUBE, 48, 2)]:
        runs = [paper(folder, cells, iterations, count, case) for count in (1, 2)]
        (one, two), (whole, half) = [np.median(r[0]) for r in runs], [r[2] for r in runs]
        print(
            f"{name}, {cells} cells across, on 2 ranks and on 1: iteration {two:.2f} / {one:.2f} s "
            f"= {two / one:.2f}, a rank's peak {half:.2f} / {whole:.2f} GB = {half / whole:.2f}",
            flush=True,
        )


def band(folder):
    full, narrow = baseline("band")
    print(
        f"transport over 10 cells of 512: full {full:.2f} s, narrow band {narrow:.2f} s, ratio "
        f"{narrow / full:.2f}"
    )


def main():
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    parts = {part.__name__: part for part in (iteration, whole, design, taped, growth, ranks, band)}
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
