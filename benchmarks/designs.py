"""Designs with the defaults and no start, as reported and as judged on a finer fitted mesh.

./run python benchmarks/designs.py [--simp] [--pictures DIR] [NAME ...]   # --simp needs pyMOTO 2
"""

import argparse
import time
from pathlib import Path

import firedrake as fd
from design_problems import TASKS
from matplotlib.figure import Figure

import lemopt

FINER = {2: 3, 3: 2}


def judged(phases, task):
    """The sharp objective and constraints on the task's mesh."""
    phases = phases.transferred(task.mesh)
    rules = " ".join(f"{c.functional.sharp_value(phases):.4g}" for c in task.constraints)
    return f"{task.problem.sharp_value(phases):.5g} [{rules}]"


def draw(phases, path):
    figure, flat = Figure((6, 4), dpi=150), phases.mesh.geometric_dimension == 2
    axes = figure.add_subplot(projection=None if flat else "3d")
    lemopt.plot(phases, axes, void=() if flat else 1)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(TASKS), metavar="NAME")
    parser.add_argument("--simp", action="store_true", help="compare with SIMP, thresholded")
    parser.add_argument("--pictures", type=Path, metavar="DIR")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    for name in arguments.names:
        task, began = TASKS[name](), time.process_time()
        empty = lemopt.Envelope.from_shapes(task.mesh, [None] * (task.count - 1))
        optimizer = lemopt.Multilevel(
            task.problem, empty, constraints=task.constraints, **task.options
        )
        phases, seconds = optimizer.run().phases, time.process_time() - began
        fine = TASKS[name](finer=FINER[task.mesh.geometric_dimension])
        line = f"{name}: {judged(phases, task)} in {seconds:.0f} s, finer {judged(phases, fine)}"
        if task.known is not None:
            line += f"; known {task.known:.5g}"
        if arguments.pictures:
            draw(phases, arguments.pictures / f"{name}.png")
        if arguments.simp and task.count == 2:
            import simp

            frozen = task.options.get("frozen")
            rival = simp.design(
                task.problem, task.constraints, task.mesh, task.solid, task.powers, frozen
            )
            line += f"; SIMP, finer {judged(rival, fine)}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
