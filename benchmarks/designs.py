"""Designs with no start, on their own mesh and re-evaluated on one three times finer.

./run python benchmarks/designs.py [--simp] [NAME ...]   # --simp needs pyMOTO 2
"""

import argparse
import time
from pathlib import Path

import firedrake as fd

import lemopt
from lemopt.case.reader import read_case
from lemopt.case.study import build_study
from lemopt.physics import kinds

DEMOS = Path(__file__).resolve().parents[1] / "demos"
GRID = "mesh.cells=[160, 80]"
DESIGNS = {
    "cantilever": ("cantilever.toml", GRID),
    "mbb-beam": ("mbb_beam.toml",),
    "corner-load": (
        "cantilever.toml",
        GRID,
        'phases.0.volume="0.3 * total"',
        'problem.loads=[{boundary="right", where="y - 0.1", traction=[0, -2]}]',
    ),
    "bridge": (
        "mbb_beam.toml",
        "mesh.size=[2, 1]",
        GRID,
        'phases.0.volume="0.25 * total"',
        'problem.supports=[{boundary="bottom", where=["x - 0.1", "1.9 - x"], axes="y"},'
        ' {boundary="bottom", where="x - 0.1"}]',
        'problem.loads=[{boundary="bottom", where="abs(x - 1) - 0.05", traction=[0, -2]}]',
    ),
    "two-materials": ("two_materials.toml",),
    "heat-sink": ("heat_sink.toml",),
}


def study_of(demo, *settings):
    return build_study(read_case(DEMOS / demo, kinds(), settings))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(DESIGNS), metavar="NAME")
    parser.add_argument("--simp", action="store_true", help="compare with SIMP, thresholded")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    for name in arguments.names:
        began, study = time.perf_counter(), study_of(*DESIGNS[name])
        phases = study.optimizer().run().phases
        seconds, shares = time.perf_counter() - began, phases.volumes() / phases.volumes().sum()
        cells = [3 * count for count in study.case["mesh"]["cells"]]
        fine = study_of(*DESIGNS[name], f"mesh.cells={cells}")
        line = (
            f"{name}: {study.problem.value(phases):.4f} in {seconds:.0f} s, finer "
            f"{fine.problem.value(phases.transferred(fine.mesh)):.4f}, shares {shares.round(4)}"
        )
        if arguments.simp and len(phases) == 2 and isinstance(study.problem, lemopt.Compliance):
            import simp

            rival = lemopt.Envelope.from_image(fine.mesh, simp.labels(study, shares[0]))
            line += f"; SIMP {fine.problem.value(rival):.4f}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
