"""Parts with a least thickness, a stress limit, a frequency or a port, judged on a finer mesh.

./run python benchmarks/structures.py [--simp] [NAME ...]   # --simp needs pyMOTO 2
"""

import argparse
import time

import firedrake as fd
from design_problems import DEMOS, GRID
from inspection import bracket_peak, pieces, too_thin

from lemopt.case.reader import read_case
from lemopt.case.study import build_study
from lemopt.kinds import kinds

SIX_CELLS = "phases.0.min_thickness=0.075"
CASES = {
    "cantilever": ("cantilever.toml", GRID, SIX_CELLS),
    "mbb-beam": ("mbb_beam.toml", SIX_CELLS),
    "inverter": ("inverter.toml",),
    "vibration": ("vibration.toml",),
    "l-bracket": ("l_bracket.toml",),
    # A pull of 0.3 over a length of 2 needs an area of at least 0.6 / 1.25 = 0.48.
    "tie": (
        "cantilever.toml",
        "mesh.cells=[80, 40]",
        "phases.0={young=1, max_stress=1.25}",
        'problem.objective="mass"',
        'problem.plane="stress"',
        'problem.loads=[{boundary="right", where="abs(y - 0.5) - 0.15", traction=[1, 0]}]',
    ),
}


def study_of(demo, *settings):
    return build_study(read_case(DEMOS / demo, kinds(), list(settings)))


def stiffest_bracket(area):
    settings = 'problem.objective="compliance"', f"phases.0={{young=1, volume={area}}}"
    return study_of("l_bracket.toml", *settings).optimizer().run().phases


def judged(name, phases):
    if name == "l-bracket":
        peaks = [bracket_peak(phases, 20, slivers) for slivers in (0.05, 0)]
        return f"area {phases.volumes()[0]:.4f}, peak {peaks[0]:.1f} ({peaks[1]:.1f} with slivers)"
    finer = study_of(*CASES[name], "mesh.refine=1")
    return f"{finer.problem.sharp_value(phases.transferred(finer.mesh)):.5g}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(CASES), metavar="NAME")
    parser.add_argument("--simp", action="store_true", help="compare with SIMP, thresholded")
    arguments = parser.parse_args()
    fd.PETSc.Options()["options_left"] = 0
    for name in arguments.names:
        began, study = time.process_time(), study_of(*CASES[name])
        phases, seconds = study.optimizer().run().phases, time.process_time() - began
        line = f"{name}: {study.problem.sharp_value(phases):.5g} in {seconds:.0f} s"
        line += f", finer {judged(name, phases)}"
        for phase, width in study.min_thickness.items():
            line += f"; {too_thin(phases, phase, 0.9 * width):.3%} too thin"
            line += f", {pieces(phases, phase, 0.4 * width)} piece(s) when eroded"
        if name == "l-bracket":
            line += f"; the stiffest: {judged(name, stiffest_bracket(phases.volumes()[0]))}"
        if arguments.simp and name not in ("l-bracket", "tie"):  # simp.py diverges on a stress
            import simp

            powers = 1, 1.5, 2, 3
            rival = simp.design(study.problem, study.constraints, study.mesh, 0, powers, None)
            line += f"; SIMP, finer {judged(name, rival)}"
        print(line, flush=True)


if __name__ == "__main__":
    main()
