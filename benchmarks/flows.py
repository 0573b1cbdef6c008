"""GradientFlow against exact solutions, and beside threshold dynamics.

./run python benchmarks/flows.py exact       # errors, and orders of convergence
./run python benchmarks/flows.py grains      # 1,000 grains, until half have gone
./run python benchmarks/flows.py threshold   # the times to an error of 1 % on an unequal reaper
./run python benchmarks/flows.py steps       # the time of a step against the number of cells
./run python benchmarks/flows.py ablation    # each part of a step turned off in turn
"""

import argparse
import time
from dataclasses import replace
from functools import partial
from unittest.mock import patch

import firedrake as fd
import numpy as np
from foams import timed
from scipy import fft

import lemopt
from lemopt.core.boxes import box_mesh
from lemopt.optimize.flow_steps import FlowSteps

import flow_cases as cases


def exact():
    rows = {"circle": (partial(cases.shrinking_ball, 2), [16, 32, 64])}
    rows["sphere"] = partial(cases.shrinking_ball, 3), [16, 32, 64]
    rows |= {f"reaper, {name}": (each.error, [12, 24, 48]) for name, each in cases.REAPERS.items()}
    rows["heavy disc"] = cases.heavy_disc, [32, 64, 128]
    for degrees in (30, 60, 120, 150):
        rows[f"drop at {degrees}°"] = partial(cases.drop, degrees=degrees), [16, 32, 64]
    for name, (case, counts) in rows.items():
        errors, flows = zip(*map(case, counts))
        order = -np.polyfit(np.log(counts), np.log(np.abs(errors)), 1)[0]
        shown = [f"{error:+.3f}°" if "drop" in name else f"{error:+.3%}" for error in errors]
        steps = [flow.iteration for flow in flows]
        print(f"| {name} | {counts} | {', '.join(shown)} | {order:.1f} | {steps} |", flush=True)


def grains():
    (error, flow), seconds = timed(cases.grains, 1000, 384)
    print(f"The slope is off by {error:+.2%}, after {flow.iteration} steps and {seconds:.0f} s.")
    print({int(sides): round(float(3 * rate / np.pi), 3) for sides, rate in flow.rates.items()})


def by_thresholds(reaper, cells, steps):
    """Esedoglu and Otto's scheme, whose mobilities are 1 / tension. Return the speed's error."""
    x, y = (np.indices((cells, 2 * cells)) + 0.5) * reaper.WIDTH / cells
    labels = np.where(y > reaper.heights(x), 0, 1 + (x > reaper.middle))
    left, right = reaper.tensions.values()
    tensions = np.array([[0, left, right], [left, 0, 1], [right, 1, 0]], dtype=np.float32)
    i, j = np.indices(labels.shape)
    squares = np.pi**2 * ((i / reaper.WIDTH) ** 2 + (j / reaper.HEIGHT) ** 2)
    heat, before = np.exp(-squares * reaper.time / steps).astype(np.float32), np.mean(labels == 0)
    for _ in range(steps):
        costs = fft.idctn(heat * fft.dctn(tensions[:, labels], axes=(1, 2)), axes=(1, 2))
        labels = costs.argmin(axis=0)
    return (np.mean(labels == 0) - before) * reaper.HEIGHT / (reaper.speed * reaper.time) - 1


def threshold():
    """Threshold dynamics pins if a step moves much less than a pixel, so both must be refined."""
    reaper = cases.Reaper([0.8, 1.1], [1 / 0.8, 1 / 1.1])
    reaper.error(6)  # which loads the kernels
    for cells in (6, 12, 24):
        (error, _), seconds = timed(reaper.error, cells)
        print(f"lemopt, {cells} cells across: {error:+.2%} in {seconds:.2f} s")
    for cells in (128, 256, 512, 1024):
        counts = [cells // 8, cells // 4, cells // 2]
        runs = [timed(by_thresholds, reaper, cells, steps) for steps in counts]
        shown = [f"{n} steps {error:+.2%} in {s:.2f} s" for n, (error, s) in zip(counts, runs)]
        print(f"threshold dynamics, {cells} pixels across:", "; ".join(shown), flush=True)


def steps():
    """Grains of one size in cells, so that the interfaces grow with the mesh."""
    for cells in (128, 256, 512, 810):
        mesh, count = box_mesh([cells] * 2, [1, 1], [], range(2)), cells**2 // 256
        seeds = np.random.default_rng(0).uniform(size=(count, 2))
        flow = lemopt.GradientFlow(lemopt.Perimeter(), lemopt.Envelope.from_seeds(mesh, seeds), 1)
        seconds = np.median([timed(next, flow)[1] for _ in range(6)][3:])
        print(f"{2 * cells**2:,} cells, {count} grains: {seconds:.2f} s a step", flush=True)


def ablation():
    def settings(**values):
        return patch.object(
            lemopt.GradientFlow, "settings", replace(lemopt.GradientFlow.settings, **values)
        )

    def first_order(steps, stack, span, friction=FlowSteps._friction):
        return friction(steps, stack, span._replace(ratio=0))

    runs = [partial(cases.shrinking_ball, 2, 32), partial(cases.REAPERS["90°"].error, 24)]
    runs += [partial(cases.heavy_disc, 32), partial(cases.grains, 40, 80)]
    parts = {
        "nothing": settings(),
        "the second order": patch.object(FlowSteps, "_friction", first_order),
        "the second correction": patch("lemopt.optimize.flow_steps.CORRECTIONS", 1),
        "both corrections": patch("lemopt.optimize.flow_steps.CORRECTIONS", 0),
        "the limit on changes of speed": settings(speed_change=1e9),
        "the shortest step": settings(shortest=1e-3),
    }
    print("| without | circle | reaper | heavy disc | grains | seconds |")
    for name, off in parts.items():
        with off:
            began, errors = time.perf_counter(), [f"{run()[0]:+.2%}" for run in runs]
        print(f"| {name} | {' | '.join(errors)} | {time.perf_counter() - began:.1f} |", flush=True)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (exact, grains, threshold, steps, ablation)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    fd.PETSc.Options()["options_left"] = 0
    parts[parser.parse_args().part]()
