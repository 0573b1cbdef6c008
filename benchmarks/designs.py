"""The cantilevers' compliances, on their own mesh and re-evaluated on one four times finer."""

from pathlib import Path

from lemopt.io.case.reader import read_case
from lemopt.io.case.study import build_study
from lemopt.physics import kinds

DEMOS = Path(__file__).resolve().parents[1] / "demos"


def report(title, name, *settings):
    study = build_study(read_case(DEMOS / name, kinds(), settings))
    phases = study.optimizer().run().phases
    fine = build_study(read_case(DEMOS / name, kinds(), [*settings, "mesh.refine=2"]))
    refined = fine.problem.value(phases.transferred(fine.start.mesh))
    print(
        f"{title}: {study.problem.value(phases):.4f}, finer {refined:.4f}, volumes "
        f"{phases.volumes().round(4)}",
        flush=True,
    )


report("one material", "cantilever.toml")
report("two materials", "two_materials.toml")
report("the same volume of the weaker alone", "cantilever.toml", "phases.0.volume=0.9")
