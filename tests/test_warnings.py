"""A warning points at the user's line, however deep in lemopt it arises."""

import inspect

import pytest

import lemopt

from helpers import unit_mesh


def test_a_warning_points_at_the_call_of_lemopt(tmp_path):
    phases = lemopt.Envelope.from_seeds(unit_mesh(2, 3), [[0.2, 0.3], [0.8, 0.6]])
    with pytest.warns(UserWarning, match="at most 127 bytes") as caught:
        line = inspect.currentframe().f_lineno + 1
        lemopt.export(phases, tmp_path / "mesh.msh", names=["a" * 200, "b"])
    assert {(warning.filename, warning.lineno) for warning in caught} == {(__file__, line)}
