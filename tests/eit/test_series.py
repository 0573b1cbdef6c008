"""Time series of electrode readings."""

import signal

import numpy as np
import pytest
from PIL import Image

from lemopt.cli import main
from lemopt.eit.fit.series import Series
from lemopt.results.folder import clear

from commands import run_case
from tank_cases import CASE, of_disc

# A rod moves, jumps, and leaves; then a metal one comes.
FRAMES = [(0.01, 0.4, 0.3), (0.01, 0.36, 0.34), (0.01, -0.4, -0.2), (1, 0, 0), (100, 0.1, -0.5)]


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    for number, (sigma, *centre) in enumerate(FRAMES):
        np.savetxt(
            folder / f"frame{8 + number}.txt", of_disc(sigma, centre=centre, seed=1 + number)
        )
    np.savetxt(folder / "empty.txt", of_disc(1))
    keys = 'protocol = "adjacent"\ndata = "frame*.txt"\nreference = "empty.txt"'
    (folder / "case.toml").write_text(CASE.replace("32", "24") + keys)
    run_case(folder / "case.toml", folder / "whole")
    return folder / "case.toml"


def objects_of(folder):
    return np.loadtxt(folder / "objects.csv", delimiter=",", skiprows=1, ndmin=2)


def test_objects_move_jump_go_and_come(case):
    out = case.parent / "whole"
    expected = [[k, 1 + (s > 1), x, y, np.pi / 16] for k, (s, x, y) in enumerate(FRAMES) if s != 1]
    assert objects_of(out)[:, :5] == pytest.approx(np.array(expected), abs=0.04)
    misses, errors = objects_of(out)[:, 2:5] - np.array(expected)[:, 2:], objects_of(out)[:, 6:9]
    assert np.all(np.abs(misses) < 3 * errors) and errors.max() < 0.1
    assert [np.load(path).max() for path in sorted(out.glob("labels/*"))] == [1, 1, 1, 0, 2]
    with Image.open(out / "animation.gif") as animation:
        assert animation.n_frames == len(FRAMES)


def test_an_interrupted_series_resumes(case, tmp_path, monkeypatch):
    advance = Series.advance

    def interrupted(series):
        if len(series.findings) == 1:
            signal.raise_signal(signal.SIGTERM)
        return advance(series)

    with monkeypatch.context() as patch:
        patch.setattr(Series, "advance", interrupted)
        assert main(["run", str(case), "--out", str(tmp_path)]) == 128 + signal.SIGTERM
    assert objects_of(tmp_path)[:, 0].tolist() == [0, 1]
    summary = run_case(case, tmp_path, flags=["--resume"])
    assert [frame["frame"] for frame in summary["frames"]] == [0, 1, 2, 3, 4]
    whole = objects_of(case.parent / "whole")
    assert objects_of(tmp_path)[:, :5] == pytest.approx(whole[:, :5], abs=1e-3)
    assert objects_of(tmp_path)[:, 6:9] == pytest.approx(whole[:, 6:9], rel=0.2)


def test_searches_that_are_cut_short_are_reported_and_an_empty_tank_is_not(case, tmp_path):
    settings = ['problem.data=["frame8.txt", "frame9.txt"]', "optimizer.iterations=1"]
    assert "did not converge" in run_case(case, tmp_path / "a", *settings)["warnings"][0]
    empty = run_case(case, tmp_path / "b", "problem.data=empty.txt")
    assert empty["objects"] == [0, 0] and not empty["warnings"]


def test_only_a_series_own_labels_are_cleared(tmp_path):
    (tmp_path / "labels").mkdir()
    (frame := tmp_path / "labels" / "000001.npy").touch()
    clear(tmp_path, keep_checkpoint=False)
    assert frame.exists()
    (tmp_path / "objects.csv").touch()
    clear(tmp_path, keep_checkpoint=False)
    assert not frame.exists()
