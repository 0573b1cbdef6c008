"""Foams against known energies, and the cost of many phases.

./run python benchmarks/foams.py known      # the honeycomb, double bubbles, Kelvin, Weaire–Phelan
./run python benchmarks/foams.py random     # 500 cells of unequal areas
./run python benchmarks/foams.py cost       # 10,000 phases over 8
./run python benchmarks/foams.py search     # the two foams in 3D, from random seeds

`known` also times Surface Evolver, if Debian's evolver-nox and evolver-doc are installed.
"""

import argparse
import re
import resource
import shutil
import subprocess
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import firedrake as fd
import numpy as np

import lemopt
from lemopt.core.boxes import box_mesh
from lemopt.geometry.faces import neighbours

import foam_cases as foams

EXAMPLES = Path("/usr/share/doc/evolver/examples")


def timed(function, *arguments, **options):
    began = time.perf_counter()
    return function(*arguments, **options), time.perf_counter() - began


def cell_area(end):
    """The mean, over volume^⅔."""
    volumes = end.phases.volumes()
    return 2 * end.objective / len(volumes) / volumes.mean() ** (2 / 3)


def evolver_seconds(name, cells, exact):
    """To come within 0.1 %, from the topology in Evolver's own example."""
    if not (shutil.which("evolver") and (EXAMPLES / name).exists()):
        return np.nan
    area = f"2 * total_area / {cells} / (sum(body, volume) / {cells})^(2/3)"
    for refinements in range(4):
        script = "quiet on; g 5; " + "r; g 10; " * refinements
        script += f'quiet off; printf "area %g\\n", {area}\nq\nq\n'
        run = ["evolver", EXAMPLES / name]
        done, seconds = timed(subprocess.run, run, input=script, text=True, capture_output=True)
        if float(re.search(r"area (\d\S*)", done.stdout)[1]) < 1.001 * exact:
            return seconds
    return np.inf


def known():
    def show(name, found, exact, end, seconds, note=""):
        figures = f"{100 * (found / exact - 1):+.4f} % | {end.iteration} | {seconds:.1f} s"
        print(f"| {name} | {figures} | {note}", flush=True)

    end, seconds = timed(foams.relaxed, foams.disturbed_honeycomb(6, 6, 12), [1] * 36)
    show("honeycomb of 36", end.objective / 36, foams.HONEYCOMB, end, seconds)
    for dim, cells in ((2, 32), (2, 64), (3, 24), (3, 32)):
        start, volume = foams.two_bubbles(dim, cells)
        end, seconds = timed(foams.relaxed, start, [None, volume, volume])
        found = end.objective / volume ** (1 - 1 / dim)
        show(f"double bubble, {cells}^{dim}", found, foams.DOUBLE_BUBBLE[dim], end, seconds)
    mesh = box_mesh([12] * 3, [2] * 3, [], range(3))
    for name, seeds, exact, example in (
        ("Kelvin", foams.KELVIN_SEEDS, foams.KELVIN, ("twointor.fe", 2)),
        ("Weaire–Phelan", foams.WEAIRE_PHELAN_SEEDS, foams.WEAIRE_PHELAN, ("phelanc.fe", 8)),
    ):
        start, volumes = lemopt.Envelope.from_seeds(mesh, seeds), [8 / len(seeds)] * len(seeds)
        end, seconds = timed(foams.relaxed, start, volumes)
        began, steps = time.perf_counter(), foams.optimizer(start, volumes)
        for _ in steps:
            if (
                np.allclose(steps.phases.volumes(), volumes, 1e-3)
                and cell_area(steps) < 1.001 * exact
            ):
                break
        own, other = time.perf_counter() - began, evolver_seconds(*example, exact)
        note = f"within 0.1 % after {own:.2f} s; Evolver after {other:.2f} s"
        show(name, cell_area(end), exact, end, seconds, note)


def random_cells(count=500, cells=384, seed=0):
    random = np.random.default_rng(seed)
    mesh = box_mesh([cells] * 2, [1, 1], [], range(2))
    start = lemopt.Envelope.from_seeds(mesh, random.uniform(size=(count, 2)))
    areas = random.uniform(0.5, 1.5, count)
    end, seconds = timed(foams.relaxed, start, areas := areas / areas.sum())
    misses = np.abs(foams.angles(end.phases) - 120).max(axis=1)
    changed = sum(map(list.__ne__, *(neighbours(each._stack) for each in (start, end.phases))))
    print(
        f"{end.iteration} iterations, {seconds:.0f} s; {end.stop_reason}\n"
        f"areas within {np.abs(end.phases.volumes() / areas - 1).max():.1e}; {changed} cells have "
        f"new neighbours\nangles within {misses.max():.2f}°, median {np.median(misses):.2f}°; "
        f"{np.sum(misses > 1)} of {len(misses)} junctions are off by over 1°"
    )


def move_and_derivative(count, cells=1024):
    """The least seconds of three, and the peak memory."""
    mesh = box_mesh([cells] * 2, [1, 1])
    phases = lemopt.Envelope.from_seeds(mesh, np.random.default_rng(0).uniform(size=(count, 2)))
    x, y = fd.SpatialCoordinate(mesh)
    velocity = fd.sin(np.pi * x) * fd.sin(np.pi * y) * fd.as_vector([1, 0.5]) / cells

    def step():
        lemopt.Perimeter().cut_cell_derivative(phases.transported(velocity))

    seconds = min(timed(step)[1] for _ in range(3))
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def cost():
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        few, many = np.array(list(pool.map(move_and_derivative, (8, 10_000))))
    print(f"8 phases: {few[0]:.2f} s, {few[1]:.2f} GB")
    print("10,000 phases: {:.2f} × the time, {:.2f} × the memory".format(*many / few))


def search(draws=10):
    warnings.simplefilter("ignore")
    mesh = box_mesh([12] * 3, [2] * 3, [], range(3))
    for count, exact in ((8, foams.WEAIRE_PHELAN), (16, foams.KELVIN)):
        areas, random = [], np.random.default_rng(0)
        while len(areas) < draws:
            try:
                start = lemopt.Envelope.from_seeds(mesh, random.uniform(0, 2, (count, 3)))
            except lemopt.InputError:  # a cell touches its own image
                continue
            end = foams.relaxed(start, [8 / count] * count, tolerance=1e-3)
            areas.append(cell_area(end))
            faces = sorted(map(len, neighbours(end.phases._stack)))
            print(f"  {areas[-1]:.4f}, {end.iteration} iterations, faces {faces}", flush=True)
        found = np.sum(np.abs(np.divide(areas, exact) - 1) < 1e-3)
        print(f"{count} cells: {found} of {draws} end within 0.1 % of {exact}")


if __name__ == "__main__":
    parts = {"known": known, "random": random_cells, "cost": cost, "search": search}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    fd.PETSc.Options()["options_left"] = 0
    parts[parser.parse_args().part]()
