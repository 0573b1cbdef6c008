"""What each part of the search is worth, against the spread between perturbed runs.

./run python benchmarks/ablation.py DIR                       # the baseline
./run python benchmarks/ablation.py DIR --off all             # and each part turned off in turn
./run python benchmarks/ablation.py DIR --off birth --only tank --details
./run python benchmarks/ablation.py DIR --against OTHER_DIR   # a change of the code

DIR keeps each run's result, and a later call makes only the runs that it lacks. After a change of
the code, use a new one.
"""

import argparse
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import firedrake as fd
import numpy as np
from ablation_cases import CASES, RELATIVE
from ablation_switches import SWITCHES, watching

import lemopt

BASELINE = "baseline"
LEAST_SPREAD = 0.2  # in points or percent; three runs may agree more closely by chance


def run(switch, family, case, variant):
    fd.PETSc.Options()["options_left"] = 0
    warnings.simplefilter("ignore")
    trial, acting = CASES[family][case](variant), set()
    part = SWITCHES.get(switch)
    began = time.process_time()
    try:
        with part.off() if part else watching(acting):
            phases = trial.search()
        seconds, loss = time.process_time() - began, trial.loss(phases)
    except lemopt.SolveError:
        seconds, loss = time.process_time() - began, np.inf
    return {"loss": float(loss), "seconds": seconds, "acting": sorted(acting)}


class Results:
    """The runs by switch, family, case and variant, in a file that grows as they end."""

    def __init__(self, folder):
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / "runs.jsonl"
        lines = self._path.read_text().splitlines() if self._path.exists() else []
        self.runs = {tuple(key): found for key, found in map(json.loads, lines)}

    def complete(self, keys, pool):
        lacking = [key for key in keys if key not in self.runs]
        for key, future in [(key, pool.submit(run, *key)) for key in lacking]:
            self.runs[key] = future.result()
            with self._path.open("a") as file:
                print(json.dumps([key, self.runs[key]]), file=file)

    def of(self, switch, family, case, variants):
        """The losses and the seconds. Where a part did not act, they are the baseline's."""
        rows = [
            self.runs.get((switch, family, case, v)) or self.runs[BASELINE, family, case, v]
            for v in variants
        ]
        return np.array([[row["loss"], row["seconds"]] for row in rows]).T


def show_baseline(results, cases, variants):
    print("| family | case | median | worst | spread | seconds |\n" + "| --- " * 6 + "|")
    total = 0
    for family, case in cases:
        losses, seconds = results.of(BASELINE, family, case, variants)
        spread, total = np.ptp(losses) * unit(family, losses), total + seconds.sum()
        figures = f"{np.median(losses):.4g} | {losses.max():.4g} | {spread:.1f}"
        print(f"| {family} | {case} | {figures} | {np.median(seconds):.1f} |")
    print(f"\nAll {len(cases) * len(variants)} searches take {total / 60:.1f} CPU minutes.\n")


def unit(family, losses):
    return 100 / abs(np.median(losses)) if family in RELATIVE else 1


def compare(name, pairs, details):
    """Print a row for each family in which the runs differ. `pairs` has both sets, by case."""
    for family in dict.fromkeys(family for family, _ in pairs):
        changes, beyond, times = [], {1: [], -1: []}, np.zeros(2)
        for (own, case), ((before, old_seconds), (after, new_seconds)) in pairs.items():
            if own != family or (np.array_equal(old_seconds, new_seconds)):
                continue
            scale, times = unit(family, before), times + [old_seconds.sum(), new_seconds.sum()]
            spread = max(scale * np.ptp(before), LEAST_SPREAD)
            median, worst = (scale * (f(after) - f(before)) for f in (np.median, np.max))
            changes += list(scale * (after - before))
            if abs(change := max(median, worst, key=abs)) > spread:
                beyond[np.sign(change)].append(f"{case} {median:+.1f}/{worst:+.1f} ({spread:.1f})")
            if details:
                print(f"  {case}: {np.round(before, 4)} becomes {np.round(after, 4)}")
        if changes:
            worse, better = ("; ".join(beyond[sign]) for sign in (1, -1))
            mean = f"{np.mean(changes):+.2f} ± {np.std(changes) / np.sqrt(len(changes)):.2f}"
            figures = f"{len(changes)} | {mean} | {times[1] / times[0]:.2f}"
            print(f"| {name} | {family} | {figures} | {worse} | {better} |", flush=True)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("folder", type=Path, metavar="DIR")
    parser.add_argument("--off", nargs="+", default=[], choices=["all", *SWITCHES], metavar="PART")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="families or cases")
    parser.add_argument("--against", type=Path, metavar="OTHER_DIR", help="an earlier baseline")
    parser.add_argument("--variants", type=int, default=3)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--details", action="store_true", help="print each run's loss")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    results, variants = Results(arguments.folder), range(arguments.variants)
    cases = [(family, case) for family in CASES for case in CASES[family]]
    cases = [names for names in cases if not arguments.only or set(names) & set(arguments.only)]
    runs = [(*names, variant) for names in cases for variant in variants]

    def paired(old, switch):
        return {
            names: (old.of(BASELINE, *names, variants), results.of(switch, *names, variants))
            for names in cases
            if (BASELINE, *names, variants[-1]) in old.runs
        }

    with ProcessPoolExecutor(arguments.jobs, get_context("spawn")) as pool:
        results.complete([(BASELINE, *each) for each in runs], pool)
        show_baseline(results, cases, variants)
        if arguments.off or arguments.against:
            print("Beyond the spread: the change of the median/of the worst (the spread).\n")
            print("| without | family | runs | mean change | time | worse | better |")
            print("| --- " * 7 + "|")
        if arguments.against:
            compare("this code", paired(Results(arguments.against), BASELINE), arguments.details)
        for switch in SWITCHES if "all" in arguments.off else arguments.off:
            keys = [(switch, *r) for r in runs if switch in results.runs[BASELINE, *r]["acting"]]
            results.complete(keys, pool)
            compare(switch, paired(results, switch), arguments.details)
            if not keys:
                print(f"| {switch} | | 0 | | | | |")


if __name__ == "__main__":
    main()
