"""lemopt check tests the constraints as well as the objective."""

from pathlib import Path

import lemopt
from lemopt.cli import main

PARTITION = Path(__file__).parents[2] / "demos" / "minimal_partition.toml"


def test_a_wrong_constraint_fails_the_check(monkeypatch, capsys):
    right = lemopt.Volume.tensors
    monkeypatch.setattr(
        lemopt.Volume, "tensors", lambda *given: lemopt.Tensors(S1=2 * right(*given).S1)
    )
    assert main(["check", str(PARTITION), "--set", "mesh.cells=16"]) == 1
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.startswith("Failed: Constraint on the volume") and "Objective" not in last
